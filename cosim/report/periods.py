"""A long run's totals by month and by hour of the day, and its standard's percentiles by week."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from cosim.report.charts import Points, band_limits, xy_chart
from cosim.report.page import Badge, Folded, Part, Table, Tone
from cosim.results.summary import INSTANT_TOLERANCE_PU
from cosim.results.windows import is_out
from cosim.scenario.clock import DAY_S, Clock
from cosim.validation.blocks import Block
from cosim.validation.meters import WindowRms
from cosim.validation.outcome import Check
from cosim.validation.standard import PERCENTILES

_COLUMNS = ("Cost", "Sun (kWh)", "Curtailed (kWh)", "Losses (kWh)", "Lowest (pu)", "Highest (pu)", "Steps out")
_NODES_SHOWN = 20
_TONES: dict[str, Tone] = {"passed": "pass", "failed": "fail", "incomplete": "info"}


class _Totals:
    def __init__(self) -> None:
        self.sums = np.zeros(6)  # hours, cost, sun, curtailed, losses and steps out
        self.lowest_pu = self.highest_pu = np.nan
        self.windows = self.windows_out = 0

    def cells(self) -> list[str]:
        _, cost, *energies, steps_out = self.sums
        return [
            f"{cost:,.2f}",
            *(f"{kwh:,.0f}" for kwh in energies),
            *(f"{v_pu:.4f}" if np.isfinite(v_pu) else "none" for v_pu in (self.lowest_pu, self.highest_pu)),
            f"{steps_out:,.0f}",
            f"{self.windows_out:,} of {self.windows:,}",
        ]


class Periods:
    """A step or window counts where it begins, by the run's clock. Without a date, weeks stand for months."""

    def __init__(self, layout: Mapping[str, Any], steps: int) -> None:
        self._layout, self._clock = layout, Clock.of(layout)
        self.is_long = steps * layout["step_s"] > DAY_S
        self._window_rms = WindowRms.of(layout, len(layout["voltages"]), steps)
        self._months: dict[int, _Totals] = {}
        self._hours: dict[int, _Totals] = {}

    def _groups(self, steps: np.ndarray) -> list[tuple[_Totals, np.ndarray]]:
        wall_s = self._clock.whole_wall_s(steps)
        months = (wall_s + self._clock.midnight_s).astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)
        keyed = (
            (self._months, months if self._clock.date else wall_s // (7 * DAY_S)),
            (self._hours, wall_s // 3600 % 24),
        )
        return [
            (totals.setdefault(key, _Totals()), keys == key)
            for totals, keys in keyed
            for key in np.unique(keys).tolist()
        ]

    def add(self, block: Block) -> None:
        if not self.is_long:
            return
        v_pu, hours, (low, high) = block["voltages"], self._layout["step_s"] / 3600, self._layout["instant_pu"]
        lowest, highest = np.fmin.reduce(v_pu, axis=1), np.fmax.reduce(v_pu, axis=1)
        kw = block["inverters.available_kw"].sum(axis=1), block["steps.curtailed_kw"], block["steps.losses_kw"]
        out = (lowest < low - INSTANT_TOLERANCE_PU) | (highest > high + INSTANT_TOLERANCE_PU)
        sums = np.column_stack([np.full(len(v_pu), hours), block["steps.cost"], *(hours * each for each in kw), out])
        for totals, rows in self._groups(block["step"]):
            totals.sums += np.nansum(sums[rows], axis=0)
            totals.lowest_pu = np.fmin.reduce(lowest[rows], initial=totals.lowest_pu)
            totals.highest_pu = np.fmax.reduce(highest[rows], initial=totals.highest_pu)
        first_steps, rms_pu = self._window_rms.add(v_pu)
        for totals, rows in self._groups(first_steps):
            totals.windows += int(rows.sum())
            totals.windows_out += sum(is_out(window, self._layout["average_pu"]) for window in rms_pu[rows])

    def parts(self) -> list[Part]:
        if not self.is_long:
            return []

        def table(title: str, unit: str, groups: dict[int, _Totals], label: Callable[[int], str]) -> Table:
            rows = [[label(key), *totals.cells()] for key, totals in sorted(groups.items())]
            return Table([unit, *_COLUMNS, "Windows out"], rows, numeric=range(1, 9), title=title)

        def by_hour(name: str, value: Callable[[_Totals], float]) -> Points:
            hours = sorted(self._hours)
            return Points(name, hours, [value(self._hours[hour]) for hour in hours], joined=True)

        voltages = [by_hour("Lowest", lambda each: each.lowest_pu), by_hour("Highest", lambda each: each.highest_pu)]
        powers = [
            by_hour("Sun", lambda each: each.sums[2] / each.sums[0]),
            by_hour("Curtailed", lambda each: each.sums[3] / each.sums[0]),
        ]
        limits, axis = band_limits(self._layout), "Hour of the day"
        return [
            table("By month", "Month", self._months, lambda month: str(np.datetime64(month, "M")))
            if self._clock.date
            else table("By week (time.date gives months)", "Week", self._months, lambda week: str(week + 1)),
            xy_chart("Voltages by hour of the day", axis, "Voltage (pu)", voltages, limits=limits, half_width=True),
            xy_chart("Mean power by hour of the day", axis, "Power (kW)", powers, half_width=True),
            table("By hour of the day", "Hour", self._hours, "{:02}:00".format),
        ]


def standard_parts(check: Check) -> list[Part]:
    """Each week's verdict, and the nodes that were furthest from nominal in it."""
    nodes, weeks = check.figures.get("nodes"), check.figures.get("weeks")
    if not nodes or not weeks:
        return []
    verdicts: list[list[str | Badge]] = []
    percentiles = []
    for week in weeks:
        values = np.array([week[f"{name}_pu"] for name in PERCENTILES], dtype=float).T
        ends = np.fmin.reduce(values[:, :3]), np.fmax.reduce(values[:, -3:])
        badge = Badge(week["verdict"], _TONES[week["verdict"]])
        verdicts.append([week["start"], badge, f"{week['readings']:,}", f"{week['nodes_failed']:,}", *_pu(*ends)])
        order = np.lexsort((-np.abs(values - 1).max(axis=1), -np.array(week["readings_out"])))
        percentiles += [
            [week["start"], nodes[node], f"{week['readings_out'][node]:,}", *_pu(values[node])]
            for node in order[:_NODES_SHOWN]
        ]
    names = [name.capitalize() for name in PERCENTILES]
    columns = ["Week from", "Verdict", "Readings", "Nodes failed", *names[:3], *names[-3:]]
    by_node = Table(["Week from", "Node", "Readings out", *names], percentiles, numeric=range(2, 10))
    return [
        check.message,
        Table(columns, verdicts, numeric=range(2, 10), title="Percentiles at the worst node (pu)"),
        Folded(f"The {min(len(nodes), _NODES_SHOWN)} worst nodes of each week; validation.json has all", [by_node]),
    ]


def _pu(*rows: np.ndarray) -> list[str]:
    return [f"{value:.4f}" if np.isfinite(value) else "none" for row in rows for value in row]
