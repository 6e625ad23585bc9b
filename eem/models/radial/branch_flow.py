"""The paper's branch flow model, relaxed to a second-order cone program (Farivar and Low, 2013).

The relaxation lets a branch carry more current than its power implies. Where that is the cheapest way to hold a voltage
down, the solution relies on losses that do not exist, and its setpoints would break the limit on the real feeder. Such
a step is reported as inexact, and its setpoints are moved until the exact equations meet the limits.
"""

import cvxpy as cp
import numpy as np

from eem.models.radial.feeder import RadialFeeder
from eem.models.radial.flow import RadialFlow
from eem.models.radial.model import V2_TOLERANCE, RadialModel, breaks_limits, dispatch
from eem.models.radial.program import RadialProgram, Setpoints
from eem.problem import Dispatch, StepProblem
from eem.types import KW_PER_MW, Floats, Ints, SolverError, Status

# Shares of the feeder's typical flow.
_GAP_TOLERANCE = 1e-4  # a tight relaxation leaves only the solver's rounding, far below this
_SETTLED_STEP = 1e-3  # a smaller move changes no voltage by V2_TOLERANCE

_NEGLIGIBLE_LOSS = 1e-3  # the share of series losses that may be left out: switches, but no line
_MAX_REFINEMENTS = 20  # only a guard; near a solution the method converges quadratically


class BranchFlowModel(RadialModel):
    """``relaxation_gap`` is the apparent power, in MVA, that the relaxed currents absorb beyond the true ones."""

    exact = True

    def _state_programs(self, feeder: RadialFeeder, site: Ints) -> None:
        self._relaxed = _Relaxation(feeder, site)
        self._tangent = _Tangent(feeder, site)

    def solve(self, problem: StepProblem) -> Dispatch:
        program = self._relaxed.program
        program.set_step(problem, self._grid)
        setpoints = program.solve_strictly()
        gap, tight, flow = float("nan"), True, None
        if setpoints is not None:
            gap = self._relaxed.gap_mva()
            tight = gap <= _GAP_TOLERANCE * self._feeder.typical_mva[0]
            flow = self._flow_if_any(problem, setpoints.p_kw, setpoints.q_kvar)
            if tight and flow is not None and _predicts(program, flow) and not breaks_limits(problem, flow):
                return dispatch(setpoints, flow, Status.OPTIMAL, gap)
        setpoints, flow, settled = self._refine(problem, setpoints, flow)
        if self._tangent.program.soft and breaks_limits(problem, flow):
            return dispatch(setpoints, flow, Status.INFEASIBLE, gap)
        return dispatch(setpoints, flow, Status.OPTIMAL if tight and settled else Status.INEXACT, gap)

    def _refine(
        self, problem: StepProblem, start: Setpoints | None, flow: RadialFlow | None
    ) -> tuple[Setpoints, RadialFlow, bool]:
        """Sequential quadratic programming on the exact equations, to a local optimum or the least violation."""
        program = self._tangent.program
        program.set_step(problem, self._grid)
        point = np.concatenate([start.p_kw, start.q_kvar]) if start else None
        if point is None or flow is None:
            point, flow = self._any_flow(problem)
        curvature = least_curvature = self._feeder.metered_r_pu * problem.prices.demand / problem.prices.scale
        reached = None
        for _ in range(_MAX_REFINEMENTS):
            self._tangent.touch(flow, curvature)
            try:
                setpoints = program.solve_or_least_violation()
            except SolverError:
                if reached is None:
                    raise
                break
            curvature = np.maximum(least_curvature, self._tangent.current2_price())
            target = np.concatenate([setpoints.p_kw, setpoints.q_kvar])
            step_mw = np.abs(target - point).max() / KW_PER_MW
            point, flow = self._approach(problem, point, target)
            if point is target:
                reached = setpoints, flow
                if step_mw < _SETTLED_STEP * self._feeder.typical_mva[0] and _predicts(program, flow):
                    return *reached, True
        if reached is None:
            raise SolverError("the single-phase model has no power flow at the best setpoints found")
        return *reached, False

    def _any_flow(self, problem: StepProblem) -> tuple[Floats, RadialFlow]:
        """A feeder that cannot carry its load unaided may do so with the inverters' help."""
        q_kvar = np.clip(0, problem.q_min_kvar, problem.q_max_kvar)
        for p_kw in (problem.p_min_kw, (problem.p_min_kw + problem.p_max_kw) / 2, problem.p_max_kw):
            if flow := self._flow_if_any(problem, p_kw, q_kvar):
                return np.concatenate([p_kw, q_kvar]), flow
        raise SolverError("the single-phase model has no power flow for this load")

    def _approach(self, problem: StepProblem, origin: Floats, target: Floats) -> tuple[Floats, RadialFlow]:
        """The target or, where that has no power flow, a point on the way to it."""
        for _ in range(8):
            if flow := self._flow_if_any(problem, *target.reshape(2, -1)):
                return target, flow
            target = (origin + target) / 2
        raise SolverError("the single-phase model is at the edge of voltage collapse")

    def _flow_if_any(self, problem: StepProblem, p_kw: Floats, q_kvar: Floats) -> RadialFlow | None:
        try:
            return self.linearise(problem.load_kw, p_kw, q_kvar)
        except SolverError:
            return None


def _predicts(program: RadialProgram, flow: RadialFlow) -> bool:
    return bool(np.abs(np.asarray(program.v2.value) - flow.bus_v2).max() < V2_TOLERANCE)


class _Relaxation:
    """The paper's problem, with P^2 + Q^2 <= v l on each branch whose losses matter.

    On a switch, an ideal regulator or the source, l costs next to nothing, so the relaxation would use it as a free
    reactor. Those branches get l = 0, and the exact power flow shows whether that was close enough.
    """

    def __init__(self, feeder: RadialFeeder, site: Ints) -> None:
        self.program = program = RadialProgram(feeder, site)
        scale = feeder.typical_mva
        z = np.hypot(feeder.r_pu, feeder.x_pu)
        smallest_first = 1 + np.argsort(z[1:], kind="stable")
        negligible = np.cumsum((z * scale**2)[smallest_first]) < _NEGLIGIBLE_LOSS * (z * scale**2)[1:].sum()
        lossy = np.sort(smallest_first[~negligible])

        current2 = cp.Variable(feeder.size)  # in units of the typical flow, squared
        p, q, v2 = program.flow_p, program.flow_q, program.sending_v2
        is_lossy = np.isin(np.arange(feeder.size), lossy)
        constraints = [current2[~is_lossy] == 0]
        if len(lossy):
            sides = cp.vstack([2 * p[lossy], 2 * q[lossy], (v2 - current2)[lossy]])
            constraints.append(cp.SOC((v2 + current2)[lossy], sides, axis=0))
        losses = (feeder.metered_r_pu * scale**2) @ current2
        program.state(cp.multiply(scale**2, current2), program.demand_price * losses, constraints, limit_v2=v2)
        self._current2, self._absorbs = current2, is_lossy * z * scale**2

    def gap_mva(self) -> float:
        program = self.program
        p, q, v2, current2 = (
            np.asarray(term.value) for term in (program.flow_p, program.flow_q, program.sending_v2, self._current2)
        )
        return float(self._absorbs @ np.abs(current2 - (p**2 + q**2) / v2))


class _Tangent:
    """The same problem with each l on its tangent at a power flow. What that leaves out is a cost on moving away."""

    def __init__(self, feeder: RadialFeeder, site: Ints) -> None:
        self.program = program = RadialProgram(feeder, site)
        self._scale = scale = feeder.typical_mva
        self._slopes = [cp.Parameter(feeder.size) for _ in range(3)]
        self._stiffness = cp.Parameter(feeder.size, nonneg=True)
        self._pulls = [cp.Parameter(feeder.size) for _ in range(2)]

        current2 = cp.Variable(feeder.size)
        terms = (program.flow_p, program.flow_q, program.sending_v2)
        # l is homogeneous in (P, Q, v), so its tangent has no constant.
        self._on_tangent = sum(map(cp.multiply, self._slopes, terms)) - current2 == 0
        cost = program.demand_price * ((feeder.metered_r_pu * scale**2) @ current2)
        for flow, pull in zip(terms, self._pulls, strict=False):
            cost += self._stiffness @ cp.square(flow) - 2 * pull @ flow
        program.state(cp.multiply(scale**2, current2), cost, [self._on_tangent], limit_v2=program.sending_v2)

    def touch(self, flow: RadialFlow, current2_price: Floats) -> None:
        scale = self._scale
        for parameter, slope, unit in zip(self._slopes, flow.current2_slopes, (scale, scale, scale**2), strict=True):
            parameter.value = slope / unit
        stiffness = current2_price * scale**2 / flow.sending_v2
        self._stiffness.value = stiffness
        for pull, power in zip(self._pulls, (flow.flow_mw, flow.flow_mvar), strict=True):
            pull.value = stiffness * power / scale

    def current2_price(self) -> Floats:
        """What a unit of each l cost in the last solution, through its losses and the limits that it pushes on."""
        return np.asarray(self._on_tangent.dual_value) * self.program.dual_scale / self._scale**2
