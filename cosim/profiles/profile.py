"""Profiles as the player holds them. They are pickled, so this module imports only numpy."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]


class Profile(ABC):
    def __init__(self) -> None:
        self.notes: list[str] = []  # What the user must be told about how the values were made.

    @abstractmethod
    def at(self, step: int) -> Floats:
        """A new array with one value for each name. Steps may be asked for in any order."""


class ConstantProfile(Profile):
    def __init__(self, value: float, count: int) -> None:
        super().__init__()
        self._values = np.full(count, float(value))

    def at(self, step: int) -> Floats:
        return self._values.copy()


class SampledProfile(Profile):
    """Each distinct column once, and no more rows than the file has in the run.

    A step lies at ``positions[step]`` among the rows: 2.25 is a quarter of the way from row 2 to row 3.
    """

    def __init__(self, rows: Floats, positions: Floats, column_of_name: Indices) -> None:
        super().__init__()
        self._rows, self._positions, self._column_of_name = rows, positions, column_of_name

    def at(self, step: int) -> Floats:
        row, fraction = divmod(self._positions.item(step), 1.0)
        values = self._rows[int(row)]
        if fraction:
            values = values + fraction * (self._rows[int(row) + 1] - values)
        return values[self._column_of_name]
