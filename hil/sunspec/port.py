"""The way to one identified inverter: its survey, its measurement, and writes that are remembered."""

from collections.abc import Mapping, Sequence
from math import nan
from typing import Any

from hil.clock import Clock
from hil.errors import DeviceError, Rejected, WrongDevice
from hil.sunspec.controls import Write
from hil.sunspec.measurement import DeviceMeasurement, interpret
from hil.sunspec.points import Model, ModelBlock
from hil.sunspec.survey import Survey, read_identity, take_survey
from hil.transport.modbus import Session

_SAME_DEVICE = ("manufacturer", "model", "serial")
_ILLEGAL_ADDRESS = 2


class Port:
    """Surveys the device on construction. With a session that is not armed, writes are only recorded."""

    def __init__(self, session: Session, settings: Mapping[str, Any], clock: Clock) -> None:
        self.session, self.settings, self.clock = session, settings, clock
        self.survey: Survey = take_survey(session, settings)
        self.identity = self.survey.identity
        self.touched: set[tuple[int, str]] = set()  # the points that a write may have changed, with their models
        self.sent: dict[str, int] = {}  # the last write to each point that the device has acknowledged
        self._control = self.survey.control

    @property
    def control(self) -> ModelBlock:
        """As last read."""
        if self._control is None:
            raise DeviceError("the device is read-only")
        return self._control

    @property
    def tolerance(self) -> float:
        return self.survey.ratings.w * self.settings["tolerance_pct"] / 100

    def pin_method(self) -> None:
        """From here on the same points are used, whatever mode a restart leaves in force."""
        q_mode = self.survey.q.function.base if self.survey.q else "none"
        pinned = {"control_model": self.control.model.id, "q_mode": q_mode}
        self.settings = {**self.settings, "overrides": {**self.settings["overrides"], **pinned}}

    def resurvey(self) -> None:
        """Make sure that this is still the same device, and see what state it is in."""
        survey = take_survey(self.session, self.settings, self.survey.chain)
        self._check_identity(survey.identity)
        if sum(1 + c.has_timer for c in survey.channels) < sum(1 + c.has_timer for c in self.survey.channels):
            self.session.unreadable.clear()
            raise DeviceError("it no longer shows all its control points")  # as while it starts up
        self.survey, self._control = survey, survey.control
        self.identify()  # last, because the survey may have straddled two connections

    def identify(self) -> None:
        self._check_identity(read_identity(self.session, self.survey.chain)[0])
        self.session.trust()

    def measure(self) -> DeviceMeasurement:
        if self.survey.inverter is None:
            return DeviceMeasurement(nan, nan, problem="the device has no inverter model")
        block = self.session.read_block(self.survey.inverter.model)
        self.session.require_trust()
        return interpret(block, self.survey.ratings, self.settings["q_measurement_sign"])

    def read_control(self) -> ModelBlock:
        self._control = self.session.read_block(self.control.model)
        return self._control

    def read(self, model: Model, *, whole: bool = False) -> ModelBlock:
        return self.session.read_block(model, whole=whole, explore=True)

    def send(self, model: Model, writes: Sequence[Write]) -> None:
        for name, raw in writes:
            if not self.session.armed:
                self.session.rehearse(model, name, raw)
                continue
            before = set(self.touched)
            self.touched.add((model.id, name))
            try:
                self.session.write(model, name, raw, self.survey.profile.write_function)
                self.sent[name] = raw
            except Rejected as error:
                self.touched = before
                if not (error.code == _ILLEGAL_ADDRESS and self._may_be_absent(model, name)):
                    raise

    def settle(self) -> None:
        """Between a write and a read, as some devices answer nothing for a while."""
        self.clock.sleep(self.survey.profile.settle_s or 0)

    def _may_be_absent(self, model: Model, name: str) -> bool:
        """An enable or a mode that cannot be read may be write-only, or not there at all."""
        values = [channel.function.value for channel in self.survey.channels]
        return model == self.control.model and name not in values and self.control.raw(name) is None

    def _check_identity(self, identity: dict[str, str]) -> None:
        if any(identity[key] != self.identity[key] for key in _SAME_DEVICE):
            self.session.distrust()
            raise WrongDevice(
                f"another device answers: {identity['model']!r} with serial {identity['serial']!r}, "
                f"not {self.identity['serial']!r}"
            )
