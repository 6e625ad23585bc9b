"""A small convex program by a few calls of DAQP, a dense active-set solver of quadratic programs.

Each call takes a ball as its tangent, with its curvature in the objective, as sequential quadratic programming does.
From a start near the answer, one or two calls are enough. What the start shows to be slack is left out until it is not.
"""

from dataclasses import dataclass
from typing import NamedTuple

import daqp
import numpy as np
from numpy.typing import NDArray

from eem.types import Complexes, Floats, Ints, SolverError, largest

LEAST_CURVATURE = 1e-4  # of its price, for a variable that has none of its own: DAQP factorises the Hessian
_MAX_CALLS = 20  # after which an interior-point method is quicker
_SOLVED, _INFEASIBLE = 1, -1  # DAQP's exit flags
_UNBOUNDED = 1e30
_ON = 1e-6  # a variable so near a bound or a kink is on it
_NEAR_BALL = 0.9  # of its radius
_FAR_OUT = 1e-3  # a tangent that left an answer so far outside is kept beside the next, so that none comes round again
_LARGE = 40  # variables; below, leaving some out or starting warm saves less than it costs
_BALANCE = 100.0  # of the tolerance, for a slope: the objective then errs by its square
_MOST_VIOLATION = 1e-5  # of a row; a hundred times what DAQP is asked for

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class DenseProgram:
    """Scaled so that the variables, the rows and the costs are all about 1:

    minimise   cost . z + z' hessian z / 2 + kink_price . max(0, kink_rows z - kink)
    such that  lower <= z <= upper,  rows z <= room,  balls z^2 <= 1,
               |circle_offset + circle_rows z| <= 1 + circle_relief . z
    """

    hessian: Floats
    cost: Floats
    lower: Floats
    upper: Floats
    rows: Floats
    room: Floats
    kink_rows: Floats
    kink: Floats
    kink_price: Floats
    balls: Floats
    circle_offset: Complexes
    circle_rows: Complexes
    circle_relief: Floats | float = 0.0


class DenseSolution(NamedTuple):
    z: Floats
    row_dual: Floats
    ball_dual: Floats  # of each norm


def solve_dense(program: DenseProgram, start: Floats, ball_dual: Floats, tolerance: float) -> DenseSolution | None:
    """None where there is no feasible point. ``start`` and ``ball_dual`` are guesses, which save time.

    The answer is outside no ball by more than ``tolerance``.
    """
    return _Search(program, start, ball_dual).run(tolerance)


class _Cuts(NamedTuple):
    rows: Floats
    room: Floats
    owners: Ints  # the balls are numbered first, and then the circles


class _Search:
    def __init__(self, program: DenseProgram, start: Floats, ball_dual: Floats) -> None:
        self._program, self._balls = program, len(ball_dual)
        self._z = z = start.clip(program.lower, program.upper)
        beyond = program.kink_rows.dot(z) - program.kink
        # A kink is taken as the slope of the side that the start is on, until an answer falls on the other.
        self._side, self._kinked = np.copysign(1, beyond), np.abs(beyond) < _ON
        self._cost = program.cost + (program.kink_price * (self._side > 0)).dot(program.kink_rows)
        # A variable that starts on a bound stays there, until its cost pulls it off.
        self._held = self._on_bound() if len(z) >= _LARGE else None
        self._near = program.balls.dot(z * z) > _NEAR_BALL**2
        self._dual = ball_dual * self._near
        if len(program.circle_offset):
            self._dual = np.append(self._dual, np.zeros(len(program.circle_offset)))
        self._old_cuts: list[_Cuts] = []
        self._row_dual: Floats | None = None

    def run(self, tolerance: float) -> DenseSolution | None:
        program, limits = self._program, len(self._program.room)
        for _ in range(_MAX_CALLS):
            cuts = self._cuts()
            if (found := self._solve(*self._objective(), cuts)) is None:
                if self._held is None:
                    return None
                self._held = None
                continue
            (z, dual, pull), moved, before = found, found[0] - self._z, self._dual
            self._z, self._row_dual = z, dual[:limits]
            outside = self._outside()
            settled = not self._correct_guesses(pull, _BALANCE * tolerance) and largest(outside) < tolerance
            if cuts:
                self._dual = np.bincount(np.concatenate([each.owners for each in cuts]), dual[limits:], len(before))
                settled = settled and self._imbalance(self._dual - before, moved) < _BALANCE * tolerance
            if settled:
                return DenseSolution(z, self._row_dual, self._dual[: self._balls])
            if cuts and len(kept := (outside[cuts[0].owners] > _FAR_OUT).nonzero()[0]):
                self._old_cuts.append(_Cuts(cuts[0].rows[kept], cuts[0].room[kept], cuts[0].owners[kept]))
            self._near |= program.balls.dot(z * z) > _NEAR_BALL**2
        raise SolverError("the tangents of the ratings and current limits did not settle")

    def _on_bound(self) -> Mask:
        return np.minimum(self._z - self._program.lower, self._program.upper - self._z) < _ON

    def _phasors(self) -> Complexes:
        return self._program.circle_offset + self._program.circle_rows.dot(self._z)

    def _outside(self) -> Floats:
        """Of each ball and each circle."""
        program, z = self._program, self._z
        outside = np.sqrt(program.balls.dot(z * z)) - 1
        if not len(program.circle_offset):
            return outside
        return np.append(outside, np.abs(self._phasors()) - 1 - np.sum(program.circle_relief * z))

    def _imbalance(self, dual_change: Floats, moved: Floats) -> float:
        """The objective was bent by the last duals, and so its slopes are off by their change."""
        program = self._program
        worst = largest(np.abs(dual_change[: self._balls].dot(program.balls) * moved))
        if len(program.circle_offset):
            worst = max(worst, largest(np.abs(dual_change[self._balls :] * program.circle_rows.dot(moved))))
        return worst

    def _cuts(self) -> list[_Cuts]:
        """The tangents at the present point, and then the old ones."""
        program, owners = self._program, self._near.nonzero()[0]
        if not (len(owners) or len(program.circle_offset)):
            return []
        rows, room = self._ball_tangents(owners), np.ones(len(owners))
        if len(program.circle_offset):
            turns = np.exp(-1j * np.angle(self._phasors()))
            rows = np.concatenate([rows, (turns[:, None] * program.circle_rows).real - program.circle_relief])
            room = np.append(room, 1 - (turns * program.circle_offset).real)
            owners = np.append(owners, np.arange(self._balls, len(self._dual)))
        return [_Cuts(rows, room, owners), *self._old_cuts]

    def _ball_tangents(self, balls: Ints) -> Floats:
        """Each is touched where the variables that are off their bounds would reach it, or else straight ahead."""
        z = self._z
        weighted, stiff = self._program.balls.take(balls, axis=0) * z, self._on_bound() & (np.abs(z) < 1)
        fixed, whole = weighted.dot(z * stiff), np.maximum(weighted.dot(z), 1e-24)
        left, loose, radial = 1 - fixed, whole - fixed, whole**-0.5
        slides = np.minimum(left, loose) > _ON
        of_loose = np.where(slides, np.sqrt(np.abs(left) / np.maximum(loose, _ON)), radial)
        radial[slides] = 1
        return weighted * np.where(stiff, radial[:, None], of_loose[:, None])

    def _objective(self) -> tuple[Floats, Floats]:
        """The Hessian and the cost, with the curvature of what binds."""
        program = self._program
        if not np.count_nonzero(self._dual):
            return program.hessian, self._cost
        bend = np.diag(self._dual[: self._balls].dot(program.balls))
        if np.count_nonzero(circle_dual := self._dual[self._balls :]):
            phasors = self._phasors()
            across = (np.exp(-1j * np.angle(phasors))[:, None] * program.circle_rows).imag
            bend += (across.T * (circle_dual / np.maximum(np.abs(phasors), 1))) @ across
        return program.hessian + bend, self._cost - bend.dot(self._z)

    def _correct_guesses(self, pull: Floats | None, tolerance: float) -> bool:
        """Whether any was wrong."""
        program, z = self._program, self._z
        crossed = (self._side * (program.kink_rows.dot(z) - program.kink) < -_ON) & ~self._kinked
        self._kinked |= crossed
        if pull is None or self._held is None:
            return bool(np.count_nonzero(crossed))
        has_room = np.where(pull > 0, program.upper - z, z - program.lower) > _ON
        freed = self._held & has_room & (np.abs(pull) > tolerance)
        self._held &= ~freed
        return bool(np.count_nonzero(crossed) or np.count_nonzero(freed))

    def _solve(self, hessian: Floats, cost: Floats, cuts: list[_Cuts]) -> tuple[Floats, Floats, Floats | None] | None:
        """Gives z, the duals of the rows and the cuts, and the cost's pull on the variables that were held."""
        program, z, held = self._program, self._z, self._held
        lower, upper, rows, room = program.lower, program.upper, program.rows, program.room
        if cuts:
            rows = np.concatenate([rows, *(each.rows for each in cuts)])
            room = np.concatenate([room, *(each.room for each in cuts)])
        size, count, binding = len(z), len(room), None
        if size >= _LARGE and self._row_dual is not None:
            binding = np.concatenate([self._row_dual, self._dual[cuts[0].owners] if cuts else []])
        if len(kinks := self._kinked.nonzero()[0]):
            # A variable for how far z is on the other side.
            sides, price, more = -self._side[kinks], program.kink_price[kinks], np.arange(len(kinks))
            hessian, rows, zeros = _padded(hessian, len(kinks)), _padded(rows, len(kinks)), np.zeros(len(kinks))
            hessian[size + more, size + more] = LEAST_CURVATURE * price
            rows[count:, :size], rows[count + more, size + more] = sides[:, None] * program.kink_rows[kinks], -1
            cost, room = np.concatenate([cost, price]), np.concatenate([room, sides * program.kink[kinks]])
            lower, upper = np.concatenate([lower, zeros]), np.concatenate([upper, zeros + _UNBOUNDED])
            z, held = np.concatenate([z, zeros]), None if held is None else np.concatenate([held, more < 0])
        if held is None or held.all():
            found = _by_daqp(hessian, cost, lower, upper, rows, room, z, binding)
            return found and (found[0][:size], found[1][:count], None)
        free, fixed = (~held).nonzero()[0], z * held
        of_free = hessian.take(free, axis=0)
        objective = of_free.take(free, axis=1), cost[free] + of_free.dot(fixed)
        limits = lower[free], upper[free], rows.take(free, axis=1), room - rows.dot(fixed)
        if (found := _by_daqp(*objective, *limits, z[free], binding)) is None:
            return None
        z = fixed
        z[free], dual = found
        return z[:size], dual[:count], -(hessian.dot(z) + cost + dual.dot(rows))[:size]


def _padded(matrix: Floats, more: int) -> Floats:
    larger = np.zeros((matrix.shape[0] + more, matrix.shape[1] + more))
    larger[:-more, :-more] = matrix
    return larger


def _by_daqp(
    hessian: Floats,
    cost: Floats,
    lower: Floats,
    upper: Floats,
    rows: Floats,
    room: Floats,
    last: Floats,
    binding: Floats | None,
) -> tuple[Floats, Floats] | None:
    """Gives z and the rows' duals. It starts from the ``last`` z's bounds and the first rows that were ``binding``."""
    size, above, warm = len(cost), np.concatenate([upper, room]), None
    below = above * 0 - _UNBOUNDED
    below[:size] = lower
    if binding is not None:
        warm = np.zeros(len(above))
        warm[:size] = np.where(last - lower < _ON, -1, upper - last < _ON)
        warm[size : size + len(binding)] = binding
    z, _, flag, info = daqp.solve(hessian, cost, rows, above, below, primal_tol=1e-7, eps_prox=0, dual_start=warm)
    if flag == _SOLVED and np.count_nonzero(rows.dot(z) - room < _MOST_VIOLATION) == len(room):
        return z, np.maximum(info["lam"][size:], 0)
    if binding is not None:
        return _by_daqp(hessian, cost, lower, upper, rows, room, last, None)
    if flag != _INFEASIBLE:
        raise SolverError(f"DAQP ended with flag {flag}")
    return None
