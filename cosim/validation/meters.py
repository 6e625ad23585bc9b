"""Statistics that are fed a few steps at a time, and keep none of them."""

from collections.abc import Sequence
from functools import cache

import numpy as np

_PHASES = {"1": "A", "2": "B", "3": "C"}


def phase_of(voltage: str) -> str:
    """Such as A for 114.1 and AB for 799.1-2."""
    return _letters(voltage.rpartition(".")[2])


@cache
def _letters(numbers: str) -> str:
    nodes = numbers.split("-")
    return "".join(_PHASES[node] for node in nodes) if set(nodes) <= set(_PHASES) else "other"


def columns_by_phase(voltages: Sequence[str]) -> dict[str, np.ndarray]:
    phases = np.array([phase_of(name) for name in voltages])
    in_order = sorted(set(phases.tolist()), key=lambda phase: (len(phase), phase))
    return {phase: np.flatnonzero(phases == phase) for phase in in_order}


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
    """The windows of ``cosim.windows``, for rows that are handed in. The run's last step ends the last window."""

    def __init__(self, columns: int, window_steps: int, steps: int) -> None:
        self._columns, self._window_steps, self._steps = columns, window_steps, steps
        self._open, self._seen = Rms(columns), 0

    def add(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first step, and a row of values, for each window that these rows complete."""
        first_steps, values = [], []
        while len(rows):
            first = self._seen - self._seen % self._window_steps
            end = min(first + self._window_steps, self._steps)
            part, rows = rows[: end - self._seen], rows[end - self._seen :]
            self._open.add(part)
            self._seen += len(part)
            if self._seen == end:
                first_steps.append(first)
                values.append(self._open.values)
                self._open = Rms(self._columns)
        return np.array(first_steps, dtype=np.intp), np.array(values).reshape(len(values), self._columns)
