"""The lab's share of a step: setpoints go to the devices, and what they measurably gave comes back."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from math import isnan, nan
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.files import write_json
from cosim.results.journal import JOURNAL, JournalReader
from cosim.simulation.case import DEVICE_LIMITS, Case
from cosim.simulation.failures import BadInput, Failure
from cosim.simulation.lab_readings import LabReadings
from cosim.simulation.pacing import Mark, Pacer
from eem.devices.device import Command
from eem.types import Floats
from hil.bench import Bench, BenchError, BenchRefusal, DeviceInfo, DeviceReading, PlantRating, StepCommand
from hil.readings import READING_FIELDS, Quality
from hil.safety.records import Records

if TYPE_CHECKING:
    from cosim.simulation.sampled_curves import SampledCurves


class BridgeLoop:
    """``on_armed`` hears of the devices once more, when they have shown how they hold their timers."""

    def __init__(
        self,
        case: Case,
        folder: Path,
        mark: Mark,
        *,
        armed: bool,
        on_armed: Callable[[list[dict[str, Any]]], None],
        on_watchdog: Callable[[str], None] = lambda _: None,
        log_dir: Path | None = None,
    ) -> None:
        scenario, self._chosen = case.scenario, case.device_inverters
        self.bench = Bench(
            scenario.hil.model_dump(),
            _plants(case),
            armed=armed,
            step_s=case.step_s,
            wall_step_s=scenario.wall_step_s,
            log_dir=log_dir or folder,
            records=Records(write_json, str(folder.resolve())),
            on_watchdog=on_watchdog,
        )
        self.devices: list[dict[str, Any]] = []  # what is known about each
        self._case, self._folder, self._mark, self._on_armed = case, folder, mark, on_armed
        self.pacer = Pacer(scenario.wall_step_s, mark)
        self._curves: SampledCurves | None = None
        self._tripped_kw = np.zeros(len(self._chosen))
        self._is_armed = False

    def start(self) -> None:
        if self._case.policy.follows_curves:
            from cosim.simulation.sampled_curves import SampledCurves  # noqa: PLC0415  (it starts OpenDSS)

            self._curves = SampledCurves(self._case)
        with _as_failures():
            self._describe(self.bench.start())

    def step(
        self, step: int, command: Command, available_kw: Floats, v_pu: Floats | None, *, stands: bool = False
    ) -> tuple[Floats, dict[str, float]]:
        """Waits until the step is due. ``v_pu`` is at the devices, in the step before. Gives readings and timing.

        A command that ``stands`` for one that is late is written as any other, but does not feed the watchdog.
        """
        arrived = time.perf_counter()
        if not self._is_armed:
            self._arm(step)
        chosen, timing = self._chosen, self.pacer.wait(step, arrived)
        began, v_pu = time.perf_counter(), np.full(len(chosen), nan) if v_pu is None else v_pu
        if self._curves:
            v_pu = self._curves.step(v_pu, self._tripped_kw)
            p_set_kw, q_set_kvar = self._curves.setpoints
        else:
            terminal_pu = np.full(len(available_kw), nan)
            terminal_pu[chosen] = v_pu
            p_set_kw, q_set_kvar = (values[chosen] for values in command.setpoints(terminal_pu))
        with _as_failures():
            order = StepCommand(step, p_set_kw, q_set_kvar, available_kw[chosen], v_pu, self.pacer.late_s, stands)
            readings = self.bench.exchange(order)
        self._tripped_kw = np.array([reading.tripped_kw for reading in readings])
        rows = [_row(reading, device["mode"]) for reading, device in zip(readings, self.devices, strict=True)]
        return np.array(rows, dtype=np.float64).ravel(), timing | {"bridge_ms": 1000 * (time.perf_counter() - began)}

    def _arm(self, step: int) -> None:
        """Before the clock starts, so that a slow line costs no step."""
        with _as_failures():
            self._describe(self.bench.arm(step, lambda: self._mark("working", step)))
        self._on_armed(self.devices)
        self._is_armed = True
        if self._curves and step > 0 and (self._folder / JOURNAL).exists():  # a resumed run takes up where it was
            (row,) = JournalReader(self._folder / JOURNAL).rows(step - 1, step)
            last = LabReadings(self._chosen, row["devices"])
            self._curves.setpoints = np.array([last["p_requested_kw"], last["q_requested_kvar"]])
            self._tripped_kw = last["tripped_kw"]

    def _describe(self, infos: list[DeviceInfo]) -> None:
        """The limits stay those that the controller was told."""
        told = [{name: device[name] for name in DEVICE_LIMITS} for device in self.devices] or [{}] * len(infos)
        self.devices = [asdict(info) | limits for info, limits in zip(infos, told, strict=True)]
        for index, (device, settings) in enumerate(zip(self.devices, self._case.scenario.hil.devices, strict=True)):
            if self._curves:
                what = (
                    "its grid simulator follows the voltage" if settings.curves == "device" else "it follows its curve"
                )
                share = self._curves.share[index]
                device["warnings"].append(f"{what} a step late, and by {share:.0%} of the way in each, to stay stable")
            elif settings.curves == "device":
                device["warnings"].append("curves: device has no effect, as the policy is not volt_var")


def _plants(case: Case) -> dict[str, PlantRating]:
    plants, curves = {}, case.scenario.controller.curves
    for device, number in zip(case.scenario.hil.devices, case.device_inverters, strict=True):
        unit, downloads = case.layout.inverters[number], case.policy.follows_curves and device.curves == "device"
        plant = PlantRating(unit.kw, unit.kva, unit.overload)
        plants[device.inverter] = (
            replace(plant, volt_var=curves.volt_var, volt_watt=curves.volt_watt) if downloads else plant
        )
    return plants


@contextmanager
def _as_failures() -> Iterator[None]:
    try:
        yield
    except BenchRefusal as error:
        raise BadInput(f"refused to start: {error}") from None
    except BenchError as error:
        raise Failure(f"stopped: {error}") from None


def _row(reading: DeviceReading, mode: str) -> list[float]:
    """With no measurement to hold, the grid simulates the inverter. That must never pass for a device's output."""
    if isnan(reading.p_kw + reading.q_kvar) and mode != "dry_run":
        reading = replace(reading, quality=Quality.SIMULATED)
    return [getattr(reading, name) for name in READING_FIELDS]
