"""A local problem or plan handed straight to Clarabel, at a tenth of the cost of stating it in CVXPY."""

from dataclasses import dataclass

import numpy as np

from eem.solvers.backends.cone_program import ConeProgram
from eem.solvers.local import (
    GROUP_VIOLATION_PRICE,
    WORST_VIOLATION_PRICE,
    LocalPlan,
    LocalProblem,
    LocalSolution,
    PlanSolution,
)
from eem.types import KW_PER_MW, Floats, Ints


@dataclass(frozen=True)
class StepVariables:
    """Where one step sits in a program. Its variables are x over ``rating``, so that all inverters scale alike."""

    variables: Ints
    rating: Floats
    voltage_rows: Ints
    rating_rows: Ints


def solve_with_clarabel(local: LocalProblem) -> LocalSolution | None:
    """None where the limits cannot be met."""
    program = ConeProgram()
    weight = 1 / local.step.fleet_value
    block = add_step(program, local, weight)
    lost = np.zeros(0, dtype=np.intp)
    if local.row_margin is not None:
        lost = program.variables(np.array([weight * local.step.margin_price]))
        program.a.add_block(block.voltage_rows, lost, -local.row_margin)
        program.a.add_block(program.at_most(np.array([0.0, 1.0])), lost, np.array([-1.0, 1.0]))
    solution = program.solve()
    if solution is None:
        return None
    s_max = block.rating[: len(block.rating_rows)]
    return LocalSolution(
        x=solution.primal[block.variables] * block.rating,
        row_multiplier=solution.dual[block.voltage_rows] / weight,
        s2_multiplier=solution.dual[block.rating_rows] / (2 * weight * s_max**2),
        margin_lost=solution.primal[lost].sum(),
    )


def plan_with_clarabel(plan: LocalPlan) -> PlanSolution | None:
    """None where the limits cannot be met."""
    program = ConeProgram()
    blocks = [add_step(program, *each) for each in zip(plan.steps, plan.weights, strict=True)]
    moved = [slopes @ local.point for slopes, local in zip(plan.budget_slopes, plan.steps, strict=True)]
    budget = program.at_most((plan.budget_room + plan.shares @ moved).ravel()).reshape(plan.budget_room.shape)
    (futures, units), radii = plan.rated, np.zeros(len(plan.rms_share), dtype=np.intp)
    for future, shares in enumerate(plan.shares):
        own, steps = futures == future, np.flatnonzero(shares)
        rows = program.balls(plan.rms_share[own], 2 * len(steps))
        radii[own] = rows[:, 0]
        for place, step in enumerate(steps):
            slopes = shares[step] * plan.budget_slopes[step] * blocks[step].rating
            program.a.add_block(budget[future], blocks[step].variables, slopes)
            variables = blocks[step].variables.reshape(2, -1)[:, units[own]].T
            program.a.add(rows[:, 1 + 2 * place : 3 + 2 * place].ravel(), variables.ravel(), -np.sqrt(shares[step]))
    solution = program.solve(1e-6)
    if solution is None:
        return None
    x = np.array([solution.primal[block.variables] * block.rating for block in blocks])
    return PlanSolution(x, solution.dual[budget], solution.dual[radii])


def add_step(program: ConeProgram, local: LocalProblem, weight: float) -> StepVariables:
    """Add one step's variables and limits, and ``weight`` times its objective."""
    step = local.step
    count = len(step.site)
    rating = np.concatenate([step.s_max_kva, step.s_max_kva]) / KW_PER_MW
    site_load = step.site_load_kw / KW_PER_MW
    # The tariff has a kink only at a site that can be on either side of its own load.
    always_exports = np.bincount(step.site, step.p_min_kw) >= step.site_load_kw
    kinked = ~always_exports & (np.bincount(step.site, step.p_max_kw) > step.site_load_kw) & (step.prices.surplus > 0)

    x = program.variables(weight * local.linear_cost(always_exports[step.site]) * rating)
    _add_curvature(program, x, weight * (local.diagonal * rating**2), np.sqrt(weight) * local.directions * rating)
    _add_bounds(program, x, local)
    if kinked.any():
        sites = np.flatnonzero(kinked)
        site_rating = np.bincount(step.site, rating[:count])
        surplus = program.variables(np.multiply(weight * step.prices.surplus, site_rating[sites]))
        program.a.add(program.at_most(np.zeros(len(sites))), surplus, -1.0)
        rows = program.at_most(site_load[sites] / site_rating[sites])
        program.a.add(rows, surplus, -1.0)
        members = np.flatnonzero(kinked[step.site])
        home = step.site[members]
        program.a.add(rows[np.searchsorted(sites, home)], x[members], rating[members] / site_rating[home])
    if (costs := step.output_costs) and costs.kink_price.any():
        kinks = _, units = np.nonzero(costs.kink_price)
        beyond = program.variables(weight * costs.kink_price[kinks] * rating[units])
        program.a.add(program.at_most(np.zeros(len(units))), beyond, -1.0)
        rows = program.at_most(costs.kink_kw[kinks] / step.s_max_kva[units])
        program.a.add(rows, beyond, -1.0)
        program.a.add(rows, x[units], 1.0)

    discs = program.discs(np.array([[1.0, 0.0, 0.0]]).repeat(count, axis=0))
    program.a.add(discs[:, 1:].T.ravel(), x, -1.0)
    return StepVariables(x, rating, _add_grid_limits(program, x, rating, local, weight), discs[:, 0])


def _add_curvature(program: ConeProgram, x: Ints, diagonal: Floats, directions: Floats) -> None:
    if len(directions) >= len(x) // 2:
        hessian = directions.T @ directions + np.diag(diagonal)
        rows, columns = np.nonzero(x[:, None] <= x)
        program.p.add(x[rows], x[columns], hessian[rows, columns])
        return
    # A variable for each direction keeps the factorisation sparse.
    along = program.variables(np.zeros(len(directions)))
    program.p.add(x, x, diagonal)
    program.p.add(along, along, 1.0)
    rows = program.equal_to(np.zeros(len(directions)))
    program.a.add_block(rows, x, directions)
    program.a.add(rows, along, -1.0)


def _add_bounds(program: ConeProgram, x: Ints, local: LocalProblem) -> None:
    lower, upper = local.unit_bounds
    fixed = upper - lower < 1e-9
    below, above = ~fixed & (upper < 1), ~fixed & (lower > -1)
    program.a.add(program.equal_to(upper[fixed]), x[fixed], 1.0)
    program.a.add(program.at_most(upper[below]), x[below], 1.0)
    program.a.add(program.at_most(-lower[above]), x[above], -1.0)


def _add_grid_limits(program: ConeProgram, x: Ints, rating: Floats, local: LocalProblem, weight: float) -> Ints:
    rows = program.at_most(local.row_room + local.row_slopes @ local.point)
    program.a.add_block(rows, x, local.row_slopes * rating)
    lines = np.zeros((0, 3), dtype=np.intp)
    if len(local.line_current):
        offset = local.line_current - local.line_slopes @ local.point
        lines = program.discs(np.column_stack([np.ones(len(offset)), offset.real, offset.imag]))
        program.a.add_block(lines[:, 1], x, -local.line_slopes.real * rating)
        program.a.add_block(lines[:, 2], x, -local.line_slopes.imag * rating)
    if local.row_group is not None:
        # In thousandths, which keeps the prices near the size of the other costs.
        unit, value = 1e-3, weight * local.step.fleet_value
        excess = program.variables(np.full(local.row_group.max(initial=-1) + 2, unit * value * GROUP_VIOLATION_PRICE))
        worst = program.variables(np.array([unit * value * WORST_VIOLATION_PRICE]))
        program.a.add(rows, excess[local.row_group], -unit)
        program.a.add(lines[:, 0], excess[-1:].repeat(len(lines)), -unit)
        program.a.add(program.at_most(np.zeros(len(excess))), excess, -1.0)
        below_worst = program.at_most(np.zeros(len(excess)))
        program.a.add(below_worst, excess, 1.0)
        program.a.add(below_worst, worst.repeat(len(excess)), -1.0)
    return rows
