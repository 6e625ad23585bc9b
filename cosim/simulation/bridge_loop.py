"""The lab's share of a step: setpoints go to the devices, and what they measurably gave comes back."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from math import isnan, nan
from pathlib import Path
from typing import Any

import numpy as np

from cosim.simulation.case import Case
from cosim.simulation.failures import BadInput, Failure
from cosim.simulation.pacing import Mark, Pacer
from eem.devices.device import Command
from eem.types import Floats
from hil.bench import Bench, BenchError, BenchRefusal, DeviceReading, PlantRating, StepCommand
from hil.readings import READING_FIELDS, Quality


class BridgeLoop:
    def __init__(
        self, case: Case, log_dir: Path, mark: Mark, *, armed: bool, on_watchdog: Callable[[str], None]
    ) -> None:
        scenario, self._chosen = case.scenario, case.device_inverters
        units = (case.layout.inverters[number] for number in self._chosen)
        plants = {
            device.inverter: PlantRating(unit.kw, unit.kva, unit.overload)
            for device, unit in zip(scenario.hil.devices, units, strict=True)
        }
        self.bench = Bench(
            scenario.hil.model_dump(),
            plants,
            armed=armed,
            step_s=case.step_s,
            wall_step_s=scenario.wall_step_s,
            log_dir=log_dir,
            on_watchdog=on_watchdog,
        )
        self.devices: list[dict[str, Any]] = []  # what start found out about each
        self._pacer = Pacer(scenario.wall_step_s, mark)

    def start(self) -> None:
        with _as_failures():
            self.devices = [asdict(info) for info in self.bench.start()]

    def step(
        self, step: int, command: Command, available_kw: Floats, v_pu: Floats | None
    ) -> tuple[Floats, dict[str, float]]:
        """Waits until the step is due. ``v_pu`` is at the devices, in the step before. Gives readings and timing."""
        chosen, timing = self._chosen, self._pacer.wait(step)
        began, v_pu = time.perf_counter(), np.full(len(chosen), nan) if v_pu is None else v_pu
        terminal_pu = np.full(len(available_kw), nan)
        terminal_pu[chosen] = v_pu
        p_set_kw, q_set_kvar = command.setpoints(terminal_pu)
        powers = p_set_kw[chosen], q_set_kvar[chosen], available_kw[chosen]
        with _as_failures():
            readings = self.bench.exchange(StepCommand(step, *powers, v_pu, self._pacer.late_s))
        rows = [_row(reading, device["mode"]) for reading, device in zip(readings, self.devices, strict=True)]
        return np.array(rows, dtype=np.float64).ravel(), timing | {"bridge_ms": 1000 * (time.perf_counter() - began)}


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
