"""A grid or PV simulator that follows one device's feeder voltage or available power."""

import logging
from collections.abc import Mapping, Sequence
from math import isfinite
from typing import Any

from hil.errors import BenchError, BenchRefusal, DeviceError, Disconnected, Rejected, WrongDevice
from hil.safety import waits
from hil.safety.lock import DeviceLock
from hil.safety.order import Releasable
from hil.safety.records import InstrumentRecord, Records
from hil.safety.voltage import VoltageWatch
from hil.safety.waits import Job
from hil.sunspec.measurement import DeviceMeasurement
from hil.transport.instruments import ScpiLine

log = logging.getLogger(__name__)

_RELEASE_TRIES = 3
_PHASES = ("a", "b", "c")


class Instrument:
    """One quantity on one instrument. A level is in per unit: one value, or one for each phase."""

    def __init__(self, record: InstrumentRecord, line: ScpiLine, records: Records) -> None:
        self.settings: Mapping[str, Any] = record.settings
        self.inverter: str = self.settings["inverter"]
        self.quantity: str = self.settings["quantity"]
        self.name = f"The {self.quantity} instrument of {self.inverter} ({line.address})"
        self.is_per_phase = "{a" in self.settings["command"]
        self.bad_steps = 0
        self.problem: str | None = None
        self.is_touched = False
        self.line = line
        self._record = record
        self._records = records
        self._lock: DeviceLock | None = None
        self._job: Job[None] | None = None
        self._was_busy = False
        self._level: Sequence[float] = ()
        self._voltage = VoltageWatch(self.settings) if self.quantity == "voltage" else None
        self._mismatch: str | None = None

    def claim(self) -> None:
        try:
            self._lock = DeviceLock(self._record.identity, self._records.writer)
        except BenchRefusal as error:
            raise BenchRefusal(f"{self.name} cannot be driven: {error}") from error

    def start(self) -> None:
        if not self.line.armed:
            return
        self.claim()
        try:
            self.line.connect()
        except DeviceError as error:
            raise (BenchRefusal if isinstance(error, WrongDevice) else BenchError)(f"{self.name}: {error}") from error

    def arm(self) -> None:
        """From here on a release is owed, even after a crash."""
        if self.line.armed and not self.is_touched:
            self._records.save_instrument(self._record)
            self.is_touched = True

    def begin(self, level: Sequence[float]) -> Job[None] | None:
        """Send a level. NaN, as before the first power flow, leaves the instrument as it is."""
        self._level = level
        self._was_busy = waits.is_busy(self._job)
        if self._was_busy:
            return None
        self._job = Job(self.set, level) if all(map(isfinite, level)) else None
        return self._job

    def set(self, level: Sequence[float]) -> None:
        self._send(self._command([each * self.settings["scale"] for each in level]))

    def finish(self) -> bool:
        """Whether this step's command went out."""
        error = self._job and self._job.error
        is_late = self._was_busy or waits.is_busy(self._job)
        problem = "it did not answer within the step" if is_late else str(error) if error else None
        if problem and not self.problem:
            log.warning("%s: %s", self.name, problem)
        self.problem = problem
        self.bad_steps = self.bad_steps + 1 if problem else 0
        return problem is None

    def is_followed(self, measured: DeviceMeasurement | None) -> bool:
        """Whether the device saw this step's voltage. Call it once in each step."""
        mismatch = self._voltage.mismatch(self._level, measured) if self._voltage and self.line.armed else None
        if mismatch and not self._mismatch:
            log.warning("%s: %s", self.name, mismatch)
        self._mismatch = mismatch
        return mismatch is None

    def releasable(self) -> Releasable:
        commands = 1 + len(self.settings["release_commands"])
        limit_s = 2 * _RELEASE_TRIES * (commands + 1) * self.line.longest_talk_s
        outlook = "It stays at its last value. Make it safe by hand."
        gives_power = self.is_touched and self.quantity == "sun"
        return Releasable(self.name, self.release, lambda: outlook, limit_s, gives_power=gives_power)

    def release(self) -> str | None:
        """Each command is tried, whatever became of the one before."""
        try:
            if not self.is_touched:
                return None
            texts = (self._command([self.settings["safe"]]), *self.settings["release_commands"])
            problems = [problem for text in texts if (problem := self._send_patiently(text))]
            if self.line.armed and not problems:
                self._records.drop_instrument(self._record)
            return "; ".join(dict.fromkeys(problems)) or None
        finally:
            if self._lock:
                self._lock.release()

    def _send_patiently(self, text: str) -> str | None:
        problem = None
        for attempt in range(_RELEASE_TRIES):
            waits.sleep(self.settings["timeout_s"] if attempt else 0)
            try:
                self._send(text, releasing=True)
                return None
            except (WrongDevice, Rejected) as error:
                return str(error)
            except DeviceError as error:
                problem = str(error)
        return problem

    def _command(self, values: Sequence[float]) -> str:
        bounded = [min(max(value, self.settings["minimum"]), self.settings["maximum"]) for value in values]
        phases = {phase: round(bounded[number % len(bounded)], 6) for number, phase in enumerate(_PHASES)}
        return str(self.settings["command"].format(value=round(sum(bounded) / len(bounded), 6), **phases))

    def _send(self, text: str, releasing: bool = False) -> None:
        if not self.line.armed:
            self.line.traffic.record(self.line.address, "would_send", command=text)
            return
        try:
            self.line.send(text, confirm=self.settings["confirm"], releasing=releasing)
        except Disconnected:  # instruments close idle connections, and setting a level twice does no harm
            self.line.send(text, confirm=self.settings["confirm"], releasing=releasing)
