"""Hold a stream of values against limits, and remember the worst violation at each place."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cosim.validation.outcome import Check, Finding, clock, counted

MAX_FINDINGS = 100


class Violations:
    """Rows are steps or windows, and columns are places. NaN is not judged."""

    def __init__(
        self, layout: Mapping[str, Any], places: Sequence[str], unit: str | Sequence[str], phases: Sequence[str] = ()
    ) -> None:
        self._layout, self._places, self._phases = layout, places, phases
        self._units = [unit] * len(places) if isinstance(unit, str) else unit
        self.rows_judged = self.rows_out = self.rows = 0
        self.largest = 0.0  # beyond a limit, whether within the tolerance or not
        self._size, self._value, self._limit = np.zeros((3, len(places)))
        self._step, self._first, self._count = np.zeros((3, len(places)), dtype=np.intp)

    def add(self, steps: np.ndarray, values: np.ndarray, low: ArrayLike, high: ArrayLike, tolerance: ArrayLike) -> None:
        self.rows += len(values)
        if not values.size:
            return
        low, high, tolerance = np.asarray(low), np.asarray(high), np.asarray(tolerance)
        nearest = np.clip(values, low, high)
        with np.errstate(invalid="ignore"):
            size = np.abs(values - nearest)
        out = (values < low - tolerance) | (values > high + tolerance)
        self.rows_judged += int((~np.isnan(nearest)).any(axis=1).sum())
        self.largest = float(np.max(size, where=np.isfinite(size), initial=self.largest))
        if not out.any():
            return
        self.rows_out += int(out.any(axis=1).sum())
        size = np.where(out, size, 0)
        row, columns = size.argmax(axis=0), np.arange(values.shape[1])
        worse = size[row, columns] > self._size
        for kept, new in ((self._size, size), (self._value, values), (self._limit, nearest)):
            kept[worse] = new[row, columns][worse]
        self._step[worse] = steps[row][worse]
        np.copyto(self._first, steps[out.argmax(axis=0)], where=self._count == 0)
        self._count += out.sum(axis=0)

    def compare(self, steps: np.ndarray, recorded: np.ndarray, expected: np.ndarray, tolerance: ArrayLike) -> None:
        """Where there is an expected value, a missing recorded one is a violation."""
        self.add(steps, np.where(np.isnan(recorded), np.inf, recorded), expected, expected, tolerance)

    def findings(self) -> tuple[Finding, ...]:
        return tuple(
            Finding(
                where=self._places[place],
                phase=self._phases[place] if self._phases else None,
                step=int(self._step[place]),
                time=clock(self._layout, int(self._step[place])),
                value=known(self._value[place]),
                limit=known(self._limit[place]),
                size=known(self._size[place]),
                unit=self._units[place],
                count=int(self._count[place]),
                first_time=clock(self._layout, int(self._first[place])),
            )
            for place in np.argsort(-self._size, kind="stable")[:MAX_FINDINGS]
            if self._count[place]
        )

    def check(self, name: str, if_passed: str, fault: str, row: str = "step", **figures: Any) -> Check:
        """``fault`` ends the sentence "3 of 600 steps ..."."""
        if not self.rows_judged:
            return Check(name, "not_checked", "No step has a solution to judge.")
        figures |= {f"{row}s": self.rows, f"{row}s_judged": self.rows_judged, f"{row}s_out": self.rows_out}
        figures["places_out"] = int(np.count_nonzero(self._count))
        if findings := self.findings():
            message = f"{self.rows_out:,} of {counted(self.rows, row)} {fault}. Worst: {findings[0]}."
            return Check(name, "failed", message, figures, findings)
        unjudged = self.rows - self.rows_judged
        return Check(name, "passed", if_passed + f" Not judged: {counted(unjudged, row)}." * bool(unjudged), figures)


class Peak:
    """The highest value of all, with its place and step."""

    def __init__(self) -> None:
        self.value, self.place, self.step = -np.inf, 0, 0

    def add(self, steps: np.ndarray, values: np.ndarray) -> None:
        if values.size:
            finite = np.where(np.isfinite(values), values, -np.inf)
            row, place = divmod(int(finite.argmax()), values.shape[1])
            if finite[row, place] > self.value:
                self.value, self.place, self.step = float(finite[row, place]), place, int(steps[row])


def known(value: float) -> float | None:
    """JSON has no NaN."""
    return float(value) if np.isfinite(value) else None
