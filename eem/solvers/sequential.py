"""Solve a step on a nonlinear grid model: linearise, solve, and linearise again until the prediction holds.

Few voltage limits ever bind, so the local problem carries only a working set, to which broken ones are added. A *limit*
is numbered as its voltage for an upper bound, and that plus the number of voltages for a lower one.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from eem.problem import KW_PER_MW, Dispatch, Floats, Linearisation, SolverError, State, Status, StepProblem
from eem.solvers.direct import solve_directly
from eem.solvers.local import LocalProblem, LocalSolution, localise

# In squared per-unit voltage, which moves twice as far as the voltage.
_VIOLATION_TOLERANCE = 1e-4
_PREDICTION_TOLERANCE = 4e-4
_LINE_TOLERANCE = 1e-3
_MAX_LINEARISATIONS = 12
_MAX_ROUNDS = 40
_LIMITS_PER_ROUND = 8


def solve_local(local: LocalProblem) -> LocalSolution | None:
    try:
        return solve_directly(local)
    except SolverError:
        if not np.isfinite(local.slope.sum() + local.row_slopes.sum() + local.row_room.sum()):
            raise
        from eem.solvers.statement import solve_plainly

        return solve_plainly(local)


class SequentialSolver:
    """``reach`` is how far the whole fleet can move each squared voltage."""

    def __init__(self, linearise: Callable[[Floats, Floats, Floats], Linearisation], reach: Floats) -> None:
        self._linearise = linearise
        level = np.floor(np.log(np.maximum(reach, 1e-5)) / np.log(3))
        self._group = np.unique(np.concatenate([2 * level, 2 * level + 1]), return_inverse=True)[1]
        self._working = np.zeros(0, dtype=np.intp)
        self._start_kw = np.zeros(0)
        self._elastic = False

    def solve(self, problem: StepProblem) -> Dispatch:
        count = len(problem.site)
        lower = np.concatenate([problem.p_min_kw, problem.q_min_kvar]) / KW_PER_MW
        upper = np.concatenate([problem.p_max_kw, problem.q_max_kvar]) / KW_PER_MW
        calm = np.clip(0, lower, upper)
        start = np.clip(self._start_kw / KW_PER_MW, lower, upper) if len(self._start_kw) else calm
        point, linear = self._approach(problem, calm, start)
        settled = False
        for iteration in range(_MAX_LINEARISATIONS):
            # Later rounds are held ever closer to their start, so that they cannot cycle.
            local = localise(problem, linear, point)
            if iteration > 2:
                stiffness = 0.01 * 2.0**iteration * problem.price_scale * KW_PER_MW / np.tile(problem.s_max_kva, 2)
                local = replace(local, curvature=local.curvature + stiffness)
            solution, predicted = self._solve_with_all_limits(local, linear)
            target = np.clip(solution.x, lower, upper)
            point, linear = self._approach(problem, point, target)
            settled = point is target and self._holds(problem, linear, predicted)
            if settled:
                break
        broken = _excess(problem, linear.v2).max() > 2 * _VIOLATION_TOLERANCE or _line_excess(linear) > _LINE_TOLERANCE
        status = Status.INFEASIBLE if broken and self._elastic else Status.OPTIMAL if settled else Status.INEXACT
        multiplier = np.bincount(self._working, solution.row_multiplier, minlength=len(self._group))
        self._remember(problem, linear, point, upper, status)
        return Dispatch(
            p_kw=point[:count] * KW_PER_MW,
            q_kvar=point[count:] * KW_PER_MW,
            status=status,
            v2=linear.v2,
            substation_kw=linear.substation_kw,
            losses_kw=linear.losses_kw,
            v2_multiplier=np.subtract(*multiplier.reshape(2, -1)),
            s2_multiplier=solution.s2_multiplier,
        )

    def _approach(self, problem: StepProblem, origin: Floats, target: Floats) -> tuple[Floats, Linearisation]:
        """The target, or where it has no power flow, a point part of the way there."""
        for attempts_left in range(3, -1, -1):
            try:
                p_kw, q_kvar = (target * KW_PER_MW).reshape(2, -1)
                return target, self._linearise(problem.load_kw, p_kw, q_kvar)
            except SolverError:
                target = (origin + target) / 2 if attempts_left > 1 else origin.copy()
        raise SolverError("the controller's model has no power flow for this load")

    def _solve_with_all_limits(self, local: LocalProblem, linear: Linearisation) -> tuple[LocalSolution, Floats]:
        problem, size = local.step, len(linear.v2)
        excess = _excess(problem, linear.v2)
        self._add_worst(excess, 0.0)
        for _ in range(_MAX_ROUNDS):
            working = self._working
            slopes = linear.v2_slopes(working % size) * np.where(working < size, 1.0, -1.0)[:, None]
            groups = np.unique(self._group[working], return_inverse=True)[1] if self._elastic else None
            solution = solve_local(replace(local, row_slopes=slopes, row_room=-excess[working], row_group=groups))
            if solution is None and self._elastic:
                raise SolverError("the inverters' own limits leave no setpoint")
            if solution is None:
                self._elastic = True
                continue
            predicted = linear.v2 + linear.v2_change(solution.x - local.point)
            if not self._add_worst(_excess(problem, predicted), _VIOLATION_TOLERANCE / 2):
                return solution, predicted
        raise SolverError("the set of binding voltage limits did not settle")

    def _allowed(self, excess: Floats) -> Floats | float:
        """For each limit, the violation that its group has to put up with."""
        if not self._elastic:
            return 0.0
        worst = np.zeros(self._group.max() + 1)
        np.maximum.at(worst, self._group[self._working], excess[self._working])
        return worst[self._group]

    def _add_worst(self, excess: Floats, tolerance: float) -> bool:
        beyond = excess - self._allowed(excess)
        beyond[self._working] = 0
        broken = np.flatnonzero(beyond > tolerance)
        if not len(broken):
            return False
        # Neighbours break together, and one of them is enough. So take the worst of each stretch of the feeder.
        stretches = np.array_split(broken, min(len(broken), _LIMITS_PER_ROUND + len(self._working) // 2))
        self._working = np.concatenate([self._working, [part[beyond[part].argmax()] for part in stretches]])
        return True

    def _holds(self, problem: StepProblem, linear: Linearisation, predicted: Floats) -> bool:
        allowed = self._allowed(_excess(problem, predicted))
        return bool(
            np.abs(linear.v2 - predicted).max() < _PREDICTION_TOLERANCE
            and (_excess(problem, linear.v2) - allowed).max() < _VIOLATION_TOLERANCE
            and (self._elastic or _line_excess(linear) < _LINE_TOLERANCE)
        )

    def _remember(
        self,
        problem: StepProblem,
        linear: Linearisation,
        point: Floats,
        upper: Floats,
        status: Status,
    ) -> None:
        """Start the next step from here: uncurtailed inverters at their new sun, and the limits that nearly bind."""
        count = len(problem.site)
        self._start_kw = point * KW_PER_MW
        self._start_kw[:count][upper[:count] - point[:count] < 1e-4 * problem.s_max_kva / KW_PER_MW] = np.inf
        excess = _excess(problem, linear.v2)
        room = (self._allowed(excess) - excess)[self._working]
        binding = np.count_nonzero(room < _VIOLATION_TOLERANCE)
        nearest = np.argsort(room, kind="stable")[: 2 * binding + _LIMITS_PER_ROUND]
        self._working = self._working[nearest]
        self._elastic = status is Status.INFEASIBLE

    def snapshot(self) -> State:
        return {"working": self._working, "start_kw": self._start_kw, "elastic": np.array(self._elastic)}

    def restore(self, state: State) -> None:
        self._working, self._start_kw, self._elastic = state["working"], state["start_kw"], bool(state["elastic"])


def _excess(problem: StepProblem, v2: Floats) -> Floats:
    return np.concatenate([v2 - problem.v2_max, problem.v2_min - v2])


def _line_excess(linear: Linearisation) -> float:
    return float(np.abs(linear.line_current).max(initial=0.0)) - 1
