"""The simulated times of a guest's grants and values, from HELICS's own log.

No query can tell them: a guest that reads nothing runs ahead, and has left before our first step. But any federate
obeys the command ``remotelog timing``, and then sends us a line for each time that it is granted. Those lines travel
with its values, so when we are granted a time, we have all that came before it.
"""

import re
import sys
from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from typing import Any

import helics as h

END_OF_TIME_S = 9e9  # and anything above
ROUNDING_S = 1e-7  # HELICS counts in nanoseconds, and a double holds a year's to about ten
_FEDERATE = re.compile(r".* \((\d+)\)\[.*\]")
_GRANT = re.compile(r"Granted Time=(\S+)")
_VALUE = re.compile(r"receive PUBLICATION .* size \d+ at (\S+) to \d+ from (.*)")


class TimingLog:
    """Federates go by their HELICS ids. Given ``own_topics``, it also follows when the guests read those."""

    def __init__(self, federate: h.HelicsFederate, own_topics: Sequence[str]) -> None:
        self.granted_s: dict[int, float] = {}  # the latest grant, short of the end of time
        self.read: dict[int, tuple[int, float]] = {}  # how many values on an own topic, and when it read the last
        self._received: dict[int, Counter[str]] = defaultdict(Counter)
        self._own_topics = own_topics
        self.at_end_of_time: set[int] = set()
        self.last_words: dict[int, str] = {}
        self.first_error = ""  # of our own federate
        self._federate = federate
        self._name = h.helicsFederateGetName(federate)
        self._stamps: dict[str, list[deque[float]]] = defaultdict(list)
        self._callback = h.ffi.callback("void(int, const char *, const char *, void *)", self._hear)
        h.helicsFederateSetLoggingCallback(federate, self._callback, h.ffi.NULL)
        h.helicsFederateSetIntegerProperty(federate, h.HELICS_PROPERTY_INT_LOG_LEVEL, h.HELICS_LOG_LEVEL_DATA)

    def follow(self, name: str) -> None:
        h.helicsFederateSendCommand(self._federate, name, f"remotelog {'data' if self._own_topics else 'timing'}")

    def stamps_of(self, topic: str) -> deque[float]:
        """A queue that gains the time of each value on that topic, for the caller to empty."""
        self._stamps[topic].append(deque())
        return self._stamps[topic][-1]

    def _hear(self, level: int, header: Any, message: Any, _: Any) -> None:
        source = h.ffi.string(header).decode(errors="replace")
        text = h.ffi.string(message).decode(errors="replace")
        if source.startswith(f"{self._name} ("):
            self._hear_own(level, source, text)
        elif federate := _FEDERATE.fullmatch(source):
            self._hear_guest(int(federate[1]), text)

    def _hear_own(self, level: int, source: str, text: str) -> None:
        if value := _VALUE.fullmatch(text):
            for stamps in self._stamps.get(value[2], ()):
                stamps.append(max(float(value[1]), 0.0))
        elif level <= h.HELICS_LOG_LEVEL_WARNING:
            print(f"{source}: {text}", file=sys.stderr)
            if level == h.HELICS_LOG_LEVEL_ERROR:
                self.first_error = self.first_error or text

    def _hear_guest(self, number: int, text: str) -> None:
        if value := _VALUE.fullmatch(text):
            if value[2] in self._own_topics:
                self._received[number][value[2]] += 1
        elif not (grant := _GRANT.fullmatch(text)):
            self.last_words[number] = text
        elif float(grant[1]) > END_OF_TIME_S:
            self.at_end_of_time.add(number)
        else:
            self.granted_s[number] = max(float(grant[1]), 0.0)
            count = max(self._received[number].values(), default=0)
            if count > self.read.get(number, (0, 0.0))[0]:
                self.read[number] = (count, self.granted_s[number])
