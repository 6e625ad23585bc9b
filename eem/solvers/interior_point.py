"""A large program by a primal-dual interior-point method (Mehrotra's) that uses its structure.

Inverters are coupled only through a few dense rows: the limits, and the directions of the losses' curvature. Kinks and
balls each touch a few variables. So each Newton system is a sparse matrix plus a dense one of low rank, which BLAS
forms far faster than a sparse solver can.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.linalg.blas import dsyrk
from scipy.sparse.linalg import splu

from eem.solvers.program import Answer, Program
from eem.types import Floats, SolverError

_MOST_ITERATIONS = 60  # the method needs a few dozen
_TOLERANCE = 1e-6  # of the objective, for each variable
_RESIDUAL = 1e-4  # of a row, which is a hundredth of a voltage's tolerance. High prices leave rounding errors near 1e-6


def solve_by_interior_point(program: Program) -> Answer:
    """The program must have no equalities. Raises SolverError."""
    try:
        return _Iteration(program).run()
    except (LinAlgError, RuntimeError) as error:
        raise SolverError(str(error)) from None


class _Iteration:
    """Its unknowns are d, of the variables that are not fixed, and t = max(0, beyond + kinks d).

    Each inequality g <= 0 has a slack s = -g and a dual. They are, in order: the lower bounds, the upper ones, the
    rows, t's two bounds, and (balls z^2 - 1) / 2.
    """

    def __init__(self, program: Program) -> None:
        self._given = given = program.arrays()
        self._free = free = np.flatnonzero(given.upper - given.lower > _TOLERANCE)
        self._fixed = np.where(given.upper - given.lower > _TOLERANCE, 0.0, given.upper - given.start)
        self._all_rows = program.rows.dense(program.width)
        self._squares = program.squares.dense(program.width)
        self._kinks, self._balls = (
            sparse.csr_array(matrix.triplets(), shape=(matrix.height, program.width))
            for matrix in (program.kinks, program.balls)
        )
        self._dense = np.concatenate([self._all_rows, self._squares]).take(free, axis=1)
        self._sparse = sparse.vstack([self._kinks, self._balls], format="csr")[:, free]
        self._curvature = given.curvature[free] + _TOLERANCE * (np.abs(given.slope[free]) + 1)
        self._bounded = [np.flatnonzero(np.isfinite(bound[free])) for bound in (given.lower, given.upper)]
        sizes = [*map(len, self._bounded), len(given.room), *[len(given.beyond)] * 2, self._balls.shape[0]]
        self._cuts = np.cumsum(sizes)[:-1]

    def _whole(self, d: Floats) -> Floats:
        change = self._fixed.copy()
        change[self._free] = d
        return change

    def _values(self, d: Floats, t: Floats) -> Floats:
        given, change = self._given, self._whole(d)
        z = given.start + change
        low, high = (self._free[each] for each in self._bounded)
        rows = self._all_rows.dot(change) - given.room
        parts = (given.lower - z)[low], (z - given.upper)[high], rows, given.beyond + self._kinks @ change - t, -t
        return np.concatenate([*parts, (self._balls @ (z * z) - 1) / 2])

    def _by_bounds(self, low: Floats, high: Floats) -> Floats:
        total = np.zeros(len(self._free))
        total[self._bounded[0]] += low
        total[self._bounded[1]] += high
        return total

    def _pushes(self, weights: Floats, local: sparse.csr_array) -> tuple[Floats, Floats]:
        """The sum of the inequalities' gradients with these weights: in d, and in t."""
        low, high, rows, kinks, floors, balls = np.split(weights, self._cuts)
        in_d = self._by_bounds(-low, high) + rows.dot(self._dense[: len(rows)]) + np.append(kinks, balls) @ local
        return in_d, -kinks - floors

    def run(self) -> Answer:
        given, free, limits = self._given, self._free, len(self._given.room)
        lower, upper = (np.clip(bound[free], -1, 1) for bound in (given.lower, given.upper))
        d = (lower + upper) / 2 - given.start[free]
        t = np.maximum(given.beyond + self._kinks @ self._whole(d), 0) + 0.3
        slack = np.maximum(-self._values(d, t), 0.3)
        dual = np.ones(len(slack))
        dual[: self._cuts[0]] = np.maximum(given.slope[free][self._bounded[0]], 1)
        local, in_ball = self._sparse.copy(), slice(self._sparse.indptr[len(t)], None)
        for _ in range(_MOST_ITERATIONS):
            change = self._whole(d)
            local.data[in_ball] = self._sparse.data[in_ball] * (given.start + change)[free][local.indices[in_ball]]
            along = self._squares.dot(change)
            in_d, in_t = self._pushes(dual, local)
            gradient = given.slope[free] + self._curvature * d + along.dot(self._dense[limits:]) + in_d
            residual = self._values(d, t) + slack
            gap = slack.dot(dual)
            imbalance = np.abs(gradient / (1 + np.abs(given.slope[free]))).max() / (1 + dual[self._cuts[1] :].max())
            if (
                gap < _TOLERANCE * (len(d) + abs(given.slope.dot(change)))
                and max(np.abs(residual).max(), imbalance) < _RESIDUAL
            ):
                return self._answer(change, dual)

            weight = dual / slack
            low, high, rows, kinks, floors, balls = np.split(weight, self._cuts)
            diagonal = self._curvature + self._by_bounds(low, high) + (dual[self._cuts[-1] :] @ self._balls)[free]
            near = local.T @ local.multiply(np.append(kinks * floors / (kinks + floors), balls)[:, None])
            solve = self._factorised(
                near + sparse.diags_array(diagonal), np.pad(rows, (0, len(along)), constant_values=1)
            )
            target = np.zeros(len(slack))
            for corrector in (False, True):
                pull = target / slack - dual + weight * residual
                pull_d, pull_t = self._pushes(pull, local)
                t_right = (-given.kink_price - in_t - pull_t) / (kinks + floors)
                step_d = solve(np.append(kinks * t_right, 0 * balls) @ local - gradient - pull_d)
                by_kinks, by_balls = np.split(local @ step_d, [len(t)])
                step_t = t_right + kinks * by_kinks / (kinks + floors)
                by_rows = self._dense[:limits].dot(step_d)
                moved = [-step_d[self._bounded[0]], step_d[self._bounded[1]], by_rows, by_kinks - step_t, -step_t]
                moved_by = np.concatenate([*moved, by_balls])
                step_slack, step_dual = -residual - moved_by, pull + weight * moved_by
                length = 1 / max(1.0, (-step_slack / slack).max() / 0.995, (-step_dual / dual).max() / 0.995)
                if not corrector:
                    shrink = (slack + length * step_slack).dot(dual + length * step_dual) / gap
                    target = shrink**2 * gap / len(slack) - length * step_slack * step_dual
                    residual[self._cuts[-1] :] += (
                        length**2 * (self._balls @ (self._whole(step_d) - self._fixed) ** 2) / 2
                    )
            d = d + length * step_d
            t = t + length * step_t
            slack = slack + length * step_slack
            dual = dual + length * step_dual
        raise SolverError("the interior-point method did not converge")

    def _factorised(self, near: sparse.sparray, weights: Floats) -> Callable[[Floats], Floats]:
        """Solves with  near + dense' diag(weights) dense:  as it is, or by Woodbury's identity if smaller."""
        scaled = self._dense * np.sqrt(weights)[:, None]
        if scaled.shape[1] < 2 * len(scaled):
            matrix = dsyrk(1.0, scaled.T) + near.toarray()
            matrix.flat[:: len(matrix) + 1] *= 1 + _TOLERANCE**2
            whole = cho_factor(matrix, overwrite_a=True, check_finite=False)
            return lambda right: cho_solve(whole, right, check_finite=False)
        factors = splu(sparse.csc_array(near), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
        spread = factors.solve(scaled.T)
        core = cho_factor(np.eye(len(scaled)) + scaled.dot(spread), overwrite_a=True, check_finite=False)

        def roughly(right: Floats) -> Floats:
            return factors.solve(right) - spread.dot(cho_solve(core, right.dot(spread), check_finite=False))

        def refined(right: Floats) -> Floats:
            first = roughly(right)
            return first + roughly(right - near @ first - scaled.dot(first).dot(scaled))

        return refined

    def _answer(self, change: Floats, dual: Floats) -> Answer:
        given = self._given
        z = (given.start + change).clip(given.lower, given.upper)
        along = self._squares.dot(change)
        value = given.slope.dot(change) + (given.curvature.dot(change * change) + along.dot(along)) / 2
        value += given.kink_price.dot(np.maximum(given.beyond + self._kinks @ change, 0))
        _, _, rows, _, _, balls = np.split(dual, self._cuts)
        return Answer(z, z - given.start, value, rows, balls, given.slope + rows.dot(self._all_rows))
