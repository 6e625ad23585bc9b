"""How far the controller's predictions were from what the grid measured. An error is predicted less measured."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.validation.blocks import Block
from cosim.validation.meters import columns_by_phase
from cosim.validation.outcome import Check, amount, clock
from cosim.validation.violations import Peak

WARNING_PU = 0.005


class Errors:
    """Of a stream of differences, without its NaNs."""

    def __init__(self) -> None:
        self.count, self._sum, self._squares, self.peak = 0, 0.0, 0.0, Peak()

    def add(self, steps: np.ndarray, errors: np.ndarray) -> None:
        finite = errors[np.isfinite(errors)]
        self.count += len(finite)
        self._sum += float(finite.sum())
        self._squares += float(finite @ finite)
        self.peak.add(steps, np.abs(errors))

    def figures(self, unit: str) -> dict[str, Any]:
        values = (
            (self._sum / self.count, (self._squares / self.count) ** 0.5, self.peak.value) if self.count else [None] * 3
        )
        return dict(zip((f"mean_{unit}", f"rms_{unit}", f"max_{unit}"), values, strict=True))


class ModelError:
    def __init__(self, layout: Mapping[str, Any]) -> None:
        self._layout = layout
        self._names = [voltage["name"] for voltage in layout["voltages"]]
        self._columns = columns_by_phase(layout["voltages"])
        self._voltages = {phase: Errors() for phase in self._columns}
        self._losses = Errors()
        self._cost: float | None = None

    def add(self, block: Block) -> None:
        error_pu = block["predicted_voltages"] - block["voltages"]
        for phase, columns in self._columns.items():
            self._voltages[phase].add(block["step"], error_pu[:, columns])
        self._losses.add(block["step"], (block["steps.predicted_losses_kw"] - block["steps.losses_kw"])[:, None])
        if np.isfinite(block["steps.predicted_cost"]).any():
            self._cost = (self._cost or 0.0) + float(np.nansum(block["steps.predicted_cost"]))

    def figures(self) -> dict[str, Any]:
        return {"model_cost": self._cost}

    def checks(self) -> list[Check]:
        phases: dict[str, dict[str, Any]] = {
            phase: errors.figures("pu")
            | {
                "where": self._names[self._columns[phase][errors.peak.place]],
                "time": clock(self._layout, errors.peak.step),
            }
            for phase, errors in self._voltages.items()
            if errors.count
        }
        if not phases:
            return [Check("model", "not_checked", "The controller predicted no voltages to compare.")]
        worst, losses = max(phases.values(), key=lambda phase: phase["max_pu"]), self._losses.figures("kw")
        message = f"Predicted voltages were off by at most {amount(worst['max_pu'], 'pu')}"
        message += f" ({worst['where']} at {worst['time']})"
        message += f", and losses by {amount(losses['max_kw'], 'kW')}." if self._losses.count else "."
        figures = {"max_error_pu": worst["max_pu"], "phases": phases, "losses": losses}
        return [Check("model", "warning" if worst["max_pu"] > WARNING_PU else "reported", message, figures)]
