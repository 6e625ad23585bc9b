"""One device standing for one plant: its work in the background, and what to report when the device fails."""

import logging
from collections.abc import Callable, Mapping
from math import ceil
from typing import Any

from hil.errors import BenchError, BenchRefusal, CurveNotTaken, DeviceError, Disconnected
from hil.readings import DeviceInfo, DeviceReading, Mode, PlantRating, Quality
from hil.run import admission
from hil.run.step import UNAVAILABLE, Cycle, Demand, DeviceStep
from hil.run.wiring import RunWiring
from hil.safety import waits
from hil.safety.order import Releasable
from hil.safety.records import Records
from hil.safety.waits import Job
from hil.sunspec.device import Device
from hil.sunspec.measurement import DeviceMeasurement
from hil.sunspec.release import releasable, release

log = logging.getLogger(__name__)

_LONGEST_BACKOFF_S = 10.0


class DeviceWorker:
    device: Device
    step: DeviceStep

    def __init__(self, settings: Mapping[str, Any], plant: PlantRating, wiring: RunWiring, records: Records) -> None:
        self.name: str = settings["inverter"]
        self.label = f"{self.name} ({settings['address']}, unit {settings['unit']})"
        self.mode: Mode = "emulated" if settings["address"] == "emulated" else "armed" if wiring.armed else "dry_run"
        self.bad_steps = 0
        self.problem: str | None = None
        self.obstacles: list[str] = []
        self._plant, self._timing = plant, wiring.timing
        self._settings, self._clock = wiring.place(settings, plant)
        if plant.volt_var is None:  # no curve of ours replaces the device's own, which would then fight the setpoints
            self._settings = {**self._settings, "curves": "bridge"}
        self._records = None if self.mode == "emulated" else records
        self._session = wiring.session(self._settings, self.name, armed=self.mode != "dry_run")
        self._meter = wiring.meter(self._settings, self.name)
        self._job: Job[None] | None = None
        self._cycle: Cycle | None = None
        self._failures = 0
        self._last_error = ""
        self._retry_step = 0

    def start(self) -> None:
        revert_s = self._settings["revert_s"] or self._timing.revert_s
        try:
            device = Device(self._session, self._settings, revert_s, self._clock, self._records, self._meter)
            self.device, self.step = device, DeviceStep(device, self._plant, self._timing, self.mode, self.label)
            self.obstacles += device.serial_obstacles() if self.mode != "emulated" else []
        except DeviceError as error:
            raise BenchError(f"{self.label}: {error}") from error

    def claim(self) -> None:
        """Take the device's lock, and refuse it if it must not be driven."""
        device = self.device
        try:
            if self.mode == "armed" and not self.obstacles:
                device.custody.lock()
            self.obstacles += admission.curve_obstacles(device, self._plant) + device.obstacles()
            self.obstacles += admission.timing_obstacles(device, self._timing) + admission.meter_obstacles(device)
        except BenchRefusal as error:
            self.obstacles.append(str(error))
        except DeviceError as error:
            raise BenchError(f"{self.label}: {error}") from error
        if self.obstacles and self.mode != "dry_run":
            raise BenchRefusal("\n".join(f"{self.label} cannot be driven: {why}" for why in self.obstacles))

    def info(self) -> DeviceInfo:
        return admission.describe(self.device, self._plant, self.mode, self._timing, self.obstacles)

    def in_turn(self, stage: Callable[[DeviceStep], None]) -> Job[None] | None:
        """A stage of arming. A device that fails in it is left to the first step, like any that fails later."""

        def attempt() -> None:
            try:
                stage(self.step)
            except CurveNotTaken as error:
                raise BenchError(f"{self.label}: {error}") from error
            except DeviceError as error:
                self._last_error = str(error)

        self._job = None if self._last_error else Job(attempt)
        return self._job

    def begin(self, demand: Demand) -> Job[None] | None:
        """Start the step's work, unless the device is still busy with an earlier step or is being left in peace."""
        self._cycle = cycle = Cycle(demand)
        if waits.is_busy(self._job):
            return None
        self._raise_what_the_job_did()
        if self._failures and demand.step < self._retry_step:
            return None
        if self.mode == "dry_run" and not self.step.is_poll_due:
            cycle.quality = Quality.DRY_RUN
            return None
        self._job = Job(self._run, cycle)
        return self._job

    def finish(self) -> DeviceReading:
        """The step as it stands now."""
        assert self._cycle is not None
        self._raise_what_the_job_did()
        demand, quality, problem = self._cycle.demand, self._cycle.quality, self._cycle.problem
        if quality is None and self._failures:
            quality, problem = Quality.LOST, self._last_error
        elif quality is None:
            quality, problem = Quality.LATE, "it did not answer within the step"
        if self.mode != "dry_run" and quality is not Quality.SKIPPED:  # a skipped step neither is a fault nor ends one
            waited = self.step.quality.ceiling.steps_over if quality is Quality.OVER_CEILING else 0
            self.bad_steps = max(self.bad_steps + 1, waited) if problem else 0
        if problem and not self.problem:
            log.warning("%s at step %d: %s", self.label, demand.step, problem)
        self.problem = problem
        p_kw, q_kvar, measured_step = self.step.held
        return DeviceReading(
            p_requested_kw=demand.p_kw,
            q_requested_kvar=demand.q_kvar,
            **self._cycle.values.copy(),
            age_s=(demand.step - measured_step) * self._timing.step_s,
            writes=self._session.writes,
            quality=quality,
            p_kw=p_kw,
            q_kvar=q_kvar,
            tripped_kw=demand.available_kw if self.step.quality.absence in UNAVAILABLE else 0.0,
        )

    @property
    def measured(self) -> DeviceMeasurement | None:
        """By the device itself, in this step."""
        return self._cycle.measured if self._cycle else None

    def releasable(self) -> Releasable | None:
        """None for a device that was never reached."""
        return releasable(self.device, self.label, self._release) if hasattr(self, "device") else None

    def _raise_what_the_job_did(self) -> None:
        if self._job and self._job.error:
            raise self._job.error

    def _release(self) -> str | None:
        waits.wait_for([self._job], 2 * self._session.longest_request_s)  # the stop ends it after the request in flight
        try:
            return release(self.device)
        finally:
            self.device.custody.unlock()

    def _run(self, cycle: Cycle) -> None:
        busy_before_s = self._session.busy_s
        try:
            try:
                quality, problem = self.step.run(cycle)
            except Disconnected:  # devices close idle connections; one more try costs nothing
                self.device.needs_arming = True
                quality, problem = self.step.run(cycle)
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
