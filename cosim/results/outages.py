"""Who had no supply, and for how long. A dead node is an outage, and never a voltage out of limits."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.results.journal import JournalReader
from cosim.scenario.clock import Clock
from feeders.names import listing

INTERRUPTION_PU = 0.05  # under this, a power-quality meter records an interruption and no longer a dip
_KINDS = {"voltages": "voltages", "customers": "loads", "inverters": "inverters"}  # and the layout's list of each


def dead_voltages(v_pu: np.ndarray, unsupplied: np.ndarray | None) -> np.ndarray:
    """True for each monitored voltage, in the last axis, that has no conducting path to a source or is interrupted."""
    return (v_pu < INTERRUPTION_PU) | _unpacked(unsupplied, v_pu.shape)


def without_dead(v_pu: np.ndarray, unsupplied: np.ndarray | None) -> np.ndarray:
    return np.where(dead_voltages(v_pu, unsupplied), np.nan, v_pu)


def live_voltages(rows: np.ndarray) -> np.ndarray:
    """The voltages of a journal's rows, (steps, voltages), with NaN for the dead."""
    return without_dead(rows["v_pu"], _recorded(rows))


def outage_figures(journal: JournalReader, layout: Mapping[str, Any]) -> dict[str, Any]:
    """One outage for all the places that lost their supply in the same step and had it back in the same step."""
    places = [(kind, item["name"]) for kind, listed in _KINDS.items() for item in layout[listed]]
    spans: dict[tuple[int, int], list[int]] = defaultdict(list)
    since: dict[int, int] = {}
    before = np.zeros((1, len(places)), dtype=bool)
    for rows in journal.chunks():
        dead = np.vstack([before, _dead_places(rows, layout)])
        for row, place in np.argwhere(dead[1:] != dead[:-1]).tolist():
            step = int(rows["count"][row]) - 1
            if place in since:
                spans[since.pop(place), step].append(place)
            else:
                since[place] = step
        before = dead[-1:]
    for place, first in since.items():
        spans[first, journal.steps].append(place)

    outages: list[dict[str, Any]] = [
        {
            "start": Clock.of(layout).text(first),
            "first_step": first,
            "steps": end - first,
            "duration_s": (end - first) * layout["step_s"],
            **{kind: [places[place][1] for place in members if places[place][0] == kind] for kind in _KINDS},
        }
        for (first, end), members in sorted(spans.items())
    ]
    return {
        "customers_out": len({name for outage in outages for name in outage["customers"]}),
        "customer_minutes_out": sum(len(outage["customers"]) * outage["duration_s"] for outage in outages) / 60,
        "outages": outages,
    }


def described(outage: Mapping[str, Any]) -> str:
    """Such as "from 11:01:30, for 6.5 min, no supply to 1 customer (652), 1 voltage (652.1)"."""
    parts = [
        f"{len(names):,} {noun}{'s' * (len(names) != 1)} ({listing(names)})"
        for noun in ("customer", "inverter", "voltage")
        if (names := outage[f"{noun}s"])
    ]
    return f"from {outage['start']}, for {outage['duration_s'] / 60:,.4g} min, no supply to {', '.join(parts)}"


def _recorded(rows: np.ndarray) -> np.ndarray | None:
    """A journal of an earlier release has no such field."""
    return rows["unsupplied"] if "unsupplied" in (rows.dtype.names or ()) else None


def _unpacked(unsupplied: np.ndarray | None, shape: tuple[int, ...]) -> np.ndarray:
    """The first places of a record that has eight to a value, and no value at all for a feeder without switches."""
    if unsupplied is None or not unsupplied.any():
        return np.zeros(shape, dtype=bool)
    return np.unpackbits(np.nan_to_num(unsupplied).astype(np.uint8), axis=-1, count=shape[-1]).astype(bool)


def _dead_places(rows: np.ndarray, layout: Mapping[str, Any]) -> np.ndarray:
    """(steps, voltages + loads + inverters). A load is also out where all monitored voltages of its bus are."""
    voltages = dead_voltages(rows["v_pu"], _recorded(rows))
    loads = np.zeros(rows["load_kw"].shape, dtype=bool)
    if voltages.any():
        on_bus = defaultdict(list)
        for column, voltage in enumerate(layout["voltages"]):
            on_bus[voltage["name"].partition(".")[0]].append(column)
        for column, load in enumerate(layout["loads"]):
            if load["bus"] in on_bus:
                loads[:, column] = voltages[:, on_bus[load["bus"]]].all(axis=1)
    dead = np.hstack([voltages, loads, rows["inverter_v_pu"] < INTERRUPTION_PU])
    return dead | _unpacked(_recorded(rows), dead.shape)
