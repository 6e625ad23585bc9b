"""One step on one device: clamp, write, settle, measure and judge. Its powers come and go at plant scale."""

import logging
from dataclasses import dataclass, field
from math import inf, nan
from typing import Any

from hil.clock import RunClock
from hil.errors import BenchError, Rejected
from hil.readings import Mode, PlantRating, Quality
from hil.run import admission
from hil.run.quality import Expectation, QualityCheck, Verdict
from hil.safety import healthy, waits
from hil.safety.timing import BUSY_SHARE, METER_SHARE, SETTLE_SHARE, Timing
from hil.sunspec.bounds import P, Q
from hil.sunspec.device import WRITE_ACCESS, Device
from hil.sunspec.measurement import DeviceMeasurement

log = logging.getLogger(__name__)

_UNPACED_POLL_S = 1.0  # how often a dry run at full speed reads a real device
_JITTER = 0.995  # of the minimum interval, so that a step of exactly that length does not drift
_PATIENCE_SHARE = 0.05  # of a step: a longer wait for that interval would leave the device no time to settle
_QUICK_SHARE = 0.1  # of a step: a line whose reads take less has time for one more before the command
_STEPS_BETWEEN_LOOKS = 5  # for a conflicting mode, while the output does not follow
UNAVAILABLE = (Quality.TRIPPED, Quality.ASLEEP)


@dataclass(frozen=True)
class Demand:
    step: int
    began: float  # monotonic
    late_s: float
    stale: bool  # its step had ended when it came
    p_kw: float
    q_kvar: float
    available_kw: float
    v_pu: float
    phases_pu: tuple[float, ...]  # empty if only their mean is known


@dataclass
class Cycle:
    """Filled in as a step's work goes on, so that a late step still shows how far it came."""

    demand: Demand
    values: dict[str, Any] = field(default_factory=dict)
    clamped: tuple[float, float] | None = None  # kept, so that a second try does not ramp twice
    expected: Expectation | None = None
    measured: DeviceMeasurement | None = None  # by the device itself
    quality: Quality | None = None  # set last
    problem: str | None = None  # set when the step counts towards a fault


class DeviceStep:
    def __init__(self, device: Device, plant: PlantRating, timing: Timing, mode: Mode, label: str) -> None:
        self.device = device
        self.quality = QualityCheck(device)
        self.held = (nan, nan, nan)  # P, Q and the step of the last good measurement
        self.intrusion: str | None = None  # a fault at once, as it needs no second look
        self._plant, self._timing, self._mode, self._label = plant, timing, mode, label
        self._session, self._per_kw = device.session, admission.w_per_plant_kw(device, plant)
        self._is_simulated = isinstance(device.clock, RunClock)
        self._previous = (0.0, 0.0)  # where the ramps start
        self._commanded_at = -inf
        self._commanded_in_run_s = -inf  # the same moment, from the start of the run's first step
        self._reading_s = inf
        self._steps_astray = 0

    def check(self, step: int) -> None:
        self.device.check()
        own, metered, _ = self._read({}, inf)  # to learn how long that takes
        if (step_s := self._timing.device_step_s) <= self.quality.patience_s:  # a first reading may trail by this much
            self.quality.compare(own, metered, (step - 1) * step_s)

    def arm(self) -> None:
        self.device.arm()
        if (found := self.device.survey.measurement) and not found.problem:
            self._previous = found.output
        shortest_s = min(self.device.timers_s.values(), default=inf)
        if self._mode != "dry_run" and shortest_s < 1.5 * self._timing.device_step_s:
            raise BenchError(f"{self._label} holds its revert timer at {shortest_s} s, too short for this step")

    @property
    def is_poll_due(self) -> bool:
        """In a dry run."""
        poll_s = _UNPACED_POLL_S if self._timing.wall_step_s is None else 0.0
        return waits.now() >= max(self._ready_at(), self._commanded_at + poll_s)

    def run(self, cycle: Cycle) -> Verdict:
        device, rejection, skipped = self.device, None, self._must_skip(cycle)
        device.available_w = cycle.demand.available_kw * self._per_kw
        try:
            if skipped:
                self._session.traffic.record(self._session.name, "skipped", late_s=round(cycle.demand.late_s, 4))
                if device.needs_arming:
                    device.resurvey()  # or the measurement could be another device's
            else:
                rejection = self._get_ready()
                if not device.intrusion and not self._command(cycle):
                    return Quality.LATE, "its command was out of date before it could be written"
        except Rejected as error:
            device.needs_arming, rejection = True, str(error)
            rejection += f"; {WRITE_ACCESS}" * (not device.sent)
        if not skipped:
            self._settle(cycle.demand)
        demand = cycle.demand
        meter_deadline = demand.began + METER_SHARE * (self._timing.wall_step_s or inf)
        own, metered, not_kept = self._read(cycle.values, meter_deadline)
        if self._mode == "dry_run":
            return Quality.DRY_RUN, None
        cycle.measured = own
        believed = self._hold(own, metered, demand.step)
        if self.quality.absence and not own.problem:
            device.excuse_intrusion()
            return self.quality.over_ceiling(believed) or (self.quality.absence, None)
        self._look_for_conflicts(believed, cycle.expected)
        if device.intrusion:
            self.intrusion = device.intrusion
            device.accept_intrusion()
            return Quality.OTHER_WRITER, self.intrusion
        if not (rejection or not_kept or skipped) and (breach := self.quality.over_ceiling(believed)):
            return breach
        if own.problem:
            return Quality.BAD_MEASUREMENT, own.problem
        if skipped:
            return Quality.SKIPPED, None
        if rejection or not_kept or cycle.expected is None:
            return Quality.WRITE_REJECTED, rejection or not_kept
        return self.quality.verdict(believed, cycle.expected)

    def _look_for_conflicts(self, believed: DeviceMeasurement, expected: Expectation | None) -> None:
        """Only while the output is astray, as it takes a request for each model."""
        if expected is None:
            return
        errors = (believed.p_w - expected.p_w, believed.q_var - expected.q_var)
        is_astray = any(abs(error) > self.device.tolerance for error in errors)
        self._steps_astray = self._steps_astray + 1 if is_astray else 0
        if self._steps_astray % _STEPS_BETWEEN_LOOKS == 2:
            self.device.look_for_conflicts()

    def _get_ready(self) -> str | None:
        """Another writer's value would be gone after the command, so look for one first if the line allows."""
        device, problem = self.device, None
        is_quick = self._is_simulated or self._line_reading_s() < _QUICK_SHARE * self._timing.device_step_s
        if is_quick and self._session.armed and device.survey.profile.trust_readback and not device.needs_arming:
            problem = device.read_back()[2]
        if device.needs_arming and not device.intrusion:
            device.check()
            if not device.intrusion:
                self.arm()
        return problem

    def _read(
        self, values: dict[str, Any], meter_deadline: float
    ) -> tuple[DeviceMeasurement, DeviceMeasurement | None, str | None]:
        """The device's own reading, its meter's, and what the read-back shows to be wrong. The meter comes last."""
        line_before_s = self._session.line_s
        own = self.device.measure()
        self._note(values, "measured", own.p_w, own.q_var)
        values |= {"v_measured_v": own.v_v, "state": own.state, "alarms": nan if own.alarms is None else own.alarms}
        p_shown_w, q_shown_var, problem = self.device.read_back()
        self._note(values, "readback", p_shown_w, q_shown_var)
        reading_s = self._session.line_s - line_before_s
        began = waits.now()
        if metered := self.device.metered(meter_deadline):
            self._note(values, "meter", metered.p_w, metered.q_var)
            reading_s += waits.now() - began if not metered.problem else 0.0
        # One slow reply is no slow line.
        self._session.link.reading_s[self._session.name] = min(self._reading_s, reading_s)
        self._reading_s = reading_s
        return own, metered, problem

    def _hold(self, own: DeviceMeasurement, metered: DeviceMeasurement | None, step: int) -> DeviceMeasurement:
        """Keep what the feeder is to receive."""
        before = self.quality.absence
        believed = self.quality.observe(own, metered, step * self._timing.device_step_s)
        if not believed.problem:
            self.held = (believed.output[P] / self._per_kw, believed.output[Q] / self._per_kw, step)
        if (absence := self.quality.absence) is not before:
            self.device.enable_again()  # it may have cleared an enable that cannot be read
            what = absence.name.lower() if absence else "running again"
            log.warning("%s at step %d: %s; its state is %s", self._label, step, what, own.condition)
            self._session.traffic.record(self._session.name, "state", now=what, state=own.condition)
        return believed

    def _line_reading_s(self) -> float:
        return sum(list(self._session.link.reading_s.values()))

    def _ready_at(self) -> float:
        return self._commanded_at + _JITTER * self.device.survey.profile.min_interval_s

    def _must_skip(self, cycle: Cycle) -> bool:
        """Steps follow each other closely while a run catches up after an overrun."""
        too_soon = self._ready_at() > cycle.demand.began + _PATIENCE_SHARE * self._timing.device_step_s
        is_second_try = cycle.clamped is not None
        return cycle.demand.stale or (too_soon and not self._is_simulated and not is_second_try)

    def _command(self, cycle: Cycle) -> bool:
        device, demand = self.device, cycle.demand
        if not self._is_simulated:
            self._sleep_until(self._ready_at())
        into_step_s = waits.now() - demand.began + demand.late_s
        if into_step_s > (self._timing.wall_step_s or inf):
            return False
        began_s = demand.step * self._timing.device_step_s
        elapsed_s = min(max(began_s + into_step_s - self._commanded_in_run_s, 0), self._timing.device_step_s)
        # Emulators ramp in simulated time, so that their results do not depend on the speed of the run.
        interval_s = self._timing.step_s if self._mode == "emulated" else elapsed_s
        cycle.clamped = clamped = cycle.clamped or self._clamp(demand, interval_s)
        own_curve_w = demand.p_kw * self._per_kw if 706 in device.downloads.wanted else inf
        self._note(cycle.values, "clamped", min(clamped[P], own_curve_w), clamped[Q])
        self._commanded_at, self._commanded_in_run_s = waits.now(), began_s + into_step_s
        p_w, q_var = device.command(*clamped)
        expected_var = clamped[Q] if device.downloads.wanted else q_var
        cycle.expected = Expectation(min(p_w, own_curve_w), expected_var, self._previous[Q])
        self._previous = clamped
        if self._mode != "dry_run":
            self._note(cycle.values, "written", p_w, q_var)
        return True

    def _clamp(self, demand: Demand, interval_s: float) -> tuple[float, float]:
        device, previous = self.device, self._previous
        p_w = inf if 706 in device.downloads.wanted else demand.p_kw * self._per_kw
        q_var = demand.q_kvar * self._per_kw
        if self.quality.absence in UNAVAILABLE:
            # It comes back with no Q. The controller sees no sun there and asks for none, which could keep it asleep.
            p_w = max(p_w, healthy.waking_ceiling_w(previous[P], device.survey.ratings.w))
            q_var, previous = 0.0, (previous[P], 0.0)
        limits = admission.limits_for(device, self._plant, device.bounds)
        return limits.clamp(p_w, q_var, previous, interval_s, device.available_w)

    def _settle(self, demand: Demand) -> None:
        chosen_s, step_s = self.device.survey.profile.settle_s, self._timing.device_step_s
        settle_s = SETTLE_SHARE * step_s if chosen_s is None else chosen_s
        if isinstance(self.device.clock, RunClock):
            self.device.clock.move_to(demand.step * self._timing.step_s + settle_s)
        elif self._mode != "dry_run":
            # A time that the device asks for counts from the last write. The reads must still fit into the step.
            since = demand.began if chosen_s is None else waits.now()
            self._sleep_until(min(since + settle_s, demand.began + BUSY_SHARE * step_s - self._line_reading_s()))

    def _note(self, values: dict[str, Any], stage: str, p_w: float, q_var: float) -> None:
        values.update({f"p_{stage}_kw": p_w / self._per_kw, f"q_{stage}_kvar": q_var / self._per_kw})

    def _sleep_until(self, moment: float) -> None:
        self._session.stopped.wait(max(moment - waits.now(), 0.0))
