"""One device standing for one plant: scaling, the step's cycle, and what to report when the device fails."""

import logging
import threading
import time
from collections.abc import Mapping
from concurrent.futures import Future
from dataclasses import asdict, dataclass, field, replace
from math import ceil, inf, isnan, nan
from typing import Any

from hil.errors import BenchError, BenchRefusal, DeviceError, Disconnected, Rejected
from hil.readings import DeviceInfo, DeviceReading, Mode, PlantRating, Quality
from hil.rig import Rig
from hil.safety.limits import DeviceLimits
from hil.safety.timing import BUSY_SHARE, LONGEST_REVERT_S, SETTLE_SHARE
from hil.sunspec.device import Device
from hil.sunspec.measurement import DeviceMeasurement
from hil.threads import finished, in_background
from hil.transport.modbus import Session
from hil.transport.traffic import TrafficLog

log = logging.getLogger(__name__)

_LONGEST_BACKOFF_S = 10.0
_UNPACED_POLL_S = 1.0  # how often a dry run at full speed reads a real device
_JITTER = 0.995  # of the minimum interval, so that a step of exactly that length does not drift
_PATIENCE_SHARE = 0.05  # of a step: a longer wait for that interval would leave the device no time to settle
_REQUESTS_PER_STEP = 6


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
    values: dict[str, float] = field(default_factory=dict)
    clamped: tuple[float, float] | None = None  # kept, so that a second try does not ramp twice
    quality: Quality | None = None  # set last
    problem: str | None = None  # set when the step counts towards a fault


class Driver:
    device: Device
    _limits: DeviceLimits
    _w_per_plant_kw: float

    def __init__(
        self,
        settings: Mapping[str, Any],
        plant: PlantRating,
        rig: Rig,
        armed: bool,
        traffic: TrafficLog,
        stopped: threading.Event,
    ) -> None:
        self.name: str = settings["inverter"]
        self.label = f"{self.name} ({settings['address']}, unit {settings['unit']})"
        self.mode: Mode = "emulated" if settings["address"] == "emulated" else "armed" if armed else "dry_run"
        self.bad_steps = 0
        self.problem: str | None = None
        self._settings = settings
        self._plant = plant
        self._timing = rig.timing
        link, self._clock = rig.connect(settings, plant)
        self._session = Session(
            link,
            settings["unit"],
            name=self.name,
            timeout_s=settings["timeout_s"],
            traffic=traffic,
            armed=self.mode != "dry_run",
            stopped=stopped,
        )
        self._job: Future[None] = finished()
        self._cycle: _Cycle | None = None
        self._previous = (0.0, 0.0)  # where the ramps start
        self._commanded_at = -inf
        self._commanded_in_run_s = -inf  # the same moment, from the start of the run's first step
        self._held = (nan, nan, nan)  # P, Q and the step of the last good measurement
        self._failures = 0
        self._last_error = ""
        self._retry_step = 0

    def start(self) -> DeviceInfo:
        try:
            self.device = Device(self._session, self._settings, self._settings["revert_s"] or self._timing.revert_s)
        except DeviceError as error:
            raise BenchError(f"{self.label}: {error}") from error
        survey, plant = self.device.survey, self._plant
        obstacles = self.device.obstacles() + self._timing_obstacles()
        if self.mode != "emulated":
            obstacles = self.device.serial_obstacles() + obstacles
        if obstacles and self.mode != "dry_run":
            raise BenchRefusal("\n".join(f"{self.label} cannot be driven: {why}" for why in obstacles))

        self._w_per_plant_kw = per_kw = survey.ratings.w / plant.kw or 1e3
        s_max_va = plant.kva * plant.overload * per_kw
        limits = self.device.limits if survey.p else DeviceLimits(plant.kw * per_kw, -inf, inf, inf, inf, inf)
        self._limits = limits = replace(limits, s_max_va=min(limits.s_max_va, s_max_va))
        warnings = survey.warnings + [f"--arm would be refused: {why}" for why in obstacles]
        if survey.p and not survey.has_timers and self._settings["allow_no_revert_timer"]:
            warnings.append("it has no revert timer, so it keeps its last setpoint if this program dies")
        return DeviceInfo(
            inverter=self.name,
            mode=self.mode,
            address=self._session.link.address,
            unit=self._session.unit,
            identity=survey.identity,
            ratings=asdict(survey.ratings),
            profile=survey.profile.name,
            control=survey.method,
            scale=1e3 / per_kw,
            p_max_kw=limits.p_max_w / per_kw,
            q_min_kvar=max(limits.q_min_var, -limits.s_max_va) / per_kw,
            q_max_kvar=min(limits.q_max_var, limits.s_max_va) / per_kw,
            s_max_kva=limits.s_max_va / per_kw,
            revert_s=self.device.revert_s if survey.has_timers else None,
            warnings=warnings,
        )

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
            self.bad_steps = self.bad_steps + 1 if problem else 0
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
        )

    def release(self, deadline: float) -> str | None:
        self._job.exception()  # the stop ends it after the request that is in flight
        return self.device.release(deadline)

    def _timing_obstacles(self) -> list[str]:
        profile, step_s = self.device.survey.profile, self._timing.device_step_s
        busy_s = (profile.settle_s or 0.0) + _REQUESTS_PER_STEP * profile.request_gap_s
        shortest_s = max(profile.min_interval_s, round(busy_s / BUSY_SHARE, 6))
        found = []
        if step_s < shortest_s:
            found.append(
                f"a step lasts {step_s:g} s, and the {profile.name} profile needs {shortest_s:.3g} s; "
                "raise time.step_s or lower time.speed"
            )
        if self.device.survey.has_timers and self.device.revert_s < round(3 * step_s, 6):
            found.append(f"revert_s must last at least three steps, which is {ceil(3 * step_s)} s")
        if self.device.survey.has_timers and self.device.revert_s > LONGEST_REVERT_S:
            found.append(f"its revert timer would need {self.device.revert_s} s; shorten the step or the watchdog")
        return found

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

    def _command_and_measure(self, cycle: _Cycle) -> tuple[Quality, str | None]:
        q_before_var = self._previous[1]
        rejection, skipped = None, self._must_skip(cycle)
        try:
            if skipped:
                self._session.traffic.record(self.name, "skipped", late_s=round(cycle.demand.late_s, 4))
                if self.device.needs_arming:
                    self.device.resurvey()  # or the measurement could be another device's
            elif not self._command(cycle):
                return Quality.LATE, "its command was out of date before it could be written"
        except Rejected as error:
            self.device.needs_arming, rejection = True, str(error)
        if not skipped:
            self._settle(cycle.demand)
        measurement = self.device.measure()
        self._note(cycle, "measured", measurement.p_w, measurement.q_var)
        cycle.values["v_measured_v"] = measurement.v_v
        if measurement.problem is None and self.mode != "dry_run":
            self._held = (cycle.values["p_measured_kw"], cycle.values["q_measured_kvar"], cycle.demand.step)
        p_shown_w, q_shown_var, timer_problem = self.device.read_back()
        self._note(cycle, "readback", p_shown_w, q_shown_var)

        if self.mode == "dry_run":
            return Quality.DRY_RUN, None
        if measurement.problem:
            return Quality.BAD_MEASUREMENT, measurement.problem
        if skipped:
            return Quality.SKIPPED, None
        if rejection or timer_problem:
            return Quality.WRITE_REJECTED, rejection or timer_problem
        return self._judge(cycle, measurement, q_before_var)

    def _ready_at(self) -> float:
        return self._commanded_at + _JITTER * self.device.survey.profile.min_interval_s

    def _must_skip(self, cycle: _Cycle) -> bool:
        """Steps follow each other closely while a run catches up after an overrun."""
        too_soon = self._ready_at() > cycle.demand.began + _PATIENCE_SHARE * self._timing.device_step_s
        is_second_try = cycle.clamped is not None
        return cycle.demand.stale or (too_soon and self._clock is None and not is_second_try)

    def _command(self, cycle: _Cycle) -> bool:
        device, demand, per_kw = self.device, cycle.demand, self._w_per_plant_kw
        if device.needs_arming:
            device.arm()
            found = device.survey.measurement
            if found and not found.problem:
                self._previous = (found.p_w, found.q_var)
        if self._clock is None:
            self._sleep_until(self._ready_at())
        into_step_s = time.monotonic() - demand.began + demand.late_s
        if into_step_s > (self._timing.wall_step_s or inf):
            return False
        in_run_s = demand.step * self._timing.device_step_s + into_step_s
        elapsed_s = min(max(in_run_s - self._commanded_in_run_s, 0), self._timing.device_step_s)
        # Emulators ramp in simulated time, so that their results do not depend on the speed of the run.
        interval_s = self._timing.step_s if self.mode == "emulated" else elapsed_s
        cycle.clamped = clamped = cycle.clamped or self._limits.clamp(
            demand.p_kw * per_kw, demand.q_kvar * per_kw, self._previous, interval_s, demand.available_kw * per_kw
        )
        self._note(cycle, "clamped", *clamped)
        self._commanded_at, self._commanded_in_run_s = time.monotonic(), in_run_s
        written = device.command(*clamped)
        self._previous = clamped
        if self.mode != "dry_run":
            self._note(cycle, "written", *written)
        return True

    def _settle(self, demand: Demand) -> None:
        chosen_s = self.device.survey.profile.settle_s
        settle_s = SETTLE_SHARE * self._timing.device_step_s if chosen_s is None else chosen_s
        if self._clock:
            self._clock.now_s = demand.step * self._timing.step_s + settle_s
        elif self.mode != "dry_run":
            # A time that the device asks for counts from the last write, as far as the step allows.
            since = demand.began if chosen_s is None else time.monotonic()
            self._sleep_until(min(since + settle_s, demand.began + BUSY_SHARE * self._timing.device_step_s))

    def _judge(self, cycle: _Cycle, measurement: DeviceMeasurement, q_before_var: float) -> tuple[Quality, str | None]:
        """Commands are confirmed by measurement; the read-back is only recorded."""
        tolerance = self.device.survey.ratings.w * self._settings["tolerance_pct"] / 100
        p_w, q_var = (cycle.values[key] * self._w_per_plant_kw for key in ("p_written_kw", "q_written_kvar"))
        q_var = 0.0 if isnan(q_var) else q_var
        if max(abs(measurement.p_w - p_w), abs(measurement.q_var - q_var)) <= tolerance:
            return Quality.GOOD, None
        opposed = q_var * measurement.q_var < 0 and min(abs(q_var), abs(measurement.q_var)) > tolerance
        if opposed and q_var * q_before_var >= 0:  # just after a change of sign, a lag looks the same
            return Quality.TRACKING_ERROR, "its Q has the opposite sign to the command; run `hil commission`"
        return Quality.TRACKING_ERROR, None

    def _note(self, cycle: _Cycle, stage: str, p_w: float, q_var: float) -> None:
        per_kw = self._w_per_plant_kw
        cycle.values.update({f"p_{stage}_kw": p_w / per_kw, f"q_{stage}_kvar": q_var / per_kw})

    def _sleep_until(self, moment: float) -> None:
        self._session.stopped.wait(max(moment - time.monotonic(), 0))
