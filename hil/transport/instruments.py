"""Grid and PV simulators and power analysers, spoken to in SCPI over a plain socket or PyVISA."""

import re
import select
import socket
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from hil.errors import BenchRefusal, Disconnected, NoReply, Rejected, WriteRefused, WrongDevice
from hil.safety import waits
from hil.transport.traffic import TrafficLog

_LONGEST_REPLY = 4096
_NEXT_ERROR = "SYST:ERR?"
_ERROR = re.compile(r"([-+]?\d+) *,.*|([-+]?0)")
_MOST_ERRORS = 32  # more than an error queue holds


class _SocketWire:
    def __init__(self, address: str, timeout_s: float) -> None:
        url = urlsplit(address)
        self._timeout_s = timeout_s
        self._socket = socket.create_connection((url.hostname, url.port or 0), timeout_s)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def write(self, text: str) -> None:
        # A first send to a closed peer succeeds, so look for the close. This also drops any unasked reply.
        if select.select([self._socket], [], [], 0)[0] and not self._socket.recv(_LONGEST_REPLY):
            raise ConnectionError("the connection was closed")
        self._socket.sendall(text.encode("ascii") + b"\n")

    def read(self) -> str:
        reply, deadline = b"", waits.now() + self._timeout_s
        while b"\n" not in reply:
            if waits.now() > deadline or not (more := self._socket.recv(_LONGEST_REPLY)):
                raise ConnectionError("no whole reply came")
            reply = (reply + more)[-_LONGEST_REPLY:]
        return reply.decode(errors="replace")

    def close(self) -> None:
        self._socket.close()


def _open_visa(address: str, timeout_s: float) -> Any:
    try:
        import pyvisa
    except ImportError as error:
        raise BenchRefusal(f"{address} needs PyVISA; in a clone, run: pip install '.[visa]'") from error
    timeout_ms = round(1e3 * timeout_s)
    return pyvisa.ResourceManager().open_resource(
        address.removeprefix("visa://"),
        open_timeout=timeout_ms,
        timeout=timeout_ms,
        read_termination="\n",
        write_termination="\n",
    )


class ScpiLine:
    """One connection, shared by the channels of an instrument. It is the only gate that SCPI text can pass."""

    def __init__(
        self, channels: list[Mapping[str, Any]], armed: bool, traffic: TrafficLog, stopped: waits.Flag
    ) -> None:
        self.address: str = channels[0]["address"]
        self.armed = armed
        self.traffic = traffic
        self.stopped = stopped
        self._timeout_s = max(channel["timeout_s"] for channel in channels)
        self._identities = [channel["identity"] for channel in channels if channel["identity"]]
        self._confirms = any(channel.get("confirm") for channel in channels)
        self._turns = waits.Turns()
        self.longest_talk_s = 6 * self._timeout_s + 2  # to connect, identify, command and confirm
        self.has_error_queue: bool | None = None  # once it has been asked
        self._wire: Any = None

    def connect(self) -> None:
        """Each new connection is identified before any command goes over it."""
        self._require_arming()
        self._talk(None, lambda: "")
        if self._confirms and self.has_error_queue is None:
            self.has_error_queue = False
            with suppress(Disconnected, Rejected):  # one that has no queue does not answer, or not in form
                self._talk(_NEXT_ERROR, self._errors)
                self.has_error_queue = True

    def send(self, text: str, *, confirm: bool, releasing: bool = False) -> None:
        def say() -> str:
            if self.stopped.is_set() and not releasing:
                raise WriteRefused(f"{self.address} has been released")
            self._wire.write(text)
            self.traffic.record(self.address, "scpi", command=text)
            if confirm:
                self._ask("*OPC?")
            # The queue is the whole instrument's, so every channel must empty it.
            if self.has_error_queue and (errors := self._errors()):
                raise Rejected(f"it rejected {text!r}: {errors}", 0)
            return ""

        self._require_arming()
        self._talk(text, say)

    def query(self, text: str) -> str:
        """A query changes nothing, so it needs no arming."""
        if not all("?" in part for part in text.split(";")):
            raise WriteRefused(f"{text!r} is not a query")
        return self._talk(text, lambda: self._ask(text))

    def close(self) -> None:
        """A command that is still waiting keeps the connection."""
        with suppress(NoReply), self._turns.take(1, patience_s=0.05):
            self._hang_up()

    def _hang_up(self) -> None:
        wire = self._wire
        self._wire = None
        with suppress(Exception):
            if wire:
                wire.close()

    def _errors(self) -> str:
        """Empty the error queue, and give what it held."""
        errors: list[str] = []
        for _ in range(_MOST_ERRORS):
            if (match := _ERROR.fullmatch(reply := self._ask(_NEXT_ERROR))) is None:
                raise Rejected(f"it answers {_NEXT_ERROR} with {reply[:200]!r}", 0)
            if int(match[1] or match[2]) == 0:
                break
            errors.append(repr(reply[:200]))
        return ", ".join(dict.fromkeys(errors))

    def _require_arming(self) -> None:
        if not self.armed:
            raise WriteRefused(f"The bench is not armed, so nothing was sent to {self.address}")

    def _talk(self, text: str | None, act: Callable[[], str]) -> str:
        def talk() -> str:
            self._open()
            return act()

        with self._turns.take(self.longest_talk_s):
            try:
                return self._turns.call(talk, self.longest_talk_s)
            except (WriteRefused, BenchRefusal, Rejected, NoReply):
                raise
            except Exception as error:  # PyVISA's back ends raise even a bare Exception
                self._hang_up()
                self.traffic.record(self.address, "lost", command=text, reason=str(error))
                raise error if isinstance(error, WrongDevice) else Disconnected(str(error)) from None

    def _open(self) -> None:
        if self._wire is not None:
            return
        opener = _open_visa if self.address.startswith("visa://") else _SocketWire
        self._wire = opener(self.address, self._timeout_s)
        if self._identities:
            reply = self._ask("*IDN?")
            for identity in self._identities:
                if identity not in reply:
                    raise WrongDevice(f"it calls itself {reply[:200]!r}, which does not contain {identity!r}")

    def _ask(self, query: str) -> str:
        self._wire.write(query)
        reply: str = self._wire.read().strip()
        self.traffic.record(self.address, "scpi", command=query, reply=reply)
        return reply


def scpi_lines(
    settings: Iterable[Mapping[str, Any]], armed: bool, traffic: TrafficLog, stopped: waits.Flag
) -> dict[str, ScpiLine]:
    """By address. Many instruments take only one connection, so a grid simulator that also measures shares it."""
    channels: dict[str, list[Mapping[str, Any]]] = {}
    for channel in settings:
        channels.setdefault(channel["address"], []).append(channel)
    return {address: ScpiLine(group, armed, traffic, stopped) for address, group in channels.items()}
