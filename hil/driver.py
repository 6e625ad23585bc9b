"""One device standing for one plant: its work in the background, and what to report when the device fails."""

import logging
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from math import ceil
from typing import Any

from hil import intake
from hil.errors import BenchError, BenchRefusal, CurveNotTaken, DeviceError, Disconnected
from hil.readings import DeviceInfo, DeviceReading, Mode, PlantRating, Quality
from hil.rig import Rig
from hil.safety.records import Records
from hil.stepper import UNAVAILABLE, Cycle, Demand, Stepper
from hil.sunspec.device import Device
from hil.sunspec.release import release
from hil.threads import finished, in_background

log = logging.getLogger(__name__)

_LONGEST_BACKOFF_S = 10.0


class Driver:
    device: Device
    stepper: Stepper

    def __init__(self, settings: Mapping[str, Any], plant: PlantRating, rig: Rig, records: Records) -> None:
        self.name: str = settings["inverter"]
        self.label = f"{self.name} ({settings['address']}, unit {settings['unit']})"
        self.mode: Mode = "emulated" if settings["address"] == "emulated" else "armed" if rig.armed else "dry_run"
        self.bad_steps = 0
        self.problem: str | None = None
        self.obstacles: list[str] = []
        self._plant, self._timing = plant, rig.timing
        self._settings, self._clock = rig.place(settings, plant)
        self._records = None if self.mode == "emulated" else records
        self._session = rig.session(self._settings, self.name, armed=self.mode != "dry_run")
        self._meter = rig.meter(self._settings, self.name)
        self._has_pv_simulator = self.name in rig.sun_followers
        self._job: Future[None] = finished()
        self._cycle: Cycle | None = None
        self._failures = 0
        self._last_error = ""
        self._retry_step = 0

    def start(self) -> None:
        revert_s = self._settings["revert_s"] or self._timing.revert_s
        try:
            device = Device(self._session, self._settings, revert_s, self._clock, self._records, self._meter)
            self.device, self.stepper = device, Stepper(device, self._plant, self._timing, self.mode, self.label)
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

    def in_turn(self, stage: Callable[[Stepper], None]) -> Future[None]:
        """A stage of arming. A device that fails in it is left to the first step, like any that fails later."""

        def attempt() -> None:
            try:
                stage(self.stepper)
            except CurveNotTaken as error:
                raise BenchError(f"{self.label}: {error}") from error
            except DeviceError as error:
                self._last_error = str(error)

        self._job = finished() if self._last_error else in_background(attempt)
        return self._job

    def begin(self, demand: Demand) -> Future[None]:
        """Start the step's work, unless the device is still busy with an earlier step or is being left in peace."""
        self._cycle = cycle = Cycle(demand)
        if not self._job.done():
            return finished()
        self._job.result()
        if self._failures and demand.step < self._retry_step:
            return finished()
        if self.mode == "dry_run" and not self.stepper.is_poll_due:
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
            waited = self.stepper.judge.steps_over_ceiling if quality is Quality.OVER_CEILING else 0
            self.bad_steps = max(self.bad_steps + 1, waited) if problem else 0
        if problem and not self.problem:
            log.warning("%s at step %d: %s", self.label, demand.step, problem)
        self.problem = problem
        p_kw, q_kvar, measured_step = self.stepper.held
        return DeviceReading(
            p_requested_kw=demand.p_kw,
            q_requested_kvar=demand.q_kvar,
            **self._cycle.values.copy(),
            age_s=(demand.step - measured_step) * self._timing.step_s,
            writes=self._session.writes,
            quality=quality,
            p_kw=p_kw,
            q_kvar=q_kvar,
            tripped_kw=demand.available_kw if self.stepper.judge.absence in UNAVAILABLE else 0.0,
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

    def _run(self, cycle: Cycle) -> None:
        busy_before_s = self._session.busy_s
        try:
            try:
                quality, problem = self.stepper.step(cycle)
            except Disconnected:  # devices close idle connections; one more try costs nothing
                self.device.needs_arming = True
                quality, problem = self.stepper.step(cycle)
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
