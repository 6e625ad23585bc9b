"""Was each outage in the summary a real one, and is none missing?"""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.validation.blocks import OUTAGE_KINDS, Block
from cosim.validation.outcome import Check, clock, counted
from cosim.validation.violations import Violations
from feeders.names import listing

_INTERRUPTION_PU = 0.05
_OUTAGES_NAMED = 4


class Outages:
    """A place is dead if the replay finds no conducting path to it, or if its recorded voltage is under 0.05 pu."""

    def __init__(self, layout: Mapping[str, Any], summary: Mapping[str, Any]) -> None:
        self._stated = summary.get("outages")  # None in a folder of an earlier release
        self._layout = layout
        self._place_steps = 0
        self._minutes = layout["step_s"] / 60
        places = [f"{listed[:-1]} {item['name']}" for listed in OUTAGE_KINDS.values() for item in layout[listed]]
        self._mistakes = Violations(layout, places, "")
        self._steps_out = np.zeros(len(layout["loads"]), dtype=np.intp)
        on_bus = defaultdict(list)
        for column, voltage in enumerate(layout["voltages"]):
            on_bus[voltage["name"].partition(".")[0]].append(column)
        self._voltages_of_load = [on_bus[load["bus"]] for load in layout["loads"]]

    def add(self, block: Block) -> None:
        stated = np.hstack([block[f"out.{kind}"] for kind in OUTAGE_KINDS])
        self._place_steps += int(stated.sum())
        self._steps_out += block["out.customers"].sum(axis=0)
        unsupplied = block.get("replay.unsupplied")
        if self._stated is None or unsupplied is None:
            return
        voltages = block["recorded_voltages"] < _INTERRUPTION_PU
        voltages |= unsupplied[:, : voltages.shape[1]] > 0
        loads = np.zeros_like(block["out.customers"])
        for load, columns in enumerate(self._voltages_of_load if voltages.any() else ()):
            loads[:, load] = bool(columns) & voltages[:, columns].all(axis=1)
        dead = np.hstack([voltages, loads, block["inverters.v_pu"] < _INTERRUPTION_PU])
        if stated.any() or dead.any() or (unsupplied > 0).any():
            self._mistakes.compare(block["step"], stated.astype(float), np.maximum(dead, unsupplied), 0)
        else:
            self._mistakes.rows += len(stated)

    def figures(self) -> dict[str, Any]:
        timed = [
            each
            | {"start": clock(self._layout, each["first_step"]), "duration_s": each["steps"] * self._layout["step_s"]}
            for each in self._stated or ()
        ]
        listed = sum(len(each[kind]) * each["steps"] for each in timed for kind in OUTAGE_KINDS)
        return {
            "outages": timed if listed == self._place_steps else "a list in which none overlap",
            "customers_out": int(np.count_nonzero(self._steps_out)),
            "customer_minutes_out": float(self._steps_out.sum() * self._minutes),
        }

    def checks(self) -> list[Check]:
        if self._mistakes.rows_out:
            return [self._mistakes.check("outages", "", "have other outages than the summary lists (1 is dead)")]
        if not self._stated:
            return []
        figures = self.figures()
        spans = [
            f"From {outage['start']}, for {outage['steps'] * self._minutes:,.4g} min: "
            f"{listing(outage['customers']) or 'no customer'}."
            for outage in self._stated[:_OUTAGES_NAMED]
        ]
        message = (
            f"{counted(figures['customers_out'], 'customer')} lost supply, for {figures['customer_minutes_out']:,.1f} "
            f"customer-minutes in {counted(len(self._stated), 'outage')}. {' '.join(spans)} "
            "No dead node counts as a voltage."
        )
        return [Check("outages", "warning", message, figures | {"outages": self._stated})]
