"""One device standing for one plant: scaling, the step's cycle, and what to report when the device fails."""

import logging
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from math import ceil, inf, nan
from typing import Any

from hil import intake
from hil.clock import RunClock
from hil.errors import BenchError, BenchRefusal, CurveNotTaken, DeviceError, Disconnected, Rejected
from hil.judge import NEAR_ZERO, Expectation, Judge, Verdict
from hil.readings import DeviceInfo, DeviceReading, Mode, PlantRating, Quality
from hil.rig import Rig
from hil.safety.records import Records
from hil.safety.timing import BUSY_SHARE, SETTLE_SHARE
from hil.sunspec.bounds import P, Q
from hil.sunspec.device import Device
from hil.sunspec.measurement import DeviceMeasurement
from hil.sunspec.release import release
from hil.threads import finished, in_background

log = logging.getLogger(__name__)

_LONGEST_BACKOFF_S = 10.0
_UNPACED_POLL_S = 1.0  # how often a dry run at full speed reads a real device
_JITTER = 0.995  # of the minimum interval, so that a step of exactly that length does not drift
_PATIENCE_SHARE = 0.05  # of a step: a longer wait for that interval would leave the device no time to settle
_QUICK_SHARE = 0.1  # of a step: a line whose reads take less has time for one more before the command
_UNAVAILABLE = (Quality.TRIPPED, Quality.ASLEEP)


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


@dataclass
class _Cycle:
    """Filled in as a step's work goes on, so that a late step still shows how far it came."""

    demand: Demand
    values: dict[str, Any] = field(default_factory=dict)
    clamped: tuple[float, float] | None = None  # kept, so that a second try does not ramp twice
    expected: Expectation | None = None
    quality: Quality | None = None  # set last
    problem: str | None = None  # set when the step counts towards a fault


class Driver:
    device: Device
    _judge: Judge
    _per_kw: float

    def __init__(self, settings: Mapping[str, Any], plant: PlantRating, rig: Rig, records: Records) -> None:
        self.name: str = settings["inverter"]
        self.label = f"{self.name} ({settings['address']}, unit {settings['unit']})"
        self.mode: Mode = "emulated" if settings["address"] == "emulated" else "armed" if rig.armed else "dry_run"
        self.bad_steps = 0
        self.problem: str | None = None
        self.intrusion: str | None = None  # a fault at once, as it needs no second look
        self.obstacles: list[str] = []
        self._plant, self._timing = plant, rig.timing
        self._settings, self._clock = rig.place(settings, plant)
        self._is_simulated = isinstance(self._clock, RunClock)
        self._records = None if self.mode == "emulated" else records
        self._session = rig.session(self._settings, self.name, armed=self.mode != "dry_run")
        self._meter = rig.meter(self._settings, self.name)
        self._has_pv_simulator = self.name in rig.sun_followers
        self._job: Future[None] = finished()
        self._cycle: _Cycle | None = None
        self._previous = (0.0, 0.0)  # where the ramps start
        self._commanded_at = -inf
        self._commanded_in_run_s = -inf  # the same moment, from the start of the run's first step
        self._held = (nan, nan, nan)  # P, Q and the step of the last good measurement
        self._reading_s = inf
        self._failures = 0
        self._last_error = ""
        self._retry_step = 0

    def start(self) -> None:
        revert_s = self._settings["revert_s"] or self._timing.revert_s
        try:
            device = Device(self._session, self._settings, revert_s, self._clock, self._records, self._meter)
            self.device, self._judge, self._per_kw = device, Judge(device), intake.w_per_plant_kw(device, self._plant)
            self.obstacles += device.serial_obstacles() if self.mode != "emulated" else []
        except DeviceError as error:
            raise BenchError(f"{self.label}: {error}") from error

    def claim(self) -> None:
        """Take the device's lock, and refuse it if it must not be driven."""
        device = self.device
        try:
            if self.mode == "armed" and not self.obstacles:
                device.custody.lock()
            self.obstacles += intake.curve_obstacles(device, self._plant) + device.obstacles()
            self.obstacles += intake.timing_obstacles(device, self._timing) + intake.meter_obstacles(device)
        except BenchRefusal as error:
            self.obstacles.append(str(error))
        except DeviceError as error:
            raise BenchError(f"{self.label}: {error}") from error
        if self.obstacles and self.mode != "dry_run":
            raise BenchRefusal("\n".join(f"{self.label} cannot be driven: {why}" for why in self.obstacles))

    def info(self) -> DeviceInfo:
        return intake.describe(self.device, self._plant, self.mode, self._timing, self.obstacles)

    def in_turn(self, stage: Callable[["Driver"], None]) -> Future[None]:
        """A stage of arming. A device that fails in it is left to the first step, like any that fails later."""

        def attempt() -> None:
            try:
                stage(self)
            except CurveNotTaken as error:
                raise BenchError(f"{self.label}: {error}") from error
            except DeviceError as error:
                self._last_error = str(error)

        self._job = finished() if self._last_error else in_background(attempt)
        return self._job

    def check(self) -> None:
        self.device.check()
        self._read({})  # to learn how long that takes

    def arm(self) -> None:
        self.device.arm()
        if (found := self.device.survey.measurement) and not found.problem:
            self._previous = found.output
        shortest_s = min(self.device.timers_s.values(), default=inf)
        if self.mode != "dry_run" and shortest_s < 1.5 * self._timing.device_step_s:
            raise BenchError(f"{self.label} holds its revert timer at {shortest_s} s, too short for this step")

    def begin(self, demand: Demand) -> Future[None]:
        """Start the step's work, unless the device is still busy with an earlier step or is being left in peace."""
        self._cycle = cycle = _Cycle(demand)
        if not self._job.done():
            return finished()
        self._job.result()
        if self._failures and demand.step < self._retry_step:
            return finished()
        if self.mode == "dry_run" and time.monotonic() < self._commanded_at + self._dry_interval_s():
            cycle.quality = Quality.DRY_RUN
            return finished()
        self._job = in_background(self._run, cycle)
        return self._job

    def finish(self) -> DeviceReading:
        """The step as it stands now."""
        assert self._cycle is not None
        if self._job.done():
            self._job.result()
        demand, quality, problem = self._cycle.demand, self._cycle.quality, self._cycle.problem
        if quality is None and self._failures:
            quality, problem = Quality.LOST, self._last_error
        elif quality is None:
            quality, problem = Quality.LATE, "it did not answer within the step"
        if self.mode != "dry_run" and quality is not Quality.SKIPPED:  # a skipped step neither is a fault nor ends one
            waited = self._judge.steps_over_ceiling if quality is Quality.OVER_CEILING else 0
            self.bad_steps = max(self.bad_steps + 1, waited) if problem else 0
        if problem and not self.problem:
            log.warning("%s at step %d: %s", self.label, demand.step, problem)
        self.problem = problem
        p_kw, q_kvar, measured_step = self._held
        return DeviceReading(
            p_requested_kw=demand.p_kw,
            q_requested_kvar=demand.q_kvar,
            **self._cycle.values.copy(),
            age_s=(demand.step - measured_step) * self._timing.step_s,
            writes=self._session.writes,
            quality=quality,
            p_kw=p_kw,
            q_kvar=q_kvar,
            tripped_kw=demand.available_kw if self._judge.absence in _UNAVAILABLE else 0.0,
        )

    def release(self) -> str | None:
        self._job.exception()  # the stop ends it after the request that is in flight
        if not hasattr(self, "device"):
            return None
        if self._has_pv_simulator:
            self.device.available_w = 0.0  # unknown, as the simulator goes to its own safe value
        try:
            return release(self.device)
        finally:
            self.device.custody.unlock()

    def _dry_interval_s(self) -> float:
        poll_s = _UNPACED_POLL_S if self._timing.wall_step_s is None else 0.0
        return max(_JITTER * self.device.survey.profile.min_interval_s, poll_s)

    def _run(self, cycle: _Cycle) -> None:
        busy_before_s = self._session.busy_s
        try:
            try:
                quality, problem = self._command_and_measure(cycle)
            except Disconnected:  # devices close idle connections; one more try costs nothing
                self.device.needs_arming = True
                quality, problem = self._command_and_measure(cycle)
            self._failures = 0
        except DeviceError as error:
            self.device.needs_arming = True
            quality, problem = Quality.LOST, str(error)
            self._last_error = problem
            self._failures += 1
            longest = ceil(_LONGEST_BACKOFF_S / self._timing.device_step_s)
            self._retry_step = cycle.demand.step + min(2 ** min(max(self._failures - 2, 0), 16), longest)
            self._session.traffic.record(self.name, "lost", reason=problem)
        except BenchError:
            if self._session.stopped.is_set():
                return
            raise
        cycle.values["latency_ms"] = 1e3 * (self._session.busy_s - busy_before_s)
        cycle.problem = problem
        cycle.quality = quality

    def _command_and_measure(self, cycle: _Cycle) -> Verdict:
        device, rejection, skipped = self.device, None, self._must_skip(cycle)
        device.available_w = cycle.demand.available_kw * self._per_kw
        try:
            if skipped:
                self._session.traffic.record(self.name, "skipped", late_s=round(cycle.demand.late_s, 4))
                if device.needs_arming:
                    device.resurvey()  # or the measurement could be another device's
            else:
                rejection = self._get_ready()
                if not device.intrusion and not self._command(cycle):
                    return Quality.LATE, "its command was out of date before it could be written"
        except Rejected as error:
            device.needs_arming, rejection = True, str(error)
        if not skipped:
            self._settle(cycle.demand)
        own, metered, not_kept = self._read(cycle.values, None if self.mode == "dry_run" else cycle.demand.step)
        if self.mode == "dry_run":
            return Quality.DRY_RUN, None
        if self._judge.absence and not own.problem:
            device.excuse_intrusion()
            return self._judge.absence, None
        if device.intrusion:
            self.intrusion = device.intrusion
            device.accept_intrusion()
            return Quality.OTHER_WRITER, self.intrusion
        if own.problem:
            return Quality.BAD_MEASUREMENT, own.problem
        if skipped:
            return Quality.SKIPPED, None
        if rejection or not_kept or cycle.expected is None:
            return Quality.WRITE_REJECTED, rejection or not_kept
        return self._judge.verdict(own, metered, cycle.expected)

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
        self, values: dict[str, Any], step: int | None = None
    ) -> tuple[DeviceMeasurement, DeviceMeasurement | None, str | None]:
        """With a ``step``, what is measured goes to the feeder."""
        line_before_s, own = self._session.line_s, self.device.measure()
        began, metered = time.monotonic(), self.device.metered()
        meter_s = time.monotonic() - began
        self._note(values, "measured", own.p_w, own.q_var)
        values |= {"v_measured_v": own.v_v, "state": own.state, "alarms": nan if own.alarms is None else own.alarms}
        if metered:
            self._note(values, "meter", metered.p_w, metered.q_var)
        if step is not None:
            self._hold(own, metered, step)
        p_shown_w, q_shown_var, problem = self.device.read_back()
        self._note(values, "readback", p_shown_w, q_shown_var)
        before_s, self._reading_s = self._reading_s, self._session.line_s - line_before_s + meter_s
        self._session.link.reading_s[self.name] = min(before_s, self._reading_s)  # one slow reply is no slow line
        return own, metered, problem

    def _hold(self, own: DeviceMeasurement, metered: DeviceMeasurement | None, step: int) -> None:
        before, believed = self._judge.absence, self._judge.believe(own, metered)
        if not believed.problem:
            self._held = (believed.output[P] / self._per_kw, believed.output[Q] / self._per_kw, step)
        if (absence := self._judge.absence) is not before:
            what = absence.name.lower() if absence else "running again"
            log.warning("%s at step %d: %s; its state is %s", self.label, step, what, own.condition)
            self._session.traffic.record(self.name, "state", now=what, state=own.condition)

    def _line_reading_s(self) -> float:
        return sum(list(self._session.link.reading_s.values()))

    def _ready_at(self) -> float:
        return self._commanded_at + _JITTER * self.device.survey.profile.min_interval_s

    def _must_skip(self, cycle: _Cycle) -> bool:
        """Steps follow each other closely while a run catches up after an overrun."""
        too_soon = self._ready_at() > cycle.demand.began + _PATIENCE_SHARE * self._timing.device_step_s
        is_second_try = cycle.clamped is not None
        return cycle.demand.stale or (too_soon and not self._is_simulated and not is_second_try)

    def _command(self, cycle: _Cycle) -> bool:
        device, demand = self.device, cycle.demand
        if not self._is_simulated:
            self._sleep_until(self._ready_at())
        into_step_s = time.monotonic() - demand.began + demand.late_s
        if into_step_s > (self._timing.wall_step_s or inf):
            return False
        began_s = demand.step * self._timing.device_step_s
        elapsed_s = min(max(began_s + into_step_s - self._commanded_in_run_s, 0), self._timing.device_step_s)
        # Emulators ramp in simulated time, so that their results do not depend on the speed of the run.
        interval_s = self._timing.step_s if self.mode == "emulated" else elapsed_s
        cycle.clamped = clamped = cycle.clamped or self._clamp(demand, interval_s)
        own_curve_w = demand.p_kw * self._per_kw if 706 in device.downloads.wanted else inf
        self._note(cycle.values, "clamped", min(clamped[P], own_curve_w), clamped[Q])
        self._commanded_at, self._commanded_in_run_s = time.monotonic(), began_s + into_step_s
        p_w, q_var = device.command(*clamped)
        expected_var = clamped[Q] if device.downloads.wanted else q_var
        cycle.expected = Expectation(min(p_w, own_curve_w), expected_var, self._previous[Q], began_s)
        self._previous = clamped
        if self.mode != "dry_run":
            self._note(cycle.values, "written", p_w, q_var)
        return True

    def _clamp(self, demand: Demand, interval_s: float) -> tuple[float, float]:
        device, previous = self.device, self._previous
        p_w = inf if 706 in device.downloads.wanted else demand.p_kw * self._per_kw
        q_var = demand.q_kvar * self._per_kw
        if self._judge.absence in _UNAVAILABLE:
            # It comes back with no Q. The controller sees no sun there and asks for none, which could keep it asleep.
            p_w = max(p_w, min(previous[P], 2 * NEAR_ZERO * device.survey.ratings.w))
            q_var, previous = 0.0, (previous[P], 0.0)
        return intake.limits_for(device, self._plant).clamp(p_w, q_var, previous, interval_s, device.available_w)

    def _settle(self, demand: Demand) -> None:
        chosen_s, step_s = self.device.survey.profile.settle_s, self._timing.device_step_s
        settle_s = SETTLE_SHARE * step_s if chosen_s is None else chosen_s
        if isinstance(self._clock, RunClock):
            self._clock.move_to(demand.step * self._timing.step_s + settle_s)
        elif self.mode != "dry_run":
            # A time that the device asks for counts from the last write. The reads must still fit into the step.
            since = demand.began if chosen_s is None else time.monotonic()
            self._sleep_until(min(since + settle_s, demand.began + BUSY_SHARE * step_s - self._line_reading_s()))

    def _note(self, values: dict[str, Any], stage: str, p_w: float, q_var: float) -> None:
        values.update({f"p_{stage}_kw": p_w / self._per_kw, f"q_{stage}_kvar": q_var / self._per_kw})

    def _sleep_until(self, moment: float) -> None:
        self._session.stopped.wait(max(moment - time.monotonic(), 0))
