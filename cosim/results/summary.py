"""The totals and counts of ``summary.json``, all from what the grid measured."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.results.fairness import Shares
from cosim.results.journal import JournalReader
from cosim.results.outages import live_voltages, outage_figures
from cosim.results.switch_events import switch_events
from cosim.results.tables import curtailed_kw, device_readings, tripped_kw
from cosim.results.windows import is_out, window_rms, windows_of
from eem.types import Status
from feeders.flow import Flow
from hil.readings import Quality

INSTANT_TOLERANCE_PU = 0.001
OVERLOAD_TOLERANCE = 0.001  # of an inverter's rating


def summarise(journal: JournalReader, layout: Mapping[str, Any]) -> dict[str, Any]:
    """Steps whose power flow did not converge add to no total; they are counted."""
    kept: dict[str, list[np.ndarray]] = defaultdict(list)
    shares = Shares(layout["inverters"])
    for rows in journal.chunks():
        for name in ("cost", "predicted_cost", "losses_kw", "solver_status", "flow_status", "relaxation_gap"):
            kept[name].append(rows[name][:, 0].copy())
        for name in ("step_ms", "pacing_error_ms", "overrun"):
            kept[name].append(rows[name][:, 0].copy())
        kept["available_kw"].append(rows["available_kw"].sum(axis=1))
        kept["curtailed_kw"].append(curtailed_kw(rows, layout).sum(axis=1))
        kept["tripped_kw"].append(tripped_kw(rows).sum(axis=1))
        shares.add(rows["available_kw"], curtailed_kw(rows, layout) + tripped_kw(rows))
        v_pu = live_voltages(rows)
        kept["v_min"].append(np.fmin.reduce(v_pu, axis=1))
        kept["v_max"].append(np.fmax.reduce(v_pu, axis=1))
    steps = defaultdict(lambda: np.zeros(0), {name: np.concatenate(parts) for name, parts in kept.items()})
    hours = layout["step_s"] / 3600
    low, high = layout["instant_pu"]
    beyond = (steps["v_min"] < low - INSTANT_TOLERANCE_PU) | (steps["v_max"] > high + INSTANT_TOLERANCE_PU)
    return {
        "steps": journal.steps,
        "cost": float(np.nansum(steps["cost"])),
        "model_cost": _of_known(np.sum, steps["predicted_cost"]),
        "available_kwh": hours * float(steps["available_kw"].sum()),
        "curtailed_kwh": hours * float(np.nansum(steps["curtailed_kw"])),
        "tripped_kwh": hours * float(steps["tripped_kw"].sum()),
        "losses_kwh": hours * float(np.nansum(steps["losses_kw"])),
        **shares.figures(),
        "v_min_pu": _of_known(np.min, steps["v_min"]),
        "v_max_pu": _of_known(np.max, steps["v_max"]),
        "steps_out": int(beyond.sum()),
        **_windows(journal, layout),
        **{
            f"{status.name.lower()}_steps": int((steps["solver_status"] == status).sum())
            for status in (Status.INFEASIBLE, Status.FALLBACK, Status.INEXACT, Status.LATE)
        },
        "unconverged_steps": int((steps["flow_status"] == Flow.UNCONVERGED).sum()),
        "unsettled_steps": int((steps["flow_status"] == Flow.CONTROLS_UNSETTLED).sum()),
        "relaxation_gap_max": _of_known(np.max, steps["relaxation_gap"]),
        **_switching(journal, layout),
        "switch_events": switch_events(journal, layout),
        **outage_figures(journal, layout),
        "step_ms_median": _of_known(np.median, steps["step_ms"]),
        "overruns": int(np.nansum(steps["overrun"])),
        "pacing_error_ms_p99": _of_known(lambda values: np.percentile(values, 99), steps["pacing_error_ms"]),
        "device_steps": _device_steps(journal, layout),
    }


def _of_known(statistic: Any, values: np.ndarray) -> float | None:
    known = values[np.isfinite(values)]
    return float(statistic(known)) if len(known) else None


def _windows(journal: JournalReader, layout: Mapping[str, Any]) -> dict[str, int]:
    size = windows_of(layout)
    out = [is_out(rms, layout["average_pu"]) for rms in window_rms(map(live_voltages, journal.chunks()), *size)]
    limit_kva = (1 + OVERLOAD_TOLERANCE) * np.array([unit["kva"] for unit in layout["inverters"]])
    apparent = window_rms((np.hypot(rows["p_kw"], rows["q_kvar"]) for rows in journal.chunks()), *size)
    overloaded = sum(bool((rms > limit_kva).any()) for rms in apparent)
    return {"windows": len(out), "windows_out": sum(out), "windows_overloaded": overloaded}


def _switching(journal: JournalReader, layout: Mapping[str, Any]) -> dict[str, int]:
    """From the end of the first step on, as that one only brings the controls to the run's own load."""
    tap_step = np.array([regulator["tap_step"] or np.inf for regulator in layout["regulators"]])
    moves = {"tap_moves": 0, "capacitor_moves": 0}
    previous = None
    for rows in journal.chunks():
        previous = rows[:1] if previous is None else previous
        taps, states = (np.diff(rows[name], axis=0, prepend=previous[name]) for name in ("taps", "capacitors"))
        moves["tap_moves"] += int(np.rint(np.abs(taps) / tap_step).sum())
        moves["capacitor_moves"] += int(np.abs(states).sum())
        previous = rows[-1:].copy()
    return moves


def _device_steps(journal: JournalReader, layout: Mapping[str, Any]) -> dict[str, dict[str, int]]:
    """For each device, how many steps had each quality."""
    counts: dict[str, Counter[int]] = {name: Counter() for name in layout["devices"]}
    for rows in journal.chunks() if counts else ():
        for counter, column in zip(counts.values(), device_readings(rows, layout)["quality"].T, strict=True):
            counter.update(column.astype(int).tolist())
    return {
        name: {Quality(quality).name.lower(): count for quality, count in sorted(counter.items())}
        for name, counter in counts.items()
    }
