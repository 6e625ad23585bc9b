"""Did the run finish, and were its steps solved, and on time?"""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.validation.blocks import Block
from cosim.validation.outcome import Check, Status, clock, counted

# For each key of the summary: its check, where it is recorded, what it does to the verdict, and what it means.
_TROUBLES: dict[str, tuple[str, str, str, Status, str]] = {
    "unconverged_steps": ("convergence", "flow_status", "unconverged", "failed", "did not converge"),
    "unsettled_steps": ("convergence", "flow_status", "controls_unsettled", "warning", "ended with controls moving"),
    "infeasible_steps": ("solver", "solver_status", "infeasible", "failed", "had no feasible dispatch"),
    "fallback_steps": ("solver", "solver_status", "fallback", "failed", "fell back to safe setpoints"),
    "inexact_steps": ("solver", "solver_status", "inexact", "warning", "ended without an exact solution"),
    "late_steps": (
        "deadline",
        "solver_status",
        "late",
        "warning",
        "kept the last setpoints, as the controller was late",
    ),
}


def completion(summary: Mapping[str, Any]) -> Check:
    steps, planned = summary["steps"], summary["steps_planned"]
    figures = {"steps": steps, "steps_planned": planned}
    if summary["status"] == "complete" and steps == planned:
        resumed = ", ".join(map(str, summary["resumed_at_steps"]))
        message = f"All {counted(steps, 'step')} ran." + f" Resumed at step {resumed}." * bool(resumed)
        return Check("completion", "passed", message, figures)
    cause = " ".join(str(summary["cause"] or summary["status"]).split()).rstrip(".")
    return Check(
        "completion", "failed", f"Not complete, with {steps:,} of {counted(planned, 'step')}: {cause}.", figures
    )


def guests(summary: Mapping[str, Any]) -> list[Check]:
    """Only a complete run that guests drove has the list. One that a guest broke fails on completion."""
    if (doubts := summary.get("guest_doubts")) is None:
        return []
    if doubts:
        return [Check("guests", "warning", " ".join(doubts), {"doubts": list(doubts)})]
    return [Check("guests", "passed", "No publisher failed, and none left early unless its value was to be held.")]


class Execution:
    def __init__(self, layout: Mapping[str, Any], summary: Mapping[str, Any]) -> None:
        self._layout, self._summary = layout, summary
        self._counts: Counter[str] = Counter()
        self._first: dict[str, int] = {}

    def add(self, block: Block) -> None:
        for key, (_, column, label, _, _) in _TROUBLES.items():
            steps = block["step"][block[f"steps.{column}"] == label]
            if len(steps):
                self._counts[key] += len(steps)
                self._first.setdefault(key, int(steps[0]))
        if (settled := block.get("steps.boundary_settled")) is not None:
            self._add_boundary(block, settled == 1)
        self._counts["optimised"] += int(
            np.isin(block["steps.solver_status"], ("unoptimised", "late"), invert=True).sum()
        )
        self._counts["overruns"] += int(np.nansum(block["timing.overrun"]))
        self._counts["paced"] += int(np.isfinite(block["timing.overrun"]).sum())

    def _add_boundary(self, block: Block, settled: np.ndarray) -> None:
        self._counts["rounds"] += int(np.nansum(block["steps.boundary_rounds"]))
        self._counts["unanswered"] += int(np.isnan(block["steps.boundary_gap_pu"]).sum())
        self._counts["boundary_unsettled"] += int((~settled).sum())
        if not settled.all():
            self._first.setdefault("boundary_unsettled", int(block["step"][~settled][0]))

    def _boundary_check(self) -> Check:
        rounds, unsettled, unanswered = (self._counts[key] for key in ("rounds", "boundary_unsettled", "unanswered"))
        figures = {"mean_rounds": rounds / self._summary["steps"], "unsettled_steps": unsettled}
        if not unsettled:
            message = f"Every step settled with the guest, in {figures['mean_rounds']:.1f} rounds on average."
            return Check("boundary", "passed", message, figures)
        first = clock(self._layout, self._first["boundary_unsettled"])
        message = f"{counted(unsettled, 'step')} did not settle with the guest, the first at {first}."
        if unanswered:
            message += f" In {unanswered:,} it never saw the last load: it must iterate, at each step's own time."
        return Check("boundary", "warning", message, figures)

    def figures(self) -> dict[str, Any]:
        figures = {key: self._counts[key] for key in (*_TROUBLES, "overruns")}
        if "late_steps" not in self._summary and not figures["late_steps"]:  # an earlier release had no deadline
            del figures["late_steps"]
        return figures

    def checks(self) -> list[Check]:
        checks = [self._check("convergence", "Every step converged.")]
        if self._counts["rounds"]:
            checks.append(self._boundary_check())
        if self._counts["optimised"]:
            checks.append(self._check("solver", "No step was infeasible, inexact or a fallback."))
        if self._counts["paced"]:
            late, error_ms = self._counts["overruns"], self._summary["pacing_error_ms_p99"]
            message = f"{counted(late, 'step')} overran the wall clock."
            message += f" 99% began within {error_ms:.1f} ms of their time." if error_ms is not None else ""
            checks.append(Check("pacing", "warning" if late else "passed", message, {"overruns": late}))
        if self._counts["late_steps"]:
            checks.append(self._check("deadline", ""))
        return checks

    def _check(self, name: str, if_passed: str) -> Check:
        if not self._summary["steps"]:
            return Check(name, "not_checked", "No step was recorded.")
        figures = {key: self._counts[key] for key, trouble in _TROUBLES.items() if trouble[0] == name}
        met = [key for key, count in figures.items() if count]
        began = {key: clock(self._layout, self._first[key]) for key in met}
        sentences = [f"{counted(figures[key], 'step')} {_TROUBLES[key][4]}, the first at {began[key]}." for key in met]
        first = {"first_time": began[met[0]]} if met else {}
        return Check(name, _TROUBLES[met[0]][3] if met else "passed", " ".join(sentences) or if_passed, figures | first)
