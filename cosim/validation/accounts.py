"""Do the recorded figures follow from each other?"""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.results import fairness
from cosim.results.summary import OVERLOAD_TOLERANCE
from cosim.results.tables import curtailed_kw
from cosim.validation.batteries import BatteryCosts, has_batteries
from cosim.validation.blocks import Block
from cosim.validation.delivery import Delivery
from cosim.validation.outcome import Check
from cosim.validation.sites import Sites
from cosim.validation.violations import Violations

_ROUNDING = 1e-9
# An earlier release stated none of such a group.
_LATER_KEYS = (fairness.KEYS, ("customers_out", "customer_minutes_out", "outages"))


class Accounts:
    def __init__(self, layout: Mapping[str, Any]) -> None:
        self._layout, self._sites, self._hours = layout, Sites(layout), layout["step_s"] / 3600
        units = layout["inverters"]
        names = [unit["name"] for unit in units]
        self._kva = np.array([unit["kva"] for unit in units], dtype=float)
        self._rules = Delivery(layout)
        self._batteries = BatteryCosts(layout) if has_batteries(layout) else None
        self._devices = [names.index(name) for name in layout["devices"]]
        self._delivery = Violations(layout, names * 2, ["kW"] * len(names) + ["kvar"] * len(names))
        self._cost = Violations(layout, ["cost", "curtailed_kw"], ["", "kW"])
        self._tap_step = np.array([regulator["tap_step"] or np.inf for regulator in layout["regulators"]])
        self._last_controls: np.ndarray | None = None
        self._shares = fairness.Shares(units)
        self._totals = Counter(
            dict.fromkeys(("cost", "available_kwh", "curtailed_kwh", "losses_kwh", "tap_moves", "capacitor_moves"), 0)
        )

    def add(self, block: Block) -> None:
        solved = block["steps.flow_status"] != "unconverged"
        p_kw, available_kw = block["inverters.p_kw"], block["inverters.available_kw"]
        sites, (tariffed_kw, shortfall) = self._sites, self._batteries.of(block) if self._batteries else (p_kw, 0.0)
        surplus_kw = np.maximum(sites.of_inverters(tariffed_kw) - sites.of_loads(block["loads"]), 0).sum(axis=1)
        cost_rate = block["steps.grid_price"] * block["steps.substation_kw"] + block["steps.feed_in_price"] * surplus_kw
        tripped_kw = block.get("inverters.tripped_kw", 0 * available_kw)
        powers = {"available_kw": available_kw, "p_kw": p_kw, "tripped_kw": tripped_kw}
        if self._batteries:
            powers["battery_kw"] = block["inverters.battery_kw"]
        each_unused_kw = curtailed_kw(powers, self._layout)
        self._shares.add(available_kw, each_unused_kw + np.nan_to_num(tripped_kw))
        unused_kw = each_unused_kw.sum(axis=1)
        expected = np.column_stack([cost_rate * self._hours + shortfall, unused_kw])
        recorded = np.column_stack([block["steps.cost"], block["steps.curtailed_kw"]])
        self._cost.compare(block["step"], recorded, expected, _ROUNDING * (1 + np.abs(expected)))
        self._add_delivery(block, solved)

        controls, taps = block["controls"], len(self._tap_step)
        moves = np.abs(
            np.diff(controls, axis=0, prepend=controls[:1] if self._last_controls is None else self._last_controls)
        )
        self._last_controls = controls[-1:]
        self._totals.update(
            {
                "cost": np.nansum(block["steps.cost"]),
                "available_kwh": self._hours * available_kw.sum(),
                "curtailed_kwh": self._hours * np.nansum(unused_kw),
                "losses_kwh": self._hours * np.nansum(block["steps.losses_kw"]),
                "tap_moves": np.rint(moves[:, :taps] / self._tap_step).sum(),
                "capacitor_moves": moves[:, taps:].sum(),
            }
        )

    def _add_delivery(self, block: Block, solved: np.ndarray) -> None:
        """A lab device gives what it was measured to give, and an inverter that a switch has cut off gives nothing."""
        p_kw, q_kvar = self._rules.due(block)
        cut_off = block.get("replay.unsupplied", block["out.inverters"])[:, -p_kw.shape[1] :] > 0
        if self._devices:
            measured = np.isfinite(block["devices.p_kw"] + block["devices.q_kvar"])
            for due, name in ((p_kw, "devices.p_kw"), (q_kvar, "devices.q_kvar")):
                due[:, self._devices] = np.where(measured, block[name], due[:, self._devices])
        expected = np.where(solved[:, None], np.hstack([p_kw, q_kvar]) * ~np.tile(cut_off, 2), np.nan)
        recorded = np.hstack([block["inverters.p_kw"], block["inverters.q_kvar"]])
        self._delivery.compare(block["step"], recorded, expected, OVERLOAD_TOLERANCE * np.tile(self._kva, 2))

    def figures(self) -> dict[str, Any]:
        return dict(self._totals) | self._shares.figures()

    def checks(self) -> list[Check]:
        source = "its setpoints, or its device's measurement," if self._devices else "its setpoints and the sun"
        return [
            self._delivery.check(
                "delivery", f"Each inverter gave what {source} called for.", "had an inverter give other than was due"
            ),
            self._cost.check(
                "cost",
                "Each step's cost and curtailment follow from its powers and prices.",
                "have a cost or curtailment that does not follow from their powers and prices",
            ),
            self._fairness(),
        ]

    def _fairness(self) -> Check:
        figures = self._shares.figures() | {"shares": self._shares.by_inverter()}
        return Check("fairness", "reported", f"{fairness.described(figures) or 'No solved step had sun'}.", figures)


def summary_check(stated: Mapping[str, Any], worked_out: Mapping[str, Any]) -> Check:
    for keys in _LATER_KEYS:
        if not any(key in stated for key in keys):
            worked_out = {key: value for key, value in worked_out.items() if key not in keys}
    wrong = {
        key: f"{key} is {_shown(stated.get(key))}, not {_shown(value)}"
        for key, value in worked_out.items()
        if not _same(stated.get(key), value)
    }
    if wrong:
        return Check("summary", "failed", f"Against the tables, {'; '.join(wrong.values())}.", {"wrong": list(wrong)})
    return Check("summary", "passed", f"{len(worked_out)} figures of summary.json follow from the tables.")


def _same(stated: Any, value: Any) -> bool:
    if isinstance(stated, int | float) and isinstance(value, int | float):
        return math.isclose(stated, value, rel_tol=_ROUNDING, abs_tol=_ROUNDING)
    return bool(stated == value)


def _shown(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)
