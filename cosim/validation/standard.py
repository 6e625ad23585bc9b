"""The verdict of ``limits.standard``: each node's 10-minute RMS voltages, a week at a time."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.scenario.clock import DAY_S
from cosim.scenario.standards import READING_S, STANDARDS, Rule
from cosim.validation.blocks import Block
from cosim.validation.meters import WindowRms, phases_of, stated_windows
from cosim.validation.outcome import Check, Finding, Status, clock, counted
from cosim.validation.rules import WINDOW_TOLERANCE_PU
from cosim.validation.violations import MAX_FINDINGS, known

PERCENTILES = {"min": 0, "p1": 1, "p5": 5, "p50": 50, "p95": 95, "p99": 99, "max": 100}
_WEEK_S = 7 * DAY_S


class StandardVerdict:
    def __init__(self, name: str, layout: Mapping[str, Any], steps: int) -> None:
        self._standard, self._name, self._layout, self._steps = STANDARDS[name], name, layout, steps
        voltages, step_s = layout["voltages"], layout["step_s"]
        self._names, self._phases = [voltage["name"] for voltage in voltages], phases_of(voltages)
        bases = [(voltage["name"], voltage["base_v"]) for voltage in voltages]
        self._unit = np.array([self._standard.per_unit(*base) or np.nan for base in bases])
        rules = [self._standard.rules_for(*base) for base in bases]
        self._nodes_of = {rule: np.array([rule in own for own in rules]) for own in set(rules) for rule in own}
        self._reading_steps = max(round(READING_S / step_s), 1)
        # The run's own windows where they are as long, so that the controller was judged on what it kept.
        window_steps, offset = stated_windows(layout)
        offset = offset if self._reading_steps == window_steps else round(layout["start_s"] / step_s)
        self._rms = WindowRms(len(voltages), self._reading_steps, steps, offset % self._reading_steps)
        self._week_readings = round(_WEEK_S / (self._reading_steps * step_s))
        self._open: list[tuple[int, np.ndarray]] = []
        self._has_been_dead = np.zeros(len(voltages), dtype=bool)
        self._weeks: list[dict[str, Any]] = []
        self._worst: dict[tuple[bool, int], Finding] = {}  # by whether the rule is advisory, and by node

    def add(self, block: Block) -> None:
        if "out.voltages" in block:
            self._has_been_dead |= block["out.voltages"].any(axis=0)
        for first_step, reading in zip(*self._rms.add(block["voltages"]), strict=True):
            self._open.append((int(first_step), reading))
            if len(self._open) == self._week_readings:
                self._close_week()

    def figures(self) -> dict[str, Any]:
        return {}

    def _close_week(self) -> None:
        steps, readings = np.array([step for step, _ in self._open]), np.array([row for _, row in self._open])
        self._open = []
        failed = np.zeros(len(self._names), dtype=bool)
        outside = np.zeros(readings.shape, dtype=bool)
        for rule, nodes in sorted(self._nodes_of.items(), key=lambda item: (item[0].band, item[0].share)):
            low, high = np.multiply.outer(rule.band, self._unit)
            out = ((readings < low - WINDOW_TOLERANCE_PU) | (readings > high + WINDOW_TOLERANCE_PU)) & nodes
            allowed = math.floor(rule.share * self._week_readings + 1e-9)
            broken = out.sum(axis=0) > allowed
            outside |= out
            failed |= broken & (not rule.advisory)
            for node in np.flatnonzero(broken):
                self._keep(rule, int(node), steps[out[:, node]], readings[out[:, node], node], low[node], high[node])
        with warnings.catch_warnings(action="ignore"):  # of a node with no reading
            values = np.nanpercentile(readings, list(PERCENTILES.values()), axis=0)
        short = self._standard.needs_a_week and len(steps) < self._week_readings
        unsolved = bool(np.isnan(readings[:, ~self._has_been_dead]).any())  # no reading is due in an outage
        self._weeks.append(
            {
                "start": clock(self._layout, int(steps[0])),
                "readings": len(steps),
                "verdict": "failed" if failed.any() else "incomplete" if short or unsolved else "passed",
                "nodes_failed": int(failed.sum()),
                "readings_out": outside.sum(axis=0).tolist(),
                **{f"{name}_pu": [*map(known, row.round(5))] for name, row in zip(PERCENTILES, values, strict=True)},
            }
        )

    def _keep(self, rule: Rule, node: int, steps: np.ndarray, values: np.ndarray, low: float, high: float) -> None:
        """Each node keeps the week and rule in which it was out most often."""
        before = self._worst.get((rule.advisory, node))
        if before and before.count >= len(steps):
            return
        limits = np.clip(values, low, high)
        row = int(np.abs(values - limits).argmax())
        self._worst[rule.advisory, node] = Finding(
            where=self._names[node],
            phase=self._phases[node],
            step=int(steps[row]),
            time=clock(self._layout, int(steps[row])),
            value=float(values[row]),
            limit=float(limits[row]),
            size=float(abs(values[row] - limits[row])),
            unit="pu",
            count=len(steps),
            first_time=clock(self._layout, int(steps[0])),
        )

    def checks(self) -> list[Check]:
        if self._open:
            self._close_week()
        standard, weeks = self._standard, self._weeks
        if not self._nodes_of:
            cause = f"{standard.title} is for {standard.nominal_v:g} V services, and no monitored voltage is one."
            return [Check("standard", "not_checked", cause)]
        failures, excursions = (
            sorted((found for (kind, _), found in self._worst.items() if kind == advisory), key=_gravity)
            for advisory in (False, True)
        )
        findings = failures or excursions
        passed, failed = (sum(week["verdict"] == verdict for week in weeks) for verdict in ("passed", "failed"))
        needed_s = _WEEK_S if standard.needs_a_week else READING_S
        run_s = self._steps * self._layout["step_s"]
        too_short = run_s < needed_s - self._layout["step_s"] / 2
        status: Status
        if failures:
            status = "failed"
            text = f"{standard.title} is not met at {counted(len(failures), 'node')}, in {failed} of "
            text += f"{counted(len(weeks), 'week')}. Worst: {failures[0]}."
            text += " The run is too short for the full verdict, but a longer one could not mend that." * too_short
        elif too_short:
            status = "not_checked"
            length = "a week" if standard.needs_a_week else "10 minutes"
            text = f"The run is too short for the verdict of {standard.title}: it needs {length}, and has "
            text += f"{run_s / 3600:.3g} h."
        elif not passed:
            status, text = "not_checked", f"No week has all its readings for the verdict of {standard.title}."
        elif excursions:
            status = "warning"
            text = f"{standard.title}: within range B, but {counted(len(excursions), 'node')} left range A. "
            text += f"Worst: {excursions[0]}."
        else:
            status, text = "passed", f"{standard.title} is met at every node, in {counted(passed, 'week')}."
        figures = {"standard": self._name, "places_out": len(findings), "nodes": self._names, "weeks": weeks}
        return [Check("standard", status, text + self._caveats(too_short), figures, tuple(findings[:MAX_FINDINGS]))]

    def _caveats(self, too_short: bool) -> str:
        reading_s = self._reading_steps * self._layout["step_s"]
        incomplete = sum(week["verdict"] == "incomplete" for week in self._weeks) * (not too_short)
        others = int(np.isnan(self._unit).sum())
        return (
            f" Too short or not fully solved, so not judged: {counted(incomplete, 'week')}." * bool(incomplete)
            + f" Not judged, at other voltage levels: {counted(others, 'node')}." * bool(others)
            + f" Readings are {reading_s:g} s long, not {READING_S}, to fit the step." * (reading_s != READING_S)
        )


def _gravity(finding: Finding) -> tuple[int, float]:
    return -finding.count, -(finding.size or 0)
