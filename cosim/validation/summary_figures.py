"""The figures of summary.json that no other check has a use for, and the comparison of them all."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.validation.blocks import Block
from cosim.validation.outcome import Check, clock

_ROUNDING = 1e-9
_EVENTS_LISTED = 100
# An earlier release stated none of such a group.
_LATER_KEYS = (
    ("worst_share", "worst_inverter", "jain_index"),
    ("customers_out", "customer_minutes_out", "outages"),
    ("tripped_kwh", "switch_events"),
)
_STATISTICS = {
    "relaxation_gap_max": ("steps.relaxation_gap", 100),  # the column, and the percentile
    "step_ms_median": ("timing.step_ms", 50),
    "pacing_error_ms_p99": ("timing.pacing_error_ms", 99),
}


class OtherFigures:
    def __init__(self, layout: Mapping[str, Any]) -> None:
        self._layout = layout
        self._values: dict[str, list[np.ndarray]] = {key: [np.zeros(0)] for key in _STATISTICS}
        self._controls = defaultdict(list)  # of each terminal, as several may switch one
        for switch in layout.get("switches", ()):
            self._controls[switch["element"], switch["terminal"]].append(switch)
        self._open = {terminal: switches[0]["open_at_start"] for terminal, switches in self._controls.items()}
        self._column = {name: place for place, name in enumerate(layout.get("element_columns", ()))}
        self._moves: list[tuple[int, str]] = []

    def add(self, block: Block) -> None:
        for key, (column, _) in _STATISTICS.items():
            self._values[key].append(block[column][np.isfinite(block[column])])
        for terminal, switches in self._controls.items():
            states = np.nan_to_num(block["elements"][:, self._column[f"{switches[0]['control']}.open"]]).astype(int)
            for row in np.flatnonzero(np.diff(states, prepend=self._open[terminal]))[:_EVENTS_LISTED].tolist():
                step = int(block["step"][row])
                before = int(states[row - 1]) if row else self._open[terminal]
                self._moves.append((step, self._move(terminal, before, int(states[row]), step)))
            self._open[terminal] = int(states[-1])

    def _move(self, terminal: tuple[str, int], before: int, after: int, step: int) -> str:
        was, now = ({bit + 1 for bit in range(state.bit_length()) if state >> bit & 1} for state in (before, after))
        who = " or ".join(switch["control"] for switch in self._controls[terminal]).capitalize()
        conductors = ", ".join(map(str, sorted(now - was or was - now)))
        verb = "opened" if now - was else "closed"
        return f"{who} {verb} {terminal[0]} (conductor {conductors}) at {clock(self._layout, step)}."

    def figures(self) -> dict[str, Any]:
        known = {key: np.concatenate(parts) for key, parts in self._values.items()}
        in_order = sorted(self._moves, key=lambda move: move[0])
        return {"switch_events": [text for _, text in in_order[:_EVENTS_LISTED]]} | {
            key: float(np.percentile(known[key], percentile)) if len(known[key]) else None
            for key, (_, percentile) in _STATISTICS.items()
        }

    def checks(self) -> list[Check]:
        return []


def summary_check(stated: Mapping[str, Any], worked_out: Mapping[str, Any]) -> Check:
    unstated = {key for keys in _LATER_KEYS if not any(key in stated for key in keys) for key in keys}
    worked_out = {key: value for key, value in worked_out.items() if key not in unstated}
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
    return f"{value:.10g}" if isinstance(value, float) else f"{value!s:.200}"
