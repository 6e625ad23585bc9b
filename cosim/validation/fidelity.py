"""Is the run the user's model? What OpenDSS compiles by itself, what the run set aside, and what opened or tripped."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.scenario.schema import Scenario
from cosim.validation.outcome import Check, amount, clock, counted
from cosim.validation.rules import IDEAL, INVERTER_RULES, in_the_standards_pu
from feeders.comparison import Comparison, compare
from feeders.errors import FeederError
from feeders.names import listing
from feeders.reader.compiled import NotCompiled

_YARDSTICK = "ieee1547"  # for an ideal inverter
_POWER_FLOOR_KVA = 0.01


def compiled_check(scenario: Scenario, layout: Mapping[str, Any], tolerance_pu: float) -> Check:
    try:
        found = compare(scenario.feeder.model, scenario.feeder.commands, layout)
    except (NotCompiled, FeederError, OSError) as error:
        return Check("compiled", "not_checked", f"OpenDSS did not compile the model by itself, because {error}.")
    ours, theirs = found.ours, found.theirs
    errors_pu = {
        node: abs(volts - theirs.volts.get(node, 0)) / (found.base_v[node.rpartition(".")[0]] or 1)
        for node, volts in (ours.volts.items() if theirs.volts else ())
    }
    figures: dict[str, Any] = {"elements": len(theirs.elements), "max_error_pu": max(errors_pu.values(), default=None)}
    if differences := _differences(found, errors_pu, tolerance_pu):
        # A folder of format 1 was right by the reading of its day, and must still validate.
        status: Any = "failed" if "omissions" in layout else "warning"
        return Check("compiled", status, f"OpenDSS compiles another circuit: {'; '.join(differences)}.", figures)
    same = f"Compiled by OpenDSS itself, the model has the same {counted(len(theirs.elements), 'element')}"
    if not errors_pu:
        return Check("compiled", "not_checked", f"{same}, but no solution at its rated load to compare.", figures)
    figures |= {"load_kw": float(theirs.load_kva.real), "generation_kw": float(theirs.generation_kva.real) + 0}
    message = (
        f"{same}, {amount(figures['load_kw'], 'kW')} of load and {amount(figures['generation_kw'], 'kW')} of "
        f"generation, and voltages within {figures['max_error_pu']:.1e} pu."
    )
    if found.rebased:
        message += f" But the model's own voltage base is replaced at bus {listing(found.rebased)}."
    return Check("compiled", "warning" if found.rebased else "passed", message, figures)


def _differences(found: Comparison, errors_pu: dict[str, float], tolerance_pu: float) -> list[str]:
    ours, theirs, differences = found.ours, found.theirs, []
    if odd := sorted(ours.elements ^ theirs.elements):
        differences.append(f"only one of the two has {listing(odd)}")
    for name, own, compiled in (
        ("load", ours.load_kva, theirs.load_kva),
        ("generation", ours.generation_kva, theirs.generation_kva),
    ):
        if abs(own - compiled) > _POWER_FLOOR_KVA + 2 * tolerance_pu * abs(compiled):
            stated, used = (f"{amount(kva.real, 'kW')} and {amount(kva.imag, 'kvar')}" for kva in (compiled, own))
            differences.append(f"its {name} is {stated}, not {used}")
    if errors_pu and errors_pu[worst := max(errors_pu, key=errors_pu.__getitem__)] > tolerance_pu:
        differences.append(f"node {worst} is {amount(errors_pu[worst], 'pu')} apart")
    return differences


def stated_checks(layout: Mapping[str, Any], summary: Mapping[str, Any]) -> list[Check]:
    """A folder of format 1 has neither list."""
    checks = []
    if omissions := layout.get("omissions"):
        checks.append(Check("omissions", "warning", " ".join(omissions), {"omissions": list(omissions)}))
    if events := summary.get("switch_events"):
        checks.append(Check("switches", "warning", " ".join(events[:8]), {"events": list(events)}))
    elif switches := layout.get("switches"):
        checks.append(Check("switches", "passed", f"No fuse, relay, recloser or switch moved, of {len(switches):,}."))
    return checks


class Trips:
    """Looks for an inverter that ran where its standard, or IEEE 1547 for an ideal one, would have stopped it."""

    def __init__(self, layout: Mapping[str, Any], tolerance_pu: float) -> None:
        units, self._layout, self._tolerance_pu = layout["inverters"], layout, tolerance_pu
        standards = [unit.get("standard", IDEAL) for unit in units]
        rules = [INVERTER_RULES[_YARDSTICK if name == IDEAL else name] for name in standards]
        self._names = [unit["name"] for unit in units]
        self._ideal = np.array(standards) == IDEAL
        self._simulated = np.array([name not in layout["devices"] for name in self._names])
        self._idle_kva = 1e-3 * np.array([unit["kva"] for unit in units])
        self._scale = np.array(
            [in_the_standards_pu(s, u["legs"][0]["base_v"]) for s, u in zip(standards, units, strict=True)]
        )
        self._lowest_pu, self._highest_pu, self._low_pu, self._low_s = np.array(
            [(rule.lowest_pu, rule.highest_pu, rule.low_pu, rule.low_s) for rule in rules]
        ).T
        self._under_s, self._lost_kwh = np.zeros(len(units)), np.zeros(len(units))
        self._first_run: dict[int, tuple[int, float]] = {}  # by inverter: the step, and its voltage
        self._first_trip: dict[int, int] = {}

    def add(self, steps: np.ndarray, terminal_pu: np.ndarray, kva: np.ndarray, tripped_kw: np.ndarray) -> None:
        """``terminal_pu`` has each inverter's lowest phase, and then each one's highest."""
        low_pu, high_pu = (part * self._scale for part in np.hsplit(terminal_pu, 2))
        under_s = np.zeros_like(low_pu)
        for row, is_low in enumerate(low_pu < self._low_pu - self._tolerance_pu):
            under_s[row] = self._under_s = (self._under_s + self._layout["step_s"]) * is_low
        over = high_pu > self._highest_pu + self._tolerance_pu
        ran = (over | (low_pu < self._lowest_pu) | (under_s >= self._low_s)) & (kva > self._idle_kva) & self._simulated
        for unit in np.flatnonzero(ran.any(axis=0)).tolist():
            row = int(ran[:, unit].argmax())
            self._first_run.setdefault(unit, (steps[row], (high_pu if over[row, unit] else low_pu)[row, unit]))
        for unit in np.flatnonzero((tripped_kw > 0).any(axis=0)).tolist():
            self._first_trip.setdefault(unit, steps[(tripped_kw[:, unit] > 0).argmax()])
        self._lost_kwh += np.nansum(tripped_kw, axis=0) * self._layout["step_s"] / 3600

    def checks(self) -> list[Check]:
        def ran(ideal: bool) -> str:
            return listing(
                f"{self._names[unit]} (at {v_pu:.3f} pu, from {clock(self._layout, int(step))})"
                for unit, (step, v_pu) in self._first_run.items()
                if self._ideal[unit] == ideal
            )

        figures, parts = {"tripped_kwh": float(self._lost_kwh.sum())}, []
        if wrong := ran(ideal=False):
            return [Check("trips", "failed", f"Ran where its standard stops it: {wrong}.", figures)]
        if ideal := ran(ideal=True):
            parts.append(
                f"An ideal inverter ran where one built to IEEE 1547 would stop or trip: {ideal}. "
                "Give it a `standard` to simulate that."
            )
        if self._first_trip:
            times = (f"{self._names[n]} from {clock(self._layout, int(step))}" for n, step in self._first_trip.items())
            parts.append(f"Stopped or tripped, losing {amount(figures['tripped_kwh'], 'kWh')}: {listing(times)}.")
        if parts:
            return [Check("trips", "warning", " ".join(parts), figures)]
        return [Check("trips", "passed", "No inverter stopped or tripped.", figures)] * (not self._ideal.all())
