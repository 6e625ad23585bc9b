"""Statistics that are fed a few steps at a time, and keep none of them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

SPLIT = "split"
_PHASES = {"1": "A", "2": "B", "3": "C"}
_SPLIT_PHASE_LEG_V = 150

Voltages = Sequence[Mapping[str, Any]]  # as the layout lists them


def phases_of(voltages: Voltages) -> list[str]:
    """Such as A for 114.1 and AB for 799.1-2.

    Nodes 1 and 2 of a 120/240 V service are the halves of one phase, which may be any, so they are called ``SPLIT``.
    """
    names = [voltage["name"].rpartition(".") for voltage in voltages]
    low_voltage = defaultdict(set)
    for (bus, _, numbers), voltage in zip(names, voltages, strict=True):
        if voltage["base_v"] < _SPLIT_PHASE_LEG_V * (1 + numbers.count("-")):
            low_voltage[bus].update(numbers.split("-"))
    return [SPLIT if low_voltage.get(bus) == {"1", "2"} else _letters(numbers) for bus, _, numbers in names]


@cache
def _letters(numbers: str) -> str:
    nodes = numbers.split("-")
    return "".join(_PHASES[node] for node in nodes) if set(nodes) <= set(_PHASES) else "other"


def phase_label(phase: str, *, capital: bool = False) -> str:
    label = "split-phase" if phase == SPLIT else f"phase {phase}"
    return label[0].upper() + label[1:] if capital else label


def columns_by_phase(voltages: Voltages) -> dict[str, np.ndarray]:
    phases = np.array(phases_of(voltages))
    in_order = sorted(set(phases.tolist()), key=lambda phase: (len(phase), phase))
    return {phase: np.flatnonzero(phases == phase) for phase in in_order}


def stated_windows(layout: Mapping[str, Any]) -> tuple[int, int]:
    """The steps in a window, and how many of the first lie before the run."""
    return layout["window_steps"], layout.get("window_offset_steps", 0)


class Rms:
    """Of each column, without its NaN rows."""

    def __init__(self, columns: int) -> None:
        self._squares, self._counts = np.zeros(columns), np.zeros(columns)

    def add(self, rows: np.ndarray) -> None:
        self._squares += np.nansum(rows**2, axis=0)
        self._counts += np.isfinite(rows).sum(axis=0)

    @property
    def values(self) -> np.ndarray:
        return np.sqrt(self._squares / np.where(self._counts > 0, self._counts, np.nan))


class WindowRms:
    """The summary's windows, for rows that are handed in. The run's last step ends the last window."""

    def __init__(self, columns: int, window_steps: int, steps: int, offset_steps: int = 0) -> None:
        self._columns, self._window_steps, self._steps, self._offset = columns, window_steps, steps, offset_steps
        self._open, self._seen = Rms(columns), 0

    @classmethod
    def of(cls, layout: Mapping[str, Any], columns: int, steps: int) -> "WindowRms":
        window_steps, offset_steps = stated_windows(layout)
        return cls(columns, window_steps, steps, offset_steps)

    def add(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first step, and a row of values, for each window that these rows complete."""
        first_steps, values = [], []
        while len(rows):
            first = self._seen - (self._seen + self._offset) % self._window_steps
            end = min(first + self._window_steps, self._steps)
            part, rows = rows[: end - self._seen], rows[end - self._seen :]
            self._open.add(part)
            self._seen += len(part)
            if self._seen == end:
                first_steps.append(max(first, 0))
                values.append(self._open.values)
                self._open = Rms(self._columns)
        return np.array(first_steps, dtype=np.intp), np.array(values).reshape(len(values), self._columns)
