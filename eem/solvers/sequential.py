"""Solve a step on a nonlinear grid model: linearise, solve, and linearise again until the prediction holds."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eem.problem import Dispatch, Linearisation, StepProblem
from eem.solvers.convex import solve_local
from eem.solvers.local import LocalProblem, LocalSolution, localise
from eem.solvers.working_set import WorkingSet, excess_over_limits
from eem.state import Stateful
from eem.types import KW_PER_MW, Floats, SolverError, Status, largest

_CLEARLY_INFEASIBLE = 4e-3  # in squared voltage; below it, the next step tries the hard limits first
_LINE_TOLERANCE = 1e-3  # of a current limit, which is never known closer
_FREE_LINEARISATIONS, _MAX_LINEARISATIONS = 3, 12  # a cloud edge settles in three; the rest are damped
_MAX_ROUNDS = 40  # only a guard against cycling; each round adds a batch of limits
_MAX_CURVATURE_SCALE = 10.0  # so that a load model which jumps cannot freeze the setpoints
_TINY_MOVE = 1e-3  # of an inverter's rating, finer than a device resolves


class LimitsOutOfReach(SolverError):
    """For a trial that is of no use then, and need not go on to find the least violation."""


class Tolerances(NamedTuple):
    v2: float  # a violation in squared per-unit voltage, which moves twice as far as the voltage
    cost: float  # as a share of the value of the fleet's whole output
    damping: float = 0.0  # twice that share, for moving every setpoint by its rating. It moves no optimum


class SequentialSolver(Stateful):
    STATE = ("_working", "_last_kw", "_s2_multiplier", "_curvature_scale")

    def __init__(
        self, linearise: Callable[[Floats, Floats, Floats], Linearisation], working: WorkingSet, tolerances: Tolerances
    ) -> None:
        self._linearise, self._working, self._tolerance = linearise, working, tolerances
        self._last_kw = np.zeros(1)
        self._s2_multiplier: Floats | float = 0.0
        self._curvature_scale = 1.0  # how much more the cost has been seen to curve than the losses explain

    def start_kw(self, problem: StepProblem) -> Floats:
        """The problem's own guess, or the last solution with the inverters that were not curtailed at their new sun."""
        return (self._last_kw if problem.start_kw is None else problem.start_kw).clip(*problem.bounds_kw)

    def solve(self, problem: StepProblem, *, or_give_up: bool = False) -> Dispatch:
        """The least violation where the limits cannot be met, unless it is to raise LimitsOutOfReach."""
        point_kw, linear = self._approach(problem, None, self.start_kw(problem))
        working, settled, excess = self._working, False, excess_over_limits(problem, linear.v2)
        for iteration in range(_MAX_LINEARISATIONS):
            # Later rounds are held ever closer to their start, so that they cannot cycle.
            damping = self._tolerance.damping + 0.01 * 2.0**iteration * (iteration >= _FREE_LINEARISATIONS)
            local = localise(problem, linear, point_kw / KW_PER_MW, self._curvature_scale, damping)
            solution, predicted_v2 = self._solve_with_all_limits(local, linear, excess, or_give_up)
            v2_multiplier = working.by_voltage(solution.row_multiplier)
            target_kw, before = (solution.x * KW_PER_MW).clip(*problem.bounds_kw), linear
            point_kw, linear = self._approach(problem, point_kw, target_kw)
            excess = excess_over_limits(problem, linear.v2)
            if point_kw is not target_kw:
                continue
            v2_error, dx = np.abs(linear.v2 - predicted_v2), solution.x - local.point
            if largest(np.abs(dx) / problem.rating_mw) < _TINY_MOVE:
                accurate = True  # what error is left comes from a load model that jumps
            elif working.soft:
                accurate = largest(v2_error) < 10 * self._tolerance.v2
            else:
                cost_error = self._learn_curvature(local, dx, before, linear)
                accurate = cost_error + np.abs(v2_multiplier).dot(v2_error) / problem.fleet_value < self._tolerance.cost
            settled = accurate and self._limits_hold(problem, linear, excess, predicted_v2)
            if settled:
                break
        count, self._last_kw = len(problem.site), point_kw.copy()
        p_kw, q_kvar = point_kw[:count], point_kw[count:]
        self._last_kw[:count][problem.p_max_kw - p_kw < 1e-4 * problem.s_max_kva] = np.inf
        lost = 1.0 if working.soft else solution.margin_lost
        return Dispatch(
            p_kw=p_kw,
            q_kvar=q_kvar,
            status=self._conclude(problem, linear, excess, settled, lost),
            v2=linear.v2,
            substation_kw=linear.substation_kw,
            losses_kw=linear.losses_kw,
            v2_multiplier=v2_multiplier,
            s2_multiplier=solution.s2_multiplier,
            margin_lost=lost,
            solved_on=before if len(before.v2) == working.monitored else None,
        )

    def _approach(
        self, problem: StepProblem, origin_kw: Floats | None, target_kw: Floats
    ) -> tuple[Floats, Linearisation]:
        """The target, or where it has no power flow, a point part of the way there from the origin, or from idle."""
        count = len(problem.site)
        for attempts_left in range(3, -1, -1):
            with suppress(SolverError):
                return target_kw, self._linearise(problem.load_kw, target_kw[:count], target_kw[count:])
            origin_kw = np.clip(0, *problem.bounds_kw) if origin_kw is None else origin_kw
            target_kw = (origin_kw + target_kw) / 2 if attempts_left > 1 else origin_kw.copy()
        raise SolverError("the controller's model has no power flow for this load")

    def _solve_with_all_limits(
        self, local: LocalProblem, linear: Linearisation, over: Floats, or_give_up: bool
    ) -> tuple[LocalSolution, Floats]:
        """Add the limits that a solution breaks until it breaks none. Gives its predicted squared voltages too."""
        working, size = self._working, len(linear.v2)
        working.add_broken(over, 0.0)
        for _ in range(_MAX_ROUNDS):
            margin = None if working.soft or local.step.v2_margin is None else local.step.v2_margin.ravel()
            excess = over if margin is None else over + margin
            limits, weight = working.limits, working.weight[working.limits]
            solution = solve_local(
                replace(
                    local,
                    row_slopes=linear.v2_slopes(limits % size) * working.signed_weight[limits][:, None],
                    row_room=-weight * excess[limits],
                    row_group=np.unique(working.group[limits], return_inverse=True)[1] if working.soft else None,
                    row_margin=None if margin is None else weight * margin[limits],
                    s2_guess=self._s2_multiplier,
                )
            )
            if solution is None and working.soft:
                raise SolverError("the inverters' own limits leave no setpoint")
            if solution is None and or_give_up:
                raise LimitsOutOfReach
            if solution is None:
                working.soft = True
                continue
            self._s2_multiplier = solution.s2_multiplier
            predicted_v2 = linear.v2 + linear.v2_change(solution.x - local.point)
            excess = excess_over_limits(local.step, predicted_v2)
            if margin is not None:
                excess += (1 - solution.margin_lost) * margin
            if not working.add_broken(excess, self._tolerance.v2 / 2):
                return solution, predicted_v2
        raise SolverError("the set of binding voltage limits did not settle")

    def _limits_hold(self, problem: StepProblem, linear: Linearisation, excess: Floats, predicted_v2: Floats) -> bool:
        working = self._working
        allowed = working.allowed(excess_over_limits(problem, predicted_v2)) if working.soft else 0.0
        # Where a limit is lost anyway, a small share more or less of its violation is not worth another round.
        beyond = largest(working.beyond(excess, 1.05 * allowed))
        return beyond < self._tolerance.v2 and (working.soft or _line_excess(linear) < _LINE_TOLERANCE)

    def _learn_curvature(self, local: LocalProblem, dx: Floats, before: Linearisation, after: Linearisation) -> float:
        """Gives how wrong the local problem was about its answer's cost, which is about the most another could gain.

        Loads that change with voltage bend the cost too, and an answer that ignores them overshoots again and again.
        """
        step, along = local.step, local.directions.dot(dx)
        demand_mw = (after.substation_kw - before.substation_kw) / KW_PER_MW + dx[: len(step.site)].sum()
        seen = step.prices.demand * demand_mw + step.v2_price.dot(after.v2 - before.v2) - local.slope.dot(dx)
        expected = (local.curvature.dot(dx * dx) + along.dot(along)) / 2
        error = abs(seen - expected) / local.step.fleet_value
        ratio = seen / expected if error > self._tolerance.cost / 2 and expected > 0 else 0.95
        self._curvature_scale = min(max(self._curvature_scale * min(max(ratio, 0.5), 3.0), 1.0), _MAX_CURVATURE_SCALE)
        return error

    def _conclude(
        self, problem: StepProblem, linear: Linearisation, excess: Floats, settled: bool, lost: float
    ) -> Status:
        working, tolerance = self._working, self._tolerance.v2
        was_soft = working.soft
        working.prune(
            excess if problem.v2_margin is None else excess + (1 - lost) * problem.v2_margin.ravel(), tolerance
        )
        working.soft = bool(was_soft and excess[working.limits].max(initial=0.0) > _CLEARLY_INFEASIBLE)
        worst = largest(excess.reshape(2, -1)[:, : working.monitored].ravel())
        if (worst > 2 * tolerance or _line_excess(linear) > _LINE_TOLERANCE) and (settled or was_soft):
            return Status.INFEASIBLE
        return Status.OPTIMAL if settled else Status.INEXACT


def _line_excess(linear: Linearisation) -> float:
    current = linear.line_current
    return largest(np.abs(current)) - 1 if len(current) else -1.0
