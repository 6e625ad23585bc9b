"""All the devices and instruments of a run, behind four calls: start, arm, exchange and release."""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from dataclasses import replace
from math import inf, isfinite, nan
from pathlib import Path
from typing import Any, Self

from hil.clock import Clock
from hil.driver import Driver
from hil.errors import BenchError, BenchRefusal
from hil.readings import DeviceInfo, DeviceReading, PlantRating, Quality, StepCommand
from hil.rig import Rig
from hil.safety.records import Records
from hil.safety.timing import DEADLINE_SHARE, POLL_S, Timing
from hil.stepper import Demand, Stepper
from hil.threads import in_background
from hil.transport.instruments import Instrument
from hil.transport.traffic import TRAFFIC_LOG, TrafficLog

__all__ = ["Bench", "BenchError", "BenchRefusal", "DeviceInfo", "DeviceReading", "PlantRating", "StepCommand"]

log = logging.getLogger(__name__)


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
        self.rig = Rig(settings, armed, self._traffic, self._timing, clock)
        self._drivers: list[Driver] = []
        self._instruments: list[Instrument] = []
        self._last_step: int | None = None
        self._fed_at = 0.0
        self._stopped = self.rig.stopped
        self._release_lock = threading.RLock()
        self._releases: dict[Future[str | None], str] = {}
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
            self._drivers = [
                Driver(device, self._plants[device["inverter"]], self.rig, self._records)
                for device in self._settings["devices"]
            ]
            self._instruments = [
                Instrument(channel, self.rig.scpi_lines[channel["address"]])
                for channel in self._settings["instruments"]
            ]
            parts: list[Driver | Instrument] = [*self._drivers, *self._instruments]
            _raise_together([in_background(part.start) for part in parts])
            _find_twins(self._drivers)
            _raise_together([in_background(driver.claim) for driver in self._drivers])
        except BaseException:
            self.close()
            raise
        self._traffic.record("bench", "start", armed=self._armed)
        return [driver.info() for driver in self._drivers]

    def arm(self, step: int, on_wait: Callable[[], None] = lambda: None) -> list[DeviceInfo]:
        """Write the timers, modes and curves, and tell how the devices hold them.

        Call it just before the first step: on a slow line it takes longer than a step, but a timer may run from now.
        """
        self._raise_if_stopped()
        self._traffic.step = step
        self.rig.begin_step(step, {})
        for stage in (Stepper.check, Stepper.arm):
            jobs = [driver.in_turn(stage) for driver in self._drivers]
            while wait(jobs, POLL_S).not_done:
                on_wait()
            self._raise_if_stopped()
            _raise_together(jobs)
        return [driver.info() for driver in self._drivers]

    def exchange(self, command: StepCommand) -> list[DeviceReading]:
        """Clamp, write, settle and measure. Call it at the wall-clock start of each step, or say how late it is.

        A command that comes after its step has ended is not sent and does not feed the watchdog. One that only
        stands is sent, and does not feed it either.
        """
        began = time.monotonic()
        self._raise_if_stopped()
        demands = self._demands(command, began)
        if self._last_step is None or not (command.stands or self._is_stale(command)):
            self._fed_at = began
        if self._last_step is None and self._timing.watchdog_s is not None:
            in_background(self._watch, self._timing.watchdog_s)
        self._last_step = self._traffic.step = command.step
        self.rig.begin_step(command.step, {name: demand.v_pu for name, demand in demands.items()})

        jobs = [instrument.begin(self._level(instrument, demands)) for instrument in self._instruments]
        jobs += [driver.begin(demands[driver.name]) for driver in self._drivers]
        wall_step_s = self._timing.wall_step_s
        wait(jobs, None if wall_step_s is None else max(began + DEADLINE_SHARE * wall_step_s - time.monotonic(), 0))
        self._raise_if_stopped()

        readings = [driver.finish() for driver in self._drivers]
        missed = {instrument.inverter for instrument in self._instruments if not instrument.finish()}
        self._stop_on_fault()
        return [
            replace(reading, quality=Quality.INSTRUMENT_FAULT)
            if driver.name in missed and reading.quality <= Quality.TRACKING_ERROR
            else reading
            for driver, reading in zip(self._drivers, readings, strict=True)
        ]

    def release(self, on_wait: Callable[[], None] = lambda: None) -> list[str]:
        """Release all that was written to, and return a message for each failure.

        It may be called from any thread and any number of times. It lasts for as long as a device is making headway,
        and calls ``on_wait`` a few times a second meanwhile.
        """
        self._begin_release()
        while wait(self._releases, POLL_S).not_done:
            on_wait()
        with self._release_lock:
            if self._unreleased is None:
                problems = {name: _release_problem(job) for job, name in self._releases.items()}
                self._unreleased = [f"{name} was not released: {why}" for name, why in problems.items() if why]
                self._traffic.record("bench", "released", failures=self._unreleased)
                self.rig.disconnect()
            return list(self._unreleased)

    def close(self) -> None:
        """Release, then stop the emulators and close the log."""
        self.release()
        self.rig.close()
        self._traffic.close()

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
        if any(len(column) != len(self._drivers) for column in columns):
            raise BenchError(f"Refused step {command.step}: the bench has {len(self._drivers)} started devices")
        demands, stale = {}, self._is_stale(command)
        for driver, *row in zip(self._drivers, *columns, strict=True):
            p_kw, q_kvar, available_kw, v_pu = map(float, row)
            if not all(map(isfinite, (p_kw, q_kvar, available_kw))):
                raise BenchError(
                    f"Refused step {command.step}: the command for {driver.name} is not finite "
                    f"(P {p_kw} kW, Q {q_kvar} kvar, available {available_kw} kW)"
                )
            demands[driver.name] = Demand(command.step, began, command.late_s, stale, p_kw, q_kvar, available_kw, v_pu)
        return demands

    def _level(self, instrument: Instrument, demands: Mapping[str, Demand]) -> float:
        demand = demands[instrument.inverter]
        if demand.stale:
            return nan
        if instrument.quantity == "voltage":
            return demand.v_pu
        return demand.available_kw / self._plants[instrument.inverter].kw

    def _stop_on_fault(self) -> None:
        if self._settings["on_fault"] != "stop":
            return
        parts: list[Driver | Instrument] = [*self._drivers, *self._instruments]
        carry_on = "To mark such steps and carry on, set hil.on_fault to continue"
        for driver in self._drivers:
            if driver.stepper.intrusion:
                self._begin_release(f"{driver.name} has another writer: {driver.stepper.intrusion}. {carry_on}")
                self._raise_if_stopped()
        for part in parts:
            if part.bad_steps >= self._settings["fault_steps"]:
                self._begin_release(
                    f"{part.name} failed in {part.bad_steps} steps in a row: {part.problem}. {carry_on}"
                )
                self._raise_if_stopped()

    def _watch(self, watchdog_s: float) -> None:
        while (left_s := self._fed_at + watchdog_s - time.monotonic()) > 0:
            if self._stopped.wait(left_s):
                return
        reason = f"The watchdog released the devices, because no setpoint came in time for {watchdog_s:g} s"
        self._begin_release(reason)
        if self.stop_reason == reason:
            self._on_watchdog(reason)

    def _begin_release(self, reason: str | None = None) -> None:
        with self._release_lock:
            if self._stopped.is_set():
                return
            self.stop_reason = reason
            self._stopped.set()  # from here on the write gates pass nothing but safe values
            parts: list[Driver | Instrument] = [*self._drivers, *self._instruments]
            self._releases = {in_background(part.release): part.label for part in parts}
        if reason:
            log.error("%s", reason)
            self._traffic.record("bench", "stop", reason=reason)

    def _raise_if_stopped(self) -> None:
        if self._stopped.is_set():
            raise BenchError(self.stop_reason or "The devices have been released and take no more setpoints")


def _raise_together(jobs: list[Future[Any]]) -> None:
    errors = [error for job in jobs if (error := job.exception())]
    for error in errors:
        if not isinstance(error, BenchError):
            raise error
    if errors:
        kind = BenchRefusal if any(isinstance(error, BenchRefusal) for error in errors) else BenchError
        raise kind("\n".join(map(str, errors)))


def _find_twins(drivers: list[Driver]) -> None:
    first: dict[str, Driver] = {}
    for driver in drivers:
        serial = driver.device.identity["serial"]
        if driver.mode != "emulated" and serial and (twin := first.setdefault(serial, driver)) is not driver:
            driver.obstacles.append(f"{twin.label} has the same serial, {serial!r}, so both may be one device")


def _release_problem(job: Future[str | None]) -> str | None:
    return repr(job.exception()) if job.exception() else job.result()
