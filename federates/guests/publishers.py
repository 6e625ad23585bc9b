"""Who publishes each subscribed topic, and whether, when and how it has left."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import helics as h

from federates.guests.timing_log import END_OF_TIME_S, ROUNDING_S, TimingLog
from federates.transport.queries import Asker

_LONGEST_PAUSE_S = 0.02
_LAST_LINE_S = 0.5
_ENTRY_PATIENCE_S = 30.0  # two runs that subscribe to each other would wait for good


@dataclass(frozen=True)
class Departure:
    name: str
    at_s: float | None  # the last time that it was granted; None if its log never reached us
    error: str | None  # what it said, if it left in HELICS's error state


class Publishers:
    """Topics go by their place in ``topics``, which are the federate's first inputs."""

    def __init__(self, federate: h.HelicsFederate, topics: Sequence[str], own_topics: Sequence[str]) -> None:
        self.log = TimingLog(federate, own_topics)
        self._federate = federate
        self._own = Asker.of_federate(federate)
        self._name = h.helicsFederateGetName(federate)
        self._ids: list[int | None] = [None] * len(topics)
        self._names: dict[int, str] = {}
        self._departures: dict[int, Departure | None] = {}  # None for one that has stayed to the end of time

    def find(self) -> None:
        """Before the federation starts, and again once a latecomer has published."""
        inputs = self._own.once(self._name, "data_flow_graph")["inputs"][: len(self._ids)]
        self._ids = [item["sources"][0]["federate"] if item.get("sources") else None for item in inputs]
        for number, item in self._federates().items():
            if number in self._ids and number not in self._names:
                self._names[number] = item["attributes"]["name"]
                self.log.follow(self._names[number])

    def name_of(self, topic: int) -> str | None:
        return self._names.get(self._ids[topic] or 0)

    def departure(self, topic: int, by_s: float) -> Departure | None:
        """Of that topic's publisher, if it has left without being granted a time after ``by_s``."""
        number = self._ids[topic]
        if number is None or self.log.granted_s.get(number, 0.0) > by_s:
            return None
        if number not in self._departures and self._sends_no_more(number):
            self._await_last_line(number)
            failed = self._federates()[number]["state"] == "error"
            error = self.log.last_words.get(number, "") if failed else None
            departure = Departure(self._names[number], self.log.granted_s.get(number), error)
            self._departures[number] = departure if failed or number not in self.log.at_end_of_time else None
        return self._departures.get(number)

    def await_entries(self) -> None:
        """In initializing mode: until all that we depend on have asked to begin, so that no value overtakes us."""
        deadline = time.monotonic() + _ENTRY_PATIENCE_S
        while time.monotonic() < deadline and any(it.get("state") == "initialized" for it in self._clocks().values()):
            h.helicsFederateProcessCommunications(self._federate, _LONGEST_PAUSE_S)

    def waiting_for_us(self) -> list[str]:
        """Those that read our values, and are granted no time until we have left it."""
        readers = self._ask(self._name, "global_time_debugging")["dependents"]
        delayed = {number for number, clock in self._clocks().items() if clock["delayed"]}
        return [name for number, name in self._names.items() if number in delayed and number in readers]

    def await_arrival(self, topic: int, time_s: float) -> None:
        """Until that topic's publisher has been granted this time, unless it will not be before we have published."""
        name = self.name_of(topic)
        pause_s = _LONGEST_PAUSE_S / 64
        while name and isinstance(clock := self._own.once(name, "current_time"), dict):
            # Its period may put the grant later than the time that it asked for.
            earliest_s = self._clocks().get(self._ids[topic] or 0, {}).get("next", 0.0)
            passes_by = clock["granted_time"] >= 0 and max(clock["requested_time"], earliest_s) > time_s + ROUNDING_S
            if passes_by or clock["granted_time"] > time_s - ROUNDING_S:
                return
            time.sleep(pause_s)
            pause_s = min(1.5 * pause_s, _LONGEST_PAUSE_S)

    def has_read_all(self, topic: int, times_published: int) -> bool:
        return self.log.read.get(self._ids[topic] or 0, (0, 0.0))[0] >= times_published

    def has_read(self, topic: int, times_published: int, time_s: float) -> bool:
        """Whether that topic's publisher has read all that we have published, the last of it at this time."""
        count, granted_s = self.log.read.get(self._ids[topic] or 0, (0, 0.0))
        return count >= times_published and abs(granted_s - time_s) < ROUNDING_S

    def iterating(self) -> list[str]:
        """Those whose pending request for a time allows an iteration."""
        clocks = self._clocks()
        return [name for number, name in self._names.items() if "iterat" in clocks.get(number, {}).get("state", "")]

    def _await_last_line(self, number: int) -> None:
        """A guest that is granted the end of time leaves first, and logs that grant afterwards."""
        deadline = time.monotonic() + _LAST_LINE_S
        while number not in self.log.at_end_of_time and time.monotonic() < deadline:
            h.helicsFederateProcessCommunications(self._federate, _LONGEST_PAUSE_S)

    def _sends_no_more(self, number: int) -> bool:
        """By our own federate, which hears of it in step with the values. The broker may hear of it later."""
        if clock := self._clocks().get(number):
            return clock["next"] > END_OF_TIME_S and "request" not in clock["state"]
        return self._federates()[number]["state"] != "connected"

    def _clocks(self) -> dict[int, Any]:
        return {item["id"]: item for item in self._ask(self._name, "global_time_debugging")["dependencies"]}

    def _federates(self) -> dict[int, Any]:
        return {item["attributes"]["id"]: item for item in self._ask("root", "current_state")["federates"]}

    def _ask(self, target: str, text: str) -> Any:
        if (answer := self._own.once(target, text)) is None:  # as after a global error, which has the cause
            raise h.HelicsException(self.log.first_error)
        return answer
