"""The local problem stated plainly in CVXPY. The direct path is tested against it, and falls back on it."""

import cvxpy as cp
import numpy as np

from eem.objective import inverter_cost
from eem.solvers.local import GROUP_VIOLATION_PRICE, WORST_VIOLATION_PRICE, LocalProblem, LocalSolution
from eem.types import KW_PER_MW, SolverError


def solve_with_cvxpy(local: LocalProblem) -> LocalSolution | None:
    """None where the limits cannot be met."""
    step = local.step
    count = len(step.site)
    x = cp.Variable(2 * count)
    p, q, dx = x[:count], x[count:], x - local.point
    at_site = np.arange(len(step.site_load_kw))[:, None] == step.site
    s_max = step.s_max_kva / KW_PER_MW
    surplus = cp.pos(at_site @ p - step.site_load_kw / KW_PER_MW)
    cost = (
        local.slope @ dx
        + (local.curvature @ cp.square(dx) + cp.sum_squares(local.directions @ dx)) / 2
        + inverter_cost(step.prices.output, step.prices.surplus, step.s2_price, p, q, surplus)
    )
    if costs := step.output_costs:
        cost += costs.price @ p + costs.curvature @ cp.square(p)
        for kink_kw, price in zip(costs.kink_kw, costs.kink_price, strict=True):
            cost += price @ cp.pos(p - kink_kw / KW_PER_MW)
    row_excess: cp.Expression | float = 0.0
    line_excess: cp.Expression | float = 0.0
    if local.row_group is not None:
        excess = cp.Variable(local.row_group.max(initial=-1) + 2, nonneg=True)
        row_excess, line_excess = excess[local.row_group], excess[-1]
        cost += local.step.fleet_value * (
            WORST_VIOLATION_PRICE * cp.max(excess) + GROUP_VIOLATION_PRICE * cp.sum(excess)
        )

    lost = cp.Variable(nonneg=True)
    if local.row_margin is not None:
        row_excess, cost = row_excess + lost * local.row_margin, cost + step.margin_price * lost

    rating = cp.norm(cp.vstack([p, q]), axis=0) <= s_max
    voltages = [local.row_slopes @ dx <= local.row_room + row_excess] if len(local.row_room) else []
    lines = [
        cp.norm(cp.hstack([current.real + slopes.real @ dx, current.imag + slopes.imag @ dx])) <= 1 + line_excess
        for current, slopes in zip(local.line_current, local.line_slopes, strict=True)
    ]
    lower, upper = local.unit_bounds
    bounds = [x >= lower * np.tile(s_max, 2), x <= upper * np.tile(s_max, 2)]
    problem = cp.Problem(cp.Minimize(cost / local.step.fleet_value), [rating, *voltages, *lines, *bounds, lost <= 1])
    try:
        problem.solve(solver=cp.CLARABEL)
    except cp.SolverError as error:
        raise SolverError(str(error)) from None
    if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        return None
    if x.value is None or problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise SolverError(f"the solver ended with {problem.status}")
    row_multiplier = np.asarray(voltages[0].dual_value) if voltages else np.zeros(0)
    return LocalSolution(
        x.value,
        local.step.fleet_value * row_multiplier,
        local.step.fleet_value * rating.dual_value / (2 * s_max),
        0.0 if local.row_margin is None else float(lost.value or 0),
    )
