"""An independent meter at a device's terminals: SunSpec models 201-204 and 211-214, or a power analyser."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from math import inf, nan
from typing import Any

from hil.errors import BenchRefusal, DeviceError, Disconnected, WrongDevice
from hil.safety import waits
from hil.safety.timing import LONGEST_WAIT_S
from hil.sunspec.discovery import BASES, discover
from hil.sunspec.measurement import PLAUSIBLE_OVERLOAD, DeviceMeasurement
from hil.sunspec.points import Model
from hil.transport.instruments import ScpiLine
from hil.transport.modbus import Session

_METER_MODELS = (201, 202, 203, 204, 211, 212, 213, 214)
_METER_BASES = (*BASES, 4096, 1000)
_NUMBER = re.compile(r"(?:\S*[A-Z]\S* +)?([-+]?(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d+)?) *(?:(K?)(?:W|VAR))?", re.I)


class Meter(ABC):
    name: str
    session: Session | None = None

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self.settings = settings
        self._job: waits.Job[DeviceMeasurement] | None = None

    def read(self, rated_va: float, deadline: float = inf) -> DeviceMeasurement:
        """In the device's frame. A meter that fails gives a problem, and does not take the device down with it.

        By ``deadline`` this returns and a Modbus line is free again, so a silent meter delays no setpoint.
        """
        if not waits.is_busy(self._job):
            if self.session:
                self.session.deadline = deadline
            self._job = job = waits.Job(self._measure, rated_va)
            if job.done.wait(min(deadline - waits.now(), LONGEST_WAIT_S)):
                return job.result()
        return DeviceMeasurement(nan, nan, problem=f"its meter, {self.name}: it did not answer in time")

    def _measure(self, rated_va: float) -> DeviceMeasurement:
        try:
            try:
                p_w, q_var = self._read()
            except Disconnected:  # meters close idle connections
                p_w, q_var = self._read()
        except DeviceError as error:
            return DeviceMeasurement(nan, nan, problem=f"its meter, {self.name}: {error}")
        p_w, q_var = (
            self.settings["scale"] * x for x in (self.settings["p_sign"] * p_w, self.settings["q_sign"] * q_var)
        )
        if rated_va and max(abs(p_w), abs(q_var)) > PLAUSIBLE_OVERLOAD * rated_va:  # SCPI's 9.91E37 is "no value"
            return DeviceMeasurement(nan, nan, problem=f"its meter reads {p_w:g} W and {q_var:g} var, past the rating")
        return DeviceMeasurement(p_w, q_var)

    @abstractmethod
    def _read(self) -> tuple[float, float]: ...


class SunSpecMeter(Meter):
    session: Session

    def __init__(self, settings: Mapping[str, Any], session: Session) -> None:
        super().__init__(settings)
        self.session, self.name = session, f"{session.link.address}, unit {session.unit}"
        self._models: tuple[Model | None, Model] | None = None
        self._serial: str | None = None

    def _read(self) -> tuple[float, float]:
        common, model = self._models = self._models or self._find()
        is_new = not self.session.is_trusted
        if is_new:
            serial = self.session.read_block(common, explore=True).text("SN") if common else ""
            if self._serial not in (None, serial) or (self.settings["identity"] or "") not in serial:
                raise WrongDevice(f"its serial is {serial!r}, not {self._serial or self.settings['identity']!r}")
            self._serial = serial
            self.session.trust()
        block = self.session.read_block(model, "VAR_SF" if model.id < 211 else "VAR", explore=is_new)
        self.session.require_trust()
        p_w, q_var = block.value("W"), block.value("VAR")
        if p_w is None or q_var is None or not any(block.registers[2:]):
            self.session.unreadable.clear()
            raise DeviceError(f"it reports no {'Q' if p_w else 'P'}")
        return p_w, q_var

    def _find(self) -> tuple[Model | None, Model]:
        """The meter's model, and the common model before it, which may be the second of the chain."""
        meters, common = [], None
        for model in discover(self.session, _METER_BASES).models:
            common = model if model.id == 1 else common
            if model.id in _METER_MODELS:
                meters.append((common, model))
        if len(meters) < self.settings["number"]:
            raise BenchRefusal(
                f"{self.name} has {len(meters) or 'no'} meter model (201-204, 211-214); check meter.unit"
            )
        return meters[self.settings["number"] - 1]


class PowerAnalyser(Meter):
    def __init__(self, settings: Mapping[str, Any], line: ScpiLine) -> None:
        super().__init__(settings)
        self._line, self.name = line, line.address

    def _read(self) -> tuple[float, float]:
        query = self.settings["query"]
        reply = ",".join(map(self._line.query, [query] if isinstance(query, str) else query))
        matches = [_NUMBER.fullmatch(part.strip()) for part in re.split("[,;]", reply)]
        values = [float(match[1]) * (1e3 if match[2] else 1) for match in matches if match]
        if not len(values) == len(matches) == 2:
            raise DeviceError(f"it answers {reply[:200]!r}, which is not one number for P and one for Q")
        return values[0], values[1]
