"""All the devices and instruments of a run, behind four calls: start, arm, exchange and release."""

import logging
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from math import inf, isfinite, nan
from pathlib import Path
from typing import Any, Self

from hil.clock import Clock
from hil.errors import BenchError, BenchRefusal
from hil.readings import DeviceInfo, DeviceReading, PlantRating, Quality, StepCommand
from hil.run.instrument import Instrument
from hil.run.step import Demand, DeviceStep
from hil.run.wiring import RunWiring
from hil.run.worker import DeviceWorker
from hil.safety import waits
from hil.safety.order import Release
from hil.safety.records import InstrumentRecord, Records
from hil.safety.timing import DEADLINE_SHARE, LONGEST_WAIT_S, Timing
from hil.safety.voltage import blind_spot
from hil.safety.waits import Job
from hil.transport.traffic import TRAFFIC_LOG, TrafficLog

__all__ = ["Bench", "BenchError", "BenchRefusal", "DeviceInfo", "DeviceReading", "PlantRating", "StepCommand"]

log = logging.getLogger(__name__)

_SOUND = (Quality.GOOD, Quality.TRACKING_ERROR)


class Bench:
    """Drives the devices in ``settings``, which is the scenario's ``hil`` section as a dictionary.

    ``wall_step_s`` is None for an unpaced run, whose emulators follow simulated time. Nothing is written before
    ``arm``. ``on_watchdog`` is told the reason, in another thread, once the watchdog has begun a release.
    As a context manager, a bench releases and closes on the way out.
    """

    def __init__(
        self,
        settings: Mapping[str, Any],
        plants: Mapping[str, PlantRating],
        *,
        armed: bool,
        step_s: float,
        wall_step_s: float | None,
        log_dir: Path,
        records: Records,
        on_watchdog: Callable[[str], None] = lambda _: None,
        clock: Clock | None = None,
    ) -> None:
        self.stop_reason: str | None = None  # set when the bench has released itself: the watchdog, or a fault
        self._settings = settings
        self._plants = plants
        self._armed = armed
        self._on_watchdog = on_watchdog
        self._timing = Timing(step_s, wall_step_s, settings["watchdog_s"])
        self._traffic = TrafficLog(log_dir / TRAFFIC_LOG)
        self._records = records
        self.wiring = RunWiring(settings, armed, self._traffic, self._timing, clock)
        self._workers: list[DeviceWorker] = []
        self._instruments: list[Instrument] = []
        self._last_step: int | None = None
        self._fed_at = 0.0
        self._watchdog_reason = ""
        self._stopped = self.wiring.stopped
        self._release_lock = threading.RLock()
        self._release: Release | None = None
        self._unreleased: list[str] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def start(self) -> list[DeviceInfo]:
        """Identify and check everything, writing nothing."""
        try:
            self._check_settings()
            self._traffic.open()
            self._workers = [
                DeviceWorker(device, self._plants[device["inverter"]], self.wiring, self._records)
                for device in self._settings["devices"]
            ]
            devices = {device["inverter"]: device for device in self._settings["devices"]}
            for channel in self._settings["instruments"]:
                record = InstrumentRecord.of(channel, devices[channel["inverter"]], self._records.writer)
                self._instruments.append(Instrument(record, self.wiring.scpi_lines[channel["address"]], self._records))
            parts: list[DeviceWorker | Instrument] = [*self._workers, *self._instruments]
            _finish_together([Job(part.start) for part in parts])
            _find_twins(self._workers)
            _finish_together([Job(worker.claim) for worker in self._workers])
        except BaseException:
            self.close()
            raise
        self._traffic.record("bench", "start", armed=self._armed)
        return self._infos()

    def arm(self, step: int, on_wait: Callable[[], None] = lambda: None) -> list[DeviceInfo]:
        """Write the timers, modes and curves, and tell how the devices hold them.

        Call it just before the first step: on a slow line it takes longer than a step, but a timer may run from now.
        """
        self._raise_if_stopped()
        self._traffic.step = step
        self.wiring.begin_step(step, {})
        for stage in (partial(DeviceStep.check, step=step), DeviceStep.arm):
            with waits.signals_deferred():
                jobs = [worker.in_turn(stage) for worker in self._workers]
            waits.wait_for(jobs, LONGEST_WAIT_S, on_wait)
            self._raise_if_stopped()
            _raise_together(jobs)
        with waits.signals_deferred(), self._release_lock:
            self._raise_if_stopped()
            for instrument in self._instruments:
                instrument.arm()
        return self._infos()

    def exchange(self, command: StepCommand) -> list[DeviceReading]:
        """Clamp, write, settle and measure. Call it at the wall-clock start of each step, or say how late it is.

        A command that comes after its step has ended is not sent and does not feed the watchdog. One that only
        stands is sent, and does not feed it either.
        """
        began = waits.now()
        self._raise_if_stopped()
        demands = self._demands(command, began)
        if self._last_step is None or not (command.stands or self._is_stale(command)):
            self._fed_at = began
        if self._last_step is None and self._timing.watchdog_s is not None:
            Job(self._watch, self._timing.watchdog_s)
        self._last_step = self._traffic.step = command.step
        voltages = {name: demand.phases_pu or (demand.v_pu,) for name, demand in demands.items()}
        self.wiring.begin_step(command.step, voltages)

        with waits.signals_deferred():
            jobs = [instrument.begin(self._level(instrument, demands)) for instrument in self._instruments]
            jobs += [worker.begin(demands[worker.name]) for worker in self._workers]
        wall_step_s = self._timing.wall_step_s
        waits.wait_for(jobs, began + DEADLINE_SHARE * wall_step_s - waits.now() if wall_step_s else LONGEST_WAIT_S)
        self._raise_if_stopped()

        readings = [self._with_instruments(worker, worker.finish()) for worker in self._workers]
        self._stop_on_fault()
        return readings

    def release(self, on_wait: Callable[[], None] = lambda: None) -> list[str]:
        """Release all that was written to, and return a message for each failure.

        It may be called from any thread and any number of times. It lasts while a device is making headway, up
        to a limit, and calls ``on_wait`` a few times a second meanwhile.
        """
        with waits.signals_deferred():
            failures = self._begin_release().failures(on_wait)
        with waits.signals_deferred(), self._release_lock:
            if self._unreleased is None:
                self._unreleased = failures
                self._traffic.record("bench", "released", failures=self._unreleased)
                self.wiring.disconnect()
            return list(self._unreleased)

    def close(self) -> None:
        """Release, then stop the emulators and close the log."""
        self.release()
        self.wiring.close()
        self._traffic.close()

    @property
    def has_timed_out(self) -> bool:
        """Whether it was the watchdog that released the devices."""
        return self.stop_reason == self._watchdog_reason

    def _infos(self) -> list[DeviceInfo]:
        infos = [worker.info() for worker in self._workers]
        for worker, info in zip(self._workers, infos, strict=True):
            found = worker.device.survey.measurement
            for instrument in self._instruments_of(worker):
                if instrument.quantity == "voltage" and found and (text := blind_spot(instrument.settings, found)):
                    info.warnings.append(text)
                if instrument.line.has_error_queue is False:
                    info.warnings.append(f"its {instrument.quantity} instrument has no error queue to confirm by")
        return infos

    def _instruments_of(self, worker: DeviceWorker) -> list[Instrument]:
        return [instrument for instrument in self._instruments if instrument.inverter == worker.name]

    def _with_instruments(self, worker: DeviceWorker, reading: DeviceReading) -> DeviceReading:
        """The reading, marked if an instrument failed the device. Any other fault of the step comes first."""
        instruments = self._instruments_of(worker)
        were_sent = [instrument.finish() for instrument in instruments]
        were_followed = [instrument.is_followed(worker.measured) for instrument in instruments]
        if all(were_sent + were_followed) or reading.quality not in _SOUND:
            return reading
        return replace(reading, quality=Quality.VOLTAGE_MISMATCH if all(were_sent) else Quality.INSTRUMENT_FAULT)

    def _check_settings(self) -> None:
        devices = self._settings["devices"]
        for device in devices:
            plant = self._plants.get(device["inverter"])
            if plant is None or not plant.kw > 0:
                raise BenchRefusal(f"hil.devices names {device['inverter']!r}, which is not an inverter with a rating")
        real = self._settings["instruments"] or any(device["address"] != "emulated" for device in devices)
        wall_step_s, watchdog_s = self._timing.wall_step_s, self._timing.watchdog_s
        if self._armed and real and wall_step_s is None:
            raise BenchRefusal("Real devices need a run that is paced to the wall clock; set time.speed to 1")
        if wall_step_s and watchdog_s and watchdog_s < round(1.5 * wall_step_s, 6):
            raise BenchRefusal(
                f"hil.watchdog_s is {watchdog_s:g} s, so it could fire between two steps; "
                f"make it at least {1.5 * wall_step_s:g} s"
            )

    def _is_stale(self, command: StepCommand) -> bool:
        return command.late_s >= (self._timing.wall_step_s or inf)

    def _demands(self, command: StepCommand, began: float) -> dict[str, Demand]:
        """A refused command reaches no device and does not feed the watchdog."""
        if self._last_step is not None and command.step <= self._last_step:
            raise BenchError(f"Refused a stale command: step {command.step} came after step {self._last_step}")
        columns = (command.p_set_kw, command.q_set_kvar, command.available_kw, command.v_pu)
        if any(len(column) != len(self._workers) for column in columns):
            raise BenchError(f"Refused step {command.step}: the bench has {len(self._workers)} started devices")
        demands, stale = {}, self._is_stale(command)
        phases = command.phases_pu if len(command.phases_pu) else [()] * len(self._workers)
        for worker, phases_pu, *row in zip(self._workers, phases, *columns, strict=True):
            p_kw, q_kvar, available_kw, v_pu = map(float, row)
            if not all(map(isfinite, (p_kw, q_kvar, available_kw))):
                raise BenchError(
                    f"Refused step {command.step}: the command for {worker.name} is not finite "
                    f"(P {p_kw} kW, Q {q_kvar} kvar, available {available_kw} kW)"
                )
            demands[worker.name] = Demand(
                command.step, began, command.late_s, stale, p_kw, q_kvar, available_kw, v_pu, tuple(phases_pu)
            )
        return demands

    def _level(self, instrument: Instrument, demands: Mapping[str, Demand]) -> Sequence[float]:
        demand = demands[instrument.inverter]
        if demand.stale:
            return [nan]
        if instrument.quantity == "sun":
            return [demand.available_kw / self._plants[instrument.inverter].kw]
        return (demand.phases_pu or [demand.v_pu] * 3) if instrument.is_per_phase else [demand.v_pu]

    def _stop_on_fault(self) -> None:
        if self._settings["on_fault"] != "stop":
            return
        parts: list[DeviceWorker | Instrument] = [*self._workers, *self._instruments]
        carry_on = "To mark such steps and carry on, set hil.on_fault to continue"
        for worker in self._workers:
            if worker.step.intrusion:
                self._begin_release(f"{worker.name} has another writer: {worker.step.intrusion}. {carry_on}")
                self._raise_if_stopped()
        for part in parts:
            if part.bad_steps >= self._settings["fault_steps"]:
                self._begin_release(
                    f"{part.name} failed in {part.bad_steps} steps in a row: {part.problem}. {carry_on}"
                )
                self._raise_if_stopped()

    def _watch(self, watchdog_s: float) -> None:
        while (left_s := self._fed_at + watchdog_s - waits.now()) > 0:
            if self._stopped.wait(left_s):
                return
        reason = f"The watchdog released the devices, because no setpoint came in time for {watchdog_s:g} s"
        self._watchdog_reason = reason
        self._begin_release(reason)
        if self.has_timed_out:
            self._on_watchdog(reason)

    def _begin_release(self, reason: str | None = None) -> Release:
        with waits.signals_deferred(), self._release_lock:
            if self._release:
                return self._release
            self.stop_reason = reason
            self._stopped.set()  # from here on the write gates pass nothing but safe values
            devices = [device for worker in self._workers if (device := worker.releasable())]
            self._release = Release(devices, [instrument.releasable() for instrument in self._instruments])
            if reason:
                log.error("%s", reason)
                self._traffic.record("bench", "stop", reason=reason)
            return self._release

    def _raise_if_stopped(self) -> None:
        if self._stopped.is_set():
            raise BenchError(self.stop_reason or "The devices have been released and take no more setpoints")


def _finish_together(jobs: list[Job[None]]) -> None:
    with waits.signals_deferred():  # or a lock could be taken after the release had given it back
        waits.wait_for(jobs, LONGEST_WAIT_S)
    _raise_together(jobs)


def _raise_together(jobs: Sequence[Job[None] | None]) -> None:
    errors = []
    for job in filter(None, jobs):
        try:
            job.result()
        except BenchError as error:
            errors.append(error)
    if errors:
        kind = BenchRefusal if any(isinstance(error, BenchRefusal) for error in errors) else BenchError
        raise kind("\n".join(map(str, errors)))


def _find_twins(workers: list[DeviceWorker]) -> None:
    first: dict[str, DeviceWorker] = {}
    for worker in workers:
        serial = worker.device.identity["serial"]
        if worker.mode != "emulated" and serial and (twin := first.setdefault(serial, worker)) is not worker:
            worker.obstacles.append(f"{twin.label} has the same serial, {serial!r}, so both may be one device")
