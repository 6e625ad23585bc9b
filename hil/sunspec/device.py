"""One SunSpec inverter, in its own watts and var: identify, arm, command, measure, release."""

import time
from collections.abc import Mapping
from math import nan
from typing import Any

from hil.errors import DeviceError, MapChanged, Rejected, WrongDevice
from hil.safety.limits import DeviceLimits
from hil.sunspec.controls import ControlChannel, Write
from hil.sunspec.measurement import DeviceMeasurement, interpret
from hil.sunspec.points import ModelBlock
from hil.sunspec.survey import Survey, read_identity, take_survey
from hil.transport.modbus import Session

_SAME_DEVICE = ("manufacturer", "model", "serial")


class Device:
    """Surveys the device on construction. With a session that is not armed, writes are only recorded."""

    def __init__(self, session: Session, settings: Mapping[str, Any], revert_s: int) -> None:
        self.session = session
        self.settings = settings
        self.revert_s = revert_s
        self.survey: Survey = take_survey(session, settings)
        self.needs_arming = True
        self._identity = self.survey.identity
        self._control = self.survey.control
        self._last_raw: dict[str, int] = {}

    @property
    def limits(self) -> DeviceLimits:
        ratings, q, settings = self.survey.ratings, self.survey.q, self.settings
        q_share = settings["max_q_pct"] / 100
        return DeviceLimits(
            p_max_w=ratings.w * settings["max_p_pct"] / 100,
            q_min_var=q_share * max(-ratings.var_absorb, -ratings.va, q.reach[0]) if q else 0.0,
            q_max_var=q_share * min(ratings.var_inject, ratings.va, q.reach[1]) if q else 0.0,
            s_max_va=ratings.va,
            p_ramp_w_per_s=ratings.w * settings["p_ramp_pct_per_s"] / 100,
            q_ramp_var_per_s=ratings.w * settings["q_ramp_pct_per_s"] / 100,
        )

    @property
    def safe_values(self) -> tuple[float, float]:
        safe, rated_w, limits = self.settings["safe"], self.survey.ratings.w, self.limits
        p_w = limits.p_max_w if safe["p_pct"] is None else rated_w * safe["p_pct"] / 100
        return p_w, min(max(rated_w * safe["q_pct"] / 100, limits.q_min_var), limits.q_max_var)

    def serial_obstacles(self) -> list[str]:
        wanted, found = self.settings["serial"], self._identity["serial"]
        if not found:
            return ["it reports no serial number, so it cannot be told from another device"]
        if wanted is None:
            return [f"no serial is given; the device reports {found!r}"]
        return [] if wanted.strip() == found else [f"its serial is {found!r}, not {wanted!r}"]

    def obstacles(self) -> list[str]:
        """Why the device, as last surveyed, must not be driven."""
        survey, settings = self.survey, self.settings
        if survey.p is None:
            return ["it is read-only: it has no usable P limit in model 123 or 704"]
        found = [
            f"{mode} is on and would override the setpoints; switch it off on the device" for mode in survey.conflicts
        ]
        if survey.meter is None or survey.lacks_q_measurement:
            found.append("it does not report both P and Q, so commands cannot be confirmed")
        if not survey.has_timers and not settings["allow_no_revert_timer"]:
            found.append(
                "it has no revert timer and would keep its last setpoint if this program died; "
                "to accept that, set allow_no_revert_timer to true"
            )
        limit_pct = survey.standing_limit_pct
        untouched = not self.session.writes and settings["safe"]["p_pct"] is None
        if untouched and limit_pct is not None and settings["max_p_pct"] > limit_pct:
            found.append(
                f"a standing limit of {limit_pct:g} % would be lost; set max_p_pct to {limit_pct:g} to keep it, "
                "or safe.p_pct to the limit that should remain"
            )
        return found

    def resurvey(self) -> None:
        """Make sure that this is still the same device, and see what state it is in."""
        survey = take_survey(self.session, self.settings, self.survey.chain)
        self._check_identity(survey.identity)
        if len(survey.channels) < len(self.survey.channels):  # as while it starts up
            raise DeviceError("it no longer shows all its control points")
        self.survey, self._control = survey, survey.control
        self._identify()  # last, because the survey may have straddled two connections

    def arm(self) -> None:
        """Check again, then write fallbacks, timers and modes. The next command switches the functions on."""
        self.resurvey()
        if self.session.armed and (obstacles := self.obstacles()):
            raise DeviceError("; ".join(obstacles))
        for channel, safe in self._with_channels(*self.safe_values):
            stays_on = channel is self.survey.p or safe != 0
            self._send(channel.preparation(self._block, safe, stays_on, self.revert_s))
        self._last_raw.clear()
        self.needs_arming = False

    def command(self, p_w: float, q_var: float) -> tuple[float, float]:
        """Returns the amounts as written, after rounding to the registers' resolution."""
        written = [nan, nan]
        for index, (channel, amount) in enumerate(self._with_channels(p_w, q_var)):
            raw = channel.encode(self._block, amount)
            self._send(channel.command(raw, self._last_raw.get(channel.function.value)))
            self._last_raw[channel.function.value] = raw
            written[index] = channel.decode(self._block, raw)
        return written[0], written[1]

    def measure(self) -> DeviceMeasurement:
        if self.survey.meter is None:
            return DeviceMeasurement(nan, nan, nan, "unknown", "the device has no inverter model")
        block = self.session.read_block(self.survey.meter.model)
        self.session.require_trust()
        return interpret(block, self.survey.ratings, self.settings["q_measurement_sign"])

    def read_back(self) -> tuple[float, float, str | None]:
        """The P and Q that the control registers show, and a problem if a revert timer is not set."""
        if self._control is None:
            return nan, nan, None
        block = self._control = self.session.read_block(self._control.model)
        shown, problem = [nan, nan], None
        for index, channel in enumerate(self.survey.channels):
            f = channel.function
            if (raw := block.raw(f.value)) is not None:
                shown[index] = channel.decode(block, raw)
            if not (self.session.armed and self.survey.profile.trust_readback):
                continue
            if block.raw(f.enable) == 0:  # it restarted, or a timer ran out
                self.needs_arming = True
            if channel.has_timer and not block.raw(f.timer) and not self.settings["allow_no_revert_timer"]:
                self.needs_arming, problem = True, f"the device did not keep its revert timer, {f.timer}"
        return shown[0], shown[1], problem

    def release(self, deadline: float) -> str | None:
        """Try until the monotonic ``deadline`` to leave the device at its safe values. Returns why that failed."""
        if not self.session.writes:
            return None
        self.session.begin_release()
        pause_s = 0.0  # the first failure is often only a connection that was closed while idle
        while True:
            try:
                self._send_safe_values()
                return None
            except DeviceError as error:
                if isinstance(error, WrongDevice) or time.monotonic() + pause_s + self.session.timeout_s > deadline:
                    return str(error)
            time.sleep(pause_s)
            pause_s = self.session.timeout_s

    def _send_safe_values(self) -> None:
        try:
            self._identify()
            self._control = self.session.read_block(self._block.model)
        except (MapChanged, Rejected):
            self.resurvey()
        plans = [self._release_writes(channel, safe) for channel, safe in self._with_channels(*self.safe_values)]
        rejections = []
        for plan in plans:
            try:
                self._send(plan)
            except Rejected as error:  # the other quantity must still get its safe value
                rejections.append(error)
        if rejections:
            raise rejections[0]
        if self.survey.profile.trust_readback:
            block = self.session.read_block(self._block.model)
            for name, raw in dict(write for plan in plans for write in plan).items():
                if block.raw(name) != raw:
                    raise DeviceError(f"{name} reads {block.raw(name)} after {raw} was written")

    def _release_writes(self, channel: ControlChannel, safe: float) -> list[Write]:
        f, raw = channel.function, channel.encode(self._block, safe)
        if channel is self.survey.q and raw == 0:
            return [(f.value, 0), (f.enable, 0)]
        # The ceiling stays enabled even at 100 %, because some devices take "disabled" to mean no output.
        writes = channel.command(raw, None)
        if f.mode and self._block.raw(f.mode[0]) not in (None, f.mode[1]):  # the device restarted
            writes = [(f.enable, 0), f.mode, *writes]
        unlimited = channel is self.survey.p and safe >= self.survey.ratings.w
        if channel.has_timer and not unlimited:  # the timer would undo the safe value
            writes += [(f.timer, 0), (f.enable, 1)]
        return writes

    @property
    def _block(self) -> ModelBlock:
        if self._control is None:
            raise DeviceError("the device is read-only")
        return self._control

    def _with_channels(self, p_w: float, q_var: float) -> list[tuple[ControlChannel, float]]:
        return list(zip(self.survey.channels, (p_w, q_var), strict=False))

    def _send(self, writes: list[Write]) -> None:
        for name, raw in writes:
            if self.session.armed:
                self.session.write(self._block.model, name, raw, self.survey.profile.write_function)
            else:
                self.session.rehearse(self._block.model, name, raw)

    def _identify(self) -> None:
        self._check_identity(read_identity(self.session, self.survey.chain))
        self.session.trust()

    def _check_identity(self, identity: dict[str, str]) -> None:
        if any(identity[key] != self._identity[key] for key in _SAME_DEVICE):
            self.session.distrust()
            raise WrongDevice(
                f"another device answers: {identity['model']!r} with serial {identity['serial']!r}, "
                f"not {self._identity['serial']!r}"
            )
