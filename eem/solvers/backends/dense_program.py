"""A small convex program by a few calls of DAQP, a dense active-set solver of quadratic programs.

Each call takes a ball as its tangent, with its curvature in the objective, as sequential quadratic programming does.
From a start near the answer, one or two calls are enough. What the start shows to be slack is left out until it is not.
"""

from dataclasses import dataclass
from typing import NamedTuple

import daqp
import numpy as np
from numpy.typing import NDArray

from eem.types import Complexes, Floats, Ints, SolverError

LEAST_CURVATURE = 1e-4  # of its price, for a variable that has none of its own: DAQP factorises the Hessian
_MAX_CALLS = 20  # after which an interior-point method is quicker
_SOLVED, _INFEASIBLE = 1, -1  # DAQP's exit flags
_UNBOUNDED = 1e30
_ON = 1e-6  # a variable so near a bound or a kink is on it
_NEAR_BALL = 0.7  # of its radius
_FAR_OUT = 1e-3  # a tangent that left an answer so far outside is kept beside the next, so that none comes round again
_HOLD_FROM = 40  # variables; below, leaving some out saves less than it costs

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

    The answer is outside no ball by more than ``tolerance``, and no cost is off its balance by ten times that.
    """
    return _Search(program, start, ball_dual).run(tolerance)


class _Search:
    def __init__(self, program: DenseProgram, start: Floats, ball_dual: Floats) -> None:
        self._program, self._ball_dual = program, ball_dual
        self._z = z = np.minimum(np.maximum(start, program.lower), program.upper)
        beyond = program.kink_rows.dot(z) - program.kink
        # A kink is taken as the slope of the side that the start is on, until an answer falls on the other.
        self._past_kink, self._kinked = beyond > 0, np.abs(beyond) < _ON
        # A variable that starts on a bound stays there, until its cost pulls it off.
        self._held = self._on_bound() if len(z) >= _HOLD_FROM else None
        self._near = program.balls.dot(z * z) > _NEAR_BALL**2 if len(z) >= _HOLD_FROM else np.ones(len(ball_dual), bool)
        self._circle_dual = np.zeros(len(program.circle_offset))
        self._old_cuts: list[tuple[Floats, Floats, Ints]] = []  # their rows, their room, and whose they are

    def run(self, tolerance: float) -> DenseSolution | None:
        program, balls = self._program, len(self._ball_dual)
        for _ in range(_MAX_CALLS):
            cuts = [self._tangents(), *self._old_cuts]
            bend, hessian = self._ball_dual.dot(program.balls), self._with_circles()
            cost = program.cost + (program.kink_price * self._past_kink).dot(program.kink_rows) - bend * self._z
            if hessian is not program.hessian:
                cost += (program.hessian - hessian).dot(self._z)
            rows = np.concatenate([program.rows, *(each[0] for each in cuts)])
            room = np.concatenate([program.room, *(each[1] for each in cuts)])
            found = self._solve(hessian + np.diag(bend), cost, rows, room)
            if found is None:
                if self._held is None:
                    return None
                self._held = None
                continue
            z, dual, pull = found
            owners = np.concatenate([each[2] for each in cuts])
            cut_dual = np.bincount(owners, dual[len(program.room) :], balls + len(self._circle_dual))
            outside = np.sqrt(program.balls.dot(z * z)) - 1
            error = np.abs((cut_dual[:balls].dot(program.balls) - bend) * (z - self._z))
            if len(self._circle_dual):
                phasors = program.circle_offset + program.circle_rows.dot(z)
                outside = np.append(outside, np.abs(phasors) - 1 - np.sum(program.circle_relief * z))
                turned = np.abs(program.circle_rows.dot(z - self._z))
                error = np.append(error, np.abs(cut_dual[balls:] - self._circle_dual) * turned)
            self._z, self._ball_dual, self._circle_dual = z, cut_dual[:balls], cut_dual[balls:]
            guessed_wrong = self._correct_guesses(pull, 10 * tolerance)
            if not (guessed_wrong or np.count_nonzero(outside > tolerance) or np.count_nonzero(error > 10 * tolerance)):
                return DenseSolution(z, dual[: len(program.room)], self._ball_dual)
            if len(kept := (outside[cuts[0][2]] > _FAR_OUT).nonzero()[0]):
                self._old_cuts.append((cuts[0][0][kept], cuts[0][1][kept], cuts[0][2][kept]))
            self._near |= outside[:balls] > _NEAR_BALL - 1
        raise SolverError("the tangents of the ratings and current limits did not settle")

    def _on_bound(self) -> Mask:
        return np.minimum(self._z - self._program.lower, self._program.upper - self._z) < _ON

    def _tangents(self) -> tuple[Floats, Floats, Ints]:
        """A ball is touched where the variables that are off their bounds would reach it."""
        program, z, owners = self._program, self._z, self._near.nonzero()[0]
        weighted, stiff = program.balls[owners] * z, self._on_bound() & (np.abs(z) < 1)
        fixed, whole = weighted.dot(z * stiff), np.maximum(weighted.dot(z), 1e-24)
        sliding = (fixed < 1 - _ON) & (whole - fixed > _ON)
        radial = whole**-0.5
        along = np.where(sliding, np.sqrt(np.abs(1 - fixed) / np.maximum(whole - fixed, _ON)), radial)
        rows = weighted * np.where(stiff, np.where(sliding, 1.0, radial)[:, None], along[:, None])
        if not len(self._circle_dual):
            return rows, np.ones(len(rows)), owners
        turns = self._turns()
        return (
            np.concatenate([rows, (turns[:, None] * program.circle_rows).real - program.circle_relief]),
            np.concatenate([np.ones(len(rows)), 1 - (turns * program.circle_offset).real]),
            np.concatenate([owners, len(self._near) + np.arange(len(turns))]),
        )

    def _turns(self) -> Complexes:
        """That bring each phasor onto the real axis."""
        return np.exp(-1j * np.angle(self._program.circle_offset + self._program.circle_rows.dot(self._z)))

    def _with_circles(self) -> Floats:
        program = self._program
        if not np.count_nonzero(self._circle_dual):
            return program.hessian
        radii = np.maximum(np.abs(program.circle_offset + program.circle_rows.dot(self._z)), 1)
        across = (self._turns()[:, None] * program.circle_rows).imag
        return program.hessian + (across.T * (self._circle_dual / radii)) @ across

    def _correct_guesses(self, pull: Floats | None, tolerance: float) -> bool:
        """Whether any was wrong."""
        program, z = self._program, self._z
        beyond = program.kink_rows.dot(z) - program.kink
        crossed = (np.where(self._past_kink, beyond, -beyond) < -_ON) & ~self._kinked
        self._kinked |= crossed
        if pull is None or self._held is None:
            return bool(np.count_nonzero(crossed))
        freed = (
            self._held & (np.where(pull > 0, program.upper - z, z - program.lower) > _ON) & (np.abs(pull) > tolerance)
        )
        self._held &= ~freed
        return bool(np.count_nonzero(crossed) or np.count_nonzero(freed))

    def _solve(
        self, hessian: Floats, cost: Floats, rows: Floats, room: Floats
    ) -> tuple[Floats, Floats, Floats | None] | None:
        """Gives z, the rows' duals, and the cost's pull on the variables that were held."""
        program, z, size, count = self._program, self._z, len(self._z), len(room)
        lower, upper, held = program.lower, program.upper, self._held
        if len(kinks := self._kinked.nonzero()[0]):
            # A variable for how far z is on the other side.
            sides, price = np.where(self._past_kink[kinks], -1.0, 1.0), program.kink_price[kinks]
            more = np.arange(len(kinks))
            hessian, rows = _padded(hessian, len(kinks)), _padded(rows, len(kinks))
            hessian[size + more, size + more] = LEAST_CURVATURE * price
            rows[count:, :size], rows[count + more, size + more] = sides[:, None] * program.kink_rows[kinks], -1
            cost, room = np.concatenate([cost, price]), np.concatenate([room, sides * program.kink[kinks]])
            lower, upper = np.concatenate([lower, 0.0 * more]), np.concatenate([upper, 0 * more + _UNBOUNDED])
            z, held = np.concatenate([z, 0.0 * more]), None if held is None else np.concatenate([held, more < 0])
        if held is None or held.all():
            found = _quadratic_program(hessian, cost, lower, upper, rows, room)
            return found and (found[0][:size], found[1][:count], None)
        free, z = (~held).nonzero()[0], z * held
        of_free = hessian.take(free, axis=0)
        found = _quadratic_program(
            of_free.take(free, axis=1),
            cost[free] + of_free.dot(z),
            lower[free],
            upper[free],
            rows.take(free, axis=1),
            room - rows.dot(z),
        )
        if found is None:
            return None
        z[free], dual = found
        return z[:size], dual[:count], -(hessian.dot(z) + cost + dual.dot(rows))[:size]


def _padded(matrix: Floats, more: int) -> Floats:
    larger = np.zeros((matrix.shape[0] + more, matrix.shape[1] + more))
    larger[:-more, :-more] = matrix
    return larger


def _quadratic_program(
    hessian: Floats, cost: Floats, lower: Floats, upper: Floats, rows: Floats, room: Floats
) -> tuple[Floats, Floats] | None:
    below = np.full(len(cost) + len(room), -_UNBOUNDED)
    below[: len(cost)] = lower
    z, _, flag, info = daqp.solve(
        hessian, cost, rows, np.concatenate([upper, room]), below, primal_tol=1e-7, eps_prox=0
    )
    if flag == _INFEASIBLE:
        return None
    if flag != _SOLVED or np.count_nonzero(~(rows.dot(z) - room < 1e-5)):
        raise SolverError(f"DAQP ended with flag {flag}")
    return z, np.maximum(info["lam"][len(cost) :], 0)
