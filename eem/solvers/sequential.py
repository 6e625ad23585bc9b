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
from eem.types import KW_PER_MW, Floats, SolverError, Status

_CLEARLY_INFEASIBLE = 4e-3  # in squared voltage; below it, the next step tries the hard limits first
_LINE_TOLERANCE = 1e-3  # of a current limit, which is never known closer
_FREE_LINEARISATIONS, _MAX_LINEARISATIONS = 3, 12  # a cloud edge settles in three; the rest are damped
_MAX_ROUNDS = 40  # only a guard against cycling; each round adds a batch of limits
_MAX_CURVATURE_SCALE = 10.0  # so that a load model which jumps cannot freeze the setpoints
_TINY_MOVE = 1e-3  # of an inverter's rating, finer than a device resolves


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
        """The last solution, with the inverters that were not curtailed at their new sun."""
        return np.clip(self._last_kw, *_bounds_kw(problem))

    def solve(self, problem: StepProblem) -> Dispatch:
        lower, upper = _bounds_kw(problem)
        point_kw, linear = self._approach(problem, np.clip(0, lower, upper), self.start_kw(problem))
        working, settled = self._working, False
        for iteration in range(_MAX_LINEARISATIONS):
            local = localise(problem, linear, point_kw / KW_PER_MW)
            # Later rounds are held ever closer to their start, so that they cannot cycle.
            damping = self._tolerance.damping + 0.01 * 2.0**iteration * (iteration >= _FREE_LINEARISATIONS)
            stiffness = damping * problem.prices.scale * KW_PER_MW / np.tile(problem.s_max_kva, 2)
            local = replace(
                local,
                curvature=self._curvature_scale * local.curvature + stiffness,
                directions=self._curvature_scale**0.5 * local.directions,
            )
            solution, predicted_v2 = self._solve_with_all_limits(local, linear)
            multiplier = np.bincount(working.limits, solution.row_multiplier, len(working.weight)) * working.weight
            v2_multiplier = np.subtract(*multiplier.reshape(2, -1))
            target_kw, before = np.clip(solution.x * KW_PER_MW, lower, upper), linear
            point_kw, linear = self._approach(problem, point_kw, target_kw)
            if point_kw is not target_kw:
                continue
            v2_error = np.abs(linear.v2 - predicted_v2)
            if (np.abs(solution.x - local.point).reshape(2, -1) * KW_PER_MW < _TINY_MOVE * problem.s_max_kva).all():
                accurate = True  # what error is left comes from a load model that jumps
            elif working.soft:
                accurate = v2_error.max() < 10 * self._tolerance.v2
            else:
                cost_error = self._learn_curvature(local, solution, before, linear)
                accurate = cost_error + np.abs(v2_multiplier) @ v2_error / local.step.fleet_value < self._tolerance.cost
            settled = accurate and self._limits_hold(problem, linear, predicted_v2)
            if settled:
                break
        p_kw, q_kvar = point_kw.reshape(2, -1)
        self._last_kw = np.append(np.where(problem.p_max_kw - p_kw < 1e-4 * problem.s_max_kva, np.inf, p_kw), q_kvar)
        lost = 1.0 if working.soft else solution.margin_lost
        return Dispatch(
            p_kw=p_kw,
            q_kvar=q_kvar,
            status=self._conclude(problem, linear, settled, lost),
            v2=linear.v2,
            substation_kw=linear.substation_kw,
            losses_kw=linear.losses_kw,
            v2_multiplier=v2_multiplier,
            s2_multiplier=solution.s2_multiplier,
            margin_lost=lost,
        )

    def _approach(self, problem: StepProblem, origin_kw: Floats, target_kw: Floats) -> tuple[Floats, Linearisation]:
        """The target, or where it has no power flow, a point part of the way there."""
        for attempts_left in range(3, -1, -1):
            with suppress(SolverError):
                return target_kw, self._linearise(problem.load_kw, *target_kw.reshape(2, -1))
            target_kw = (origin_kw + target_kw) / 2 if attempts_left > 1 else origin_kw.copy()
        raise SolverError("the controller's model has no power flow for this load")

    def _solve_with_all_limits(self, local: LocalProblem, linear: Linearisation) -> tuple[LocalSolution, Floats]:
        """Add the limits that a solution breaks until it breaks none. Gives its predicted squared voltages too."""
        working, size = self._working, len(linear.v2)
        over = excess_over_limits(local.step, linear.v2)
        working.add_broken(over, 0.0)
        for _ in range(_MAX_ROUNDS):
            margin = None if working.soft or local.step.v2_margin is None else local.step.v2_margin.ravel()
            excess = over if margin is None else over + margin
            limits, weight = working.limits, working.weight[working.limits]
            slopes = linear.v2_slopes(limits % size) * np.where(limits < size, weight, -weight)[:, None]
            groups = np.unique(working.group[limits], return_inverse=True)[1] if working.soft else None
            room, gives = -weight * excess[limits], None if margin is None else weight * margin[limits]
            solution = solve_local(
                replace(
                    local,
                    row_slopes=slopes,
                    row_room=room,
                    row_group=groups,
                    row_margin=gives,
                    s2_guess=self._s2_multiplier,
                )
            )
            if solution is None and working.soft:
                raise SolverError("the inverters' own limits leave no setpoint")
            if solution is None:
                working.soft = True
                continue
            self._s2_multiplier = solution.s2_multiplier
            predicted_v2 = linear.v2 + linear.v2_change(solution.x - local.point)
            kept = 0.0 if margin is None else (1 - solution.margin_lost) * margin
            if not working.add_broken(excess_over_limits(local.step, predicted_v2) + kept, self._tolerance.v2 / 2):
                return solution, predicted_v2
        raise SolverError("the set of binding voltage limits did not settle")

    def _limits_hold(self, problem: StepProblem, linear: Linearisation, predicted_v2: Floats) -> bool:
        working = self._working
        allowed = working.allowed(excess_over_limits(problem, predicted_v2))
        # Where a limit is lost anyway, a small share more or less of its violation is not worth another round.
        beyond = working.beyond(excess_over_limits(problem, linear.v2), 1.05 * allowed)
        return bool(beyond.max() < self._tolerance.v2 and (working.soft or _line_excess(linear) < _LINE_TOLERANCE))

    def _learn_curvature(
        self, local: LocalProblem, solution: LocalSolution, before: Linearisation, after: Linearisation
    ) -> float:
        """Gives how wrong the local problem was about its answer's cost, which is about the most another could gain.

        Loads that change with voltage bend the cost too, and an answer that ignores them overshoots again and again.
        """
        step, dx = local.step, solution.x - local.point
        demand_mw = (after.substation_kw - before.substation_kw) / KW_PER_MW + dx[: len(step.site)].sum()
        seen = step.prices.demand * demand_mw + step.v2_price @ (after.v2 - before.v2) - local.slope @ dx
        expected = (local.curvature @ dx**2 + np.square(local.directions @ dx).sum()) / 2
        error = abs(seen - expected) / local.step.fleet_value
        ratio = seen / expected if error > self._tolerance.cost / 2 and expected > 0 else 0.95
        self._curvature_scale = min(max(self._curvature_scale * min(max(ratio, 0.5), 3.0), 1.0), _MAX_CURVATURE_SCALE)
        return error

    def _conclude(self, problem: StepProblem, linear: Linearisation, settled: bool, lost: float) -> Status:
        working = self._working
        excess = excess_over_limits(problem, linear.v2)
        was_soft = working.soft
        kept = 0.0 if problem.v2_margin is None else (1 - lost) * problem.v2_margin.ravel()
        working.prune(excess + kept, self._tolerance.v2)
        working.soft = bool(was_soft and excess[working.limits].max(initial=0.0) > _CLEARLY_INFEASIBLE)
        worst = excess.reshape(2, -1)[:, : working.monitored].max()
        if (worst > 2 * self._tolerance.v2 or _line_excess(linear) > _LINE_TOLERANCE) and (settled or was_soft):
            return Status.INFEASIBLE
        return Status.OPTIMAL if settled else Status.INEXACT


def _bounds_kw(problem: StepProblem) -> tuple[Floats, Floats]:
    return np.concatenate([problem.p_min_kw, problem.q_min_kvar]), np.concatenate(
        [problem.p_max_kw, problem.q_max_kvar]
    )


def _line_excess(linear: Linearisation) -> float:
    return float(np.abs(linear.line_current).max(initial=0.0)) - 1
