"""How a controller's model follows the table of what the scenario does not control."""

from collections.abc import Sequence
from typing import Any

import numpy as np


class Followed:
    """Collects, for places in the model, the power that each draws for a unit more of a column."""

    def __init__(self, columns: Sequence[str]) -> None:
        self._column = {name: number for number, name in enumerate(columns)}
        self._entries: list[tuple[int, int, complex, float]] = []

    def __contains__(self, column: str) -> bool:
        return column in self._column

    def add(self, place: int, column: str, kva: complex, start: float) -> None:
        if column in self and place >= 0:
            self._entries.append((place, self._column[column], kva / 1000, start))

    def add_converter(self, place: int, name: str, leg: str, drawn_kva: complex) -> None:
        self.add(place, f"{name}.kw{leg}", -1, -drawn_kva.real)
        self.add(place, f"{name}.kvar{leg}", -1j, -drawn_kva.imag)

    def arrays(self, dss: Any) -> dict[str, np.ndarray]:
        """The model has one factor for all its sources, so it follows their shapes only if each has one."""
        sources = [f"vsource.{source.Name()}.multiplier" for source in dss.Vsources]
        shaped = [self._column[name] for name in sources] if all(name in self for name in sources) else []
        return {
            "element_places": np.array([entry[:2] for entry in self._entries], dtype=np.intp).reshape(-1, 2),
            "element_mva": np.array([entry[2] for entry in self._entries], dtype=np.complex128),
            "element_start": np.array([entry[3] for entry in self._entries], dtype=np.float64),
            "source_columns": np.array(shaped, dtype=np.intp),
        }
