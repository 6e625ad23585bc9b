"""The figures by which runs are compared, and tables of them as text. A cost never stands without its compliance."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Measure:
    key: str  # in a run's summary
    title: str
    decimals: int = 0
    scale: float = 1  # from the summary's value to the one that is shown

    def text(self, value: float | None, at_least: int = 0) -> str:
        return "" if value is None else f"{self.scale * value:z,.{max(self.decimals, at_least)}f}"


COST = Measure("cost", "Cost", 2)
WINDOWS_OUT = Measure("windows_out", "Windows out")
STEPS_OUT = Measure("steps_out", "Steps out")
CURTAILED = Measure("curtailed_kwh", "Curtailed kWh", 1)
WORST_SHARE = Measure("worst_share", "Worst share %", 1, scale=100)
JAIN = Measure("jain_index", "Jain's index", 4)
LOSSES = Measure("losses_kwh", "Losses kWh", 1)
TAP_MOVES = Measure("tap_moves", "Tap moves")
INFEASIBLE = Measure("infeasible_steps", "Infeasible steps")
SHOWN = (COST, WINDOWS_OUT, STEPS_OUT, CURTAILED, WORST_SHARE, JAIN, LOSSES, TAP_MOVES, INFEASIBLE)

SAVED_AMOUNTS = ("cost", "model_cost", "available_kwh", "curtailed_kwh", "losses_kwh", "v_min_pu", "v_max_pu")
SAVED_COUNTS = (
    *("steps", "windows", "windows_out", "windows_overloaded", "steps_out", "tap_moves", "capacitor_moves"),
    *("infeasible_steps", "fallback_steps", "inexact_steps", "unconverged_steps", "unsettled_steps"),
)
SAVED_FAIRNESS = (WORST_SHARE.key, JAIN.key)
LEGEND = (
    "A negative cost is income. A window is out if the RMS of any monitored voltage leaves the average limits, and a "
    "step if any voltage leaves the instant limits. In an infeasible step the controller found no way to keep them. "
    "The worst share is the least that any inverter used of its own sun. Jain's index is 1 where all shares are equal."
)
_CAVEATS = {
    "unconverged_steps": "steps have no converged power flow and are missing from its totals, so these do not compare",
    "fallback_steps": "steps fell back to safe setpoints because the solver failed",
    "late_steps": "steps kept the last setpoints because the controller missed its deadline",
    "windows_overloaded": "windows had an inverter's RMS power above its kVA",
}


def caveats(label: str, summaries: Sequence[Mapping[str, Any]]) -> list[str]:
    """What the table of a variant's runs does not show, and the reader must know."""
    counts = {key: sum(summary.get(key, 0) for summary in summaries) for key in _CAVEATS}
    found = [f"{label}: {count:,} {_CAVEATS[key]}." for key, count in counts.items() if count]
    if tripped_kwh := sum(summary.get("tripped_kwh", 0) for summary in summaries):
        found.append(f"{label}: {tripped_kwh:,.1f} kWh were lost to inverter trips, which is not counted as curtailed.")
    return found


def hardware_note(summaries: Sequence[Mapping[str, Any]]) -> list[str]:
    emulated = sorted({device["inverter"] for summary in summaries for device in summary["devices"]})
    return [f"Played by an emulator, not a physical inverter: {', '.join(emulated)}."] if emulated else []


def text_table(columns: Sequence[str], rows: Sequence[Sequence[str]], numeric: Collection[int]) -> str:
    """A heading of several words takes two lines."""
    heads = [column.rpartition(" ")[::2] for column in columns]
    lines = [*zip(*heads, strict=True), *rows]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(
            cell.rjust(width) if number in numeric else cell.ljust(width)
            for number, (cell, width) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in lines
    )
