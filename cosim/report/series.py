"""The thinned series that every report plots of a run."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.report.thinning import POINTS, Series, Thinner
from cosim.results.result import Result
from cosim.results.windows import windows_of
from cosim.validation.blocks import Block, blocks
from cosim.validation.meters import Voltages, WindowRms, columns_by_phase

ALL = "all"


class Extremes:
    """The lowest and highest of many voltages in each row, for each phase and for ``ALL``, and where they were."""

    def __init__(self, voltages: Voltages, rows: int, start_s: float, every_s: float, points: int = POINTS) -> None:
        self._names = [voltage["name"] for voltage in voltages]
        self._groups = columns_by_phase(voltages)
        self.phases = list(self._groups)
        self._thinner = Thinner(rows, 2 * len(self.phases) + 2, start_s, every_s, points)
        self.span = self._thinner.span

    def add(self, rows: np.ndarray) -> None:
        known = np.isfinite(rows)
        sides = np.where(known, rows, np.inf), np.where(known, -rows, np.inf)
        found = [columns[side[:, columns].argmin(axis=1)] for columns in self._groups.values() for side in sides]
        where = np.column_stack([*found, *(side.argmin(axis=1) for side in sides)])
        self._thinner.add(np.take_along_axis(rows, where, axis=1), where)

    def lowest(self, phase: str = ALL) -> Series:
        return self._thinner.series(2 * [*self.phases, ALL].index(phase), self._names)

    def highest(self, phase: str = ALL) -> Series:
        return self._thinner.series(2 * [*self.phases, ALL].index(phase) + 1, self._names)


class RunSeries:
    """``voltages`` has a point for each step, and ``windows`` one at the start of each window, until thinned."""

    TABLES = ("steps", "voltages")

    def __init__(self, layout: Mapping[str, Any], steps: int, points: int = POINTS) -> None:
        voltages = layout["voltages"]
        start_s, step_s, (window_steps, offset) = layout["start_s"], layout["step_s"], windows_of(layout)
        self.end_s = start_s + steps * step_s
        self.voltages = Extremes(voltages, steps, start_s, step_s, points)
        windows = math.ceil((steps + offset) / window_steps)
        self.windows = Extremes(voltages, windows, start_s - offset * step_s, window_steps * step_s, points)
        self._window_rms = WindowRms.of(layout, len(voltages), steps)
        self._totals = Thinner(steps, 4, start_s, step_s, points)
        self._hours, self._so_far = step_s / 3600, np.zeros(2)

    def add(self, block: Block) -> None:
        self.voltages.add(block["voltages"])
        self.windows.add(self._window_rms.add(block["voltages"])[1])
        curtailed_kw = block["steps.curtailed_kw"]
        running = self._so_far + np.nancumsum(np.column_stack([block["steps.cost"], curtailed_kw * self._hours]), 0)
        self._so_far = running[-1]
        self._totals.add(np.column_stack([running, curtailed_kw, block["steps.substation_kw"]]))

    @property
    def running_cost(self) -> Series:
        return self._totals.series(0)

    @property
    def running_curtailed_kwh(self) -> Series:
        return self._totals.series(1)

    @property
    def curtailed_kw(self) -> Series:
        return self._totals.series(2)

    @property
    def substation_kw(self) -> Series:
        return self._totals.series(3)


def run_series(result: Result, points: int = POINTS) -> RunSeries:
    """One pass over the run's tables. No series has much more than ``points`` points."""
    series = RunSeries(result.layout, result.summary["steps"], points)
    for block in blocks(result, RunSeries.TABLES):
        series.add(block)
    return series
