"""Grid and PV simulators and power analysers, spoken to in SCPI over a plain socket or PyVISA."""

import logging
import select
import socket
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from math import isfinite
from typing import Any
from urllib.parse import urlsplit

from hil.errors import BenchError, BenchRefusal, DeviceError, Disconnected, WriteRefused, WrongDevice
from hil.threads import finished, in_background
from hil.transport.traffic import TrafficLog

log = logging.getLogger(__name__)
_LONGEST_REPLY = 4096
_RELEASE_TRIES = 3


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
        reply, deadline = b"", time.monotonic() + self._timeout_s
        while b"\n" not in reply:
            if time.monotonic() > deadline or not (more := self._socket.recv(_LONGEST_REPLY)):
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
        self, channels: list[Mapping[str, Any]], armed: bool, traffic: TrafficLog, stopped: threading.Event
    ) -> None:
        self.address: str = channels[0]["address"]
        self.armed = armed
        self.traffic = traffic
        self.stopped = stopped
        self._timeout_s = max(channel["timeout_s"] for channel in channels)
        self._identities = [channel["identity"] for channel in channels if channel["identity"]]
        self._lock = threading.RLock()
        self._wire: Any = None

    def connect(self) -> None:
        """Each new connection is identified before any command goes over it."""
        self._require_arming()
        self._talk(None, lambda: "")

    def send(self, text: str, *, confirm: bool, releasing: bool = False) -> None:
        def say() -> str:
            if self.stopped.is_set() and not releasing:
                raise WriteRefused(f"{self.address} has been released")
            self._wire.write(text)
            self.traffic.record(self.address, "scpi", command=text)
            return self._ask("*OPC?") if confirm else ""

        self._require_arming()
        self._talk(text, say)

    def query(self, text: str) -> str:
        """A query changes nothing, so it needs no arming."""
        if not all("?" in part for part in text.split(";")):
            raise WriteRefused(f"{text!r} is not a query")
        return self._talk(text, lambda: self._ask(text))

    def close(self) -> None:
        """A command that is still waiting keeps the connection."""
        if self._lock.acquire(timeout=0.05):
            wire, self._wire = self._wire, None
            self._lock.release()
            with suppress(Exception):
                if wire:
                    wire.close()

    def _require_arming(self) -> None:
        if not self.armed:
            raise WriteRefused(f"The bench is not armed, so nothing was sent to {self.address}")

    def _talk(self, text: str | None, act: Callable[[], str]) -> str:
        with self._lock:
            try:
                self._open()
                return act()
            except (WriteRefused, BenchRefusal):
                raise
            except Exception as error:  # PyVISA's back ends raise even a bare Exception
                self.close()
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


class Instrument:
    """One quantity on one instrument."""

    def __init__(self, settings: Mapping[str, Any], line: ScpiLine) -> None:
        self.inverter: str = settings["inverter"]
        self.quantity: str = settings["quantity"]
        self.name = self.label = f"The {self.quantity} instrument of {self.inverter} ({line.address})"
        self.bad_steps = 0
        self.problem: str | None = None
        self._settings = settings
        self._line = line
        self._job: Future[None] = finished()
        self._skipped = False
        self._touched = False

    def start(self) -> None:
        if not self._line.armed:
            return
        try:
            self._line.connect()
        except DeviceError as error:
            raise (BenchRefusal if isinstance(error, WrongDevice) else BenchError)(f"{self.name}: {error}") from error

    def begin(self, level: float) -> Future[None]:
        """Send a level in per unit. NaN, as before the first power flow, leaves the instrument as it is."""
        self._skipped = not self._job.done()
        if self._skipped:
            return finished()
        self._job = finished()
        if isfinite(level) and self._line.armed:
            self._touched = True
            self._job = in_background(self._send, self._command(level * self._settings["scale"]))
        elif isfinite(level):
            text = self._command(level * self._settings["scale"])
            self._line.traffic.record(self._line.address, "would_send", command=text)
        return self._job

    def finish(self) -> bool:
        """Whether this step's command went out."""
        late = self._skipped or not self._job.done()
        error = None if late else self._job.exception()
        problem = "it did not answer within the step" if late else str(error) if error else None
        if problem and not self.problem:
            log.warning("%s: %s", self.name, problem)
        self.problem = problem
        self.bad_steps = self.bad_steps + 1 if problem else 0
        return problem is None

    def release(self) -> str | None:
        timeout_s, failures = self._settings["timeout_s"], 0
        while self._touched:
            try:
                for text in (self._command(self._settings["safe"]), *self._settings["release_commands"]):
                    self._send(text, releasing=True)
                break
            except DeviceError as error:
                if isinstance(error, WrongDevice) or (failures := failures + 1) == _RELEASE_TRIES:
                    return str(error)
            time.sleep(timeout_s)
        return None

    def _command(self, value: float) -> str:
        bounded = min(max(value, self._settings["minimum"]), self._settings["maximum"])
        return str(self._settings["command"].format(value=round(bounded, 6)))

    def _send(self, text: str, releasing: bool = False) -> None:
        try:
            self._line.send(text, confirm=self._settings["confirm"], releasing=releasing)
        except Disconnected:  # instruments close idle connections, and setting a level twice does no harm
            self._line.send(text, confirm=self._settings["confirm"], releasing=releasing)


def scpi_lines(
    settings: Iterable[Mapping[str, Any]], armed: bool, traffic: TrafficLog, stopped: threading.Event
) -> dict[str, ScpiLine]:
    """By address. Many instruments take only one connection, so a grid simulator that also measures shares it."""
    channels: dict[str, list[Mapping[str, Any]]] = {}
    for channel in settings:
        channels.setdefault(channel["address"], []).append(channel)
    return {address: ScpiLine(group, armed, traffic, stopped) for address, group in channels.items()}
