"""A thin way to hand Clarabel a program:  minimise z'Pz / 2 + c'z  such that  b - Az  lies in a product of cones."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import clarabel
import numpy as np

from eem.types import Floats, Ints, SolverError

_SOLVED = (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)
_INFEASIBLE = (clarabel.SolverStatus.PrimalInfeasible, clarabel.SolverStatus.AlmostPrimalInfeasible)


class _Columns(NamedTuple):
    """All that Clarabel reads of a sparse matrix. Building SciPy's takes as long as a small solve."""

    data: list[float]
    indices: list[int]
    indptr: list[int]
    shape: tuple[int, int]
    has_canonical_format: bool = True


class _Entries:
    def __init__(self) -> None:
        self._parts: list[tuple[Ints, Ints, Floats]] = []

    def add(self, rows: Ints, columns: Ints, values: Floats | float) -> None:
        self._parts.append((rows, columns, values if isinstance(values, np.ndarray) else np.full(len(rows), values)))

    def add_block(self, rows: Ints, columns: Ints, values: Floats) -> None:
        self._parts.append((rows.repeat(len(columns)), columns[None].repeat(len(rows), 0).ravel(), values.ravel()))

    def columns(self, shape: tuple[int, int]) -> _Columns:
        """No place may have been given twice."""
        rows, columns, values = (np.concatenate(part) for part in zip(*self._parts, strict=True))
        order = np.argsort(columns * shape[0] + rows)
        starts = np.searchsorted(columns[order], np.arange(shape[1] + 1))
        return _Columns(values[order].tolist(), rows[order].tolist(), starts.tolist(), shape)


@dataclass(frozen=True)
class ConeSolution:
    primal: Floats
    dual: Floats


class ConeProgram:
    """Each method gives back the numbers of the variables or rows it made, to be filled in ``a`` and ``p``."""

    def __init__(self) -> None:
        self.a = _Entries()
        self.p = _Entries()  # the upper triangle only
        self._costs: list[Floats] = []
        self._bounds: list[Floats] = []
        self._cones: list[Any] = []
        self._variable_count = self._row_count = 0

    def variables(self, costs: Floats) -> Ints:
        self._costs.append(costs)
        self._variable_count += len(costs)
        return np.arange(self._variable_count - len(costs), self._variable_count)

    def _rows(self, bounds: Floats, cones: list[Any]) -> Ints:
        if len(bounds):
            self._bounds.append(bounds)
            self._cones += cones
            self._row_count += len(bounds)
        return np.arange(self._row_count - len(bounds), self._row_count)

    def equal_to(self, bounds: Floats) -> Ints:
        return self._rows(bounds, [clarabel.ZeroConeT(len(bounds))])

    def at_most(self, bounds: Floats) -> Ints:
        return self._rows(bounds, [clarabel.NonnegativeConeT(len(bounds))])

    def discs(self, radius_and_offsets: Floats) -> Ints:
        """Three rows for each row given: with r = b - Az, r[0] >= |(r[1], r[2])|."""
        cones = [clarabel.SecondOrderConeT(3)] * len(radius_and_offsets)
        return self._rows(radius_and_offsets.ravel(), cones).reshape(-1, 3)

    def balls(self, radii: Floats, size: int) -> Ints:
        """1 + size rows for each radius: with r = b - Az, r[0] >= |r[1:]|."""
        bounds = np.column_stack([radii, np.zeros((len(radii), size))])
        return self._rows(bounds.ravel(), [clarabel.SecondOrderConeT(1 + size)] * len(radii)).reshape(-1, 1 + size)

    def solve(self, tolerance: float = 1e-7) -> ConeSolution | None:
        """None where there is no feasible point."""
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.direct_solve_method = "qdldl"
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        size = self._variable_count
        costs, bounds = np.concatenate(self._costs), np.concatenate(self._bounds)
        if not np.isfinite(costs.sum() + bounds.sum()):
            raise SolverError("the problem's data are not finite")
        p, a = self.p.columns((size, size)), self.a.columns((self._row_count, size))
        for careful in (False, True):
            settings.iterative_refinement_enable = careful
            result = clarabel.DefaultSolver(p, costs.tolist(), a, bounds.tolist(), self._cones, settings).solve()
            if result.status in (_SOLVED if careful else _SOLVED[:1]):
                return ConeSolution(np.array(result.x), np.array(result.z))
            if result.status in (_INFEASIBLE if careful else _INFEASIBLE[:1]):
                return None
        raise SolverError(f"the solver ended with {result.status}")
