"""Fewer points for a plot, with every extreme kept at its own time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

POINTS = 1500


@dataclass(frozen=True)
class Series:
    time_s: np.ndarray  # since the first day's midnight
    values: np.ndarray  # NaN leaves a gap
    where: Sequence[str] | None = None  # for each point, such as the node that had the highest voltage


class Thinner:
    """Cuts the rows into equal spans, and keeps the lowest and the highest of each column in each span.

    The first and last rows are kept too. Rows come in order, and row ``n`` is at ``start_s + n * every_s``.
    """

    def __init__(self, rows: int, columns: int, start_s: float, every_s: float, points: int = POINTS) -> None:
        self._start_s, self._every_s = start_s, every_s
        self.span = 1 if rows <= points else math.ceil(2 * rows / points)
        spans = math.ceil(rows / self.span)
        # Along the first axis: the lowest, then the negative of the highest.
        self._best = np.full((2, spans, columns), np.inf)
        self._row = np.zeros((2, spans, columns), dtype=np.intp) + (np.arange(spans) * self.span)[:, None]
        self._tag = np.zeros((2, spans, columns), dtype=np.intp)
        self._ends: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._seen = 0

    def add(self, values: np.ndarray, tags: np.ndarray | None = None) -> None:
        """``tags`` has a number for each value, which ``series`` looks up in its ``names``."""
        if not len(values):
            return
        tags = np.zeros(values.shape, dtype=np.intp) if tags is None else tags
        first, lead = divmod(self._seen, self.span)
        spans = math.ceil((lead + len(values)) / self.span)
        touched, columns = slice(first, first + spans), np.arange(values.shape[1])
        for side, sign in enumerate((1, -1)):
            padded = np.full((spans * self.span, len(columns)), np.inf)
            padded[lead : lead + len(values)] = np.where(np.isfinite(values), sign * values, np.inf)
            place = padded.reshape(spans, self.span, -1).argmin(axis=1) + (np.arange(spans) * self.span)[:, None]
            best, row = padded[place, columns], np.maximum(place - lead, 0)
            better = best < self._best[side, touched]
            for kept, new in ((self._best, best), (self._row, self._seen + row), (self._tag, tags[row, columns])):
                np.copyto(kept[side, touched], new, where=better)
        self._ends = {0: self._ends.get(0, (values[0].copy(), tags[0].copy()))}
        self._seen += len(values)
        self._ends[self._seen - 1] = values[-1].copy(), tags[-1].copy()

    def series(self, column: int = 0, names: Sequence[str] | None = None) -> Series:
        ends = self._ends.values()
        rows = np.append(self._row[:, :, column], list(self._ends)).astype(np.intp)
        values = np.append(self._best[:, :, column] * [[1], [-1]], [end[0][column] for end in ends])
        tags = np.append(self._tag[:, :, column], [end[1][column] for end in ends]).astype(np.intp)
        rows, chosen = np.unique(rows, return_index=True)
        return Series(
            self._start_s + rows * self._every_s,
            np.where(np.isfinite(values), values, np.nan)[chosen],
            None if names is None else [names[tag] for tag in tags[chosen]],
        )
