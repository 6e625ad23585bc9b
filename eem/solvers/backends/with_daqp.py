"""A local problem or plan as a dense program, which is the quickest path for up to a few hundred variables."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from eem.problem import StepProblem
from eem.solvers.backends.dense_program import LEAST_CURVATURE, DenseProgram, solve_dense
from eem.solvers.local import (
    GROUP_VIOLATION_PRICE,
    WORST_VIOLATION_PRICE,
    LocalPlan,
    LocalProblem,
    LocalSolution,
    PlanSolution,
)
from eem.types import KW_PER_MW, Floats, largest

_ROW_SCALE = 100.0  # brings squared voltages, which move by hundredths, to the size of the other rows
_TOLERANCE = 1e-6  # of a rating: a watt in a megawatt
_PLAN_TOLERANCE = 3e-5  # a plan keeps a squared rating to 1e-4
_NEARLY_ALL = 0.98  # of a rating
_Q_ROOM = 1e-3  # beyond what the least P leaves: within the tolerance even where that P is the whole rating


def solve_with_daqp(local: LocalProblem) -> LocalSolution | None:
    """None where the limits cannot be met."""
    step, count, rows = local.step, len(local.step.site), len(local.row_room)
    weight, rating = count / step.fleet_value, step.rating_mw
    program, start = _step_program(local, weight), local.point / rating
    if local.row_margin is not None:
        program = _with_more(program, np.array([weight * step.margin_price]), 1.0)
        program.rows[:, -1] = -_ROW_SCALE * local.row_margin
    if local.row_group is not None:
        program = _softened(program, local, count)
    if more := len(program.cost) - len(start):
        start = np.concatenate([start, np.full(more, 0.5)])
    per_multiplier = 2 * weight * rating[:count] ** 2
    found = solve_dense(program, start, per_multiplier * local.s2_guess, _TOLERANCE)
    return found and LocalSolution(
        x=found.z[: 2 * count] * rating,
        row_multiplier=found.row_dual[:rows] * (_ROW_SCALE / weight),
        s2_multiplier=found.ball_dual / per_multiplier,
        margin_lost=0.0 if local.row_margin is None else found.z[2 * count],
    )


def plan_with_daqp(plan: LocalPlan) -> PlanSolution | None:
    """None where the limits cannot be met."""
    count, steps, (futures, units) = len(plan.steps[0].step.site), plan.steps, plan.rated
    parts: list[DenseProgram] = []
    for number, local in enumerate(steps):
        parts.append(parts[-1] if number and local is steps[number - 1] else _step_program(local, count))
    rating, point = np.concatenate([[each.step.rating_mw, each.point] for each in steps], axis=1)
    weights, size = plan.weights.repeat(2 * count), len(rating)
    budget = (plan.shares[:, None, :, None] * plan.budget_slopes.transpose(1, 0, 2)).reshape(-1, size)
    rms = _discs(count).take(units, axis=0)[:, None] * (plan.shares[futures].T / plan.rms_share**2).T[:, :, None]

    def joined(name: str) -> np.ndarray:
        return np.concatenate([getattr(part, name) for part in parts])

    def blocks(name: str) -> np.ndarray:
        """SciPy's block_diag takes as long as the solve."""
        matrices = [getattr(part, name) for part in parts]
        whole, row = np.zeros((sum(map(len, matrices)), size), matrices[0].dtype), 0
        for step, matrix in enumerate(matrices if len(whole) else ()):
            whole[row : row + len(matrix), 2 * count * step : 2 * count * (step + 1)] = matrix
            row += len(matrix)
        return whole

    program = DenseProgram(
        hessian=blocks("hessian") * weights,
        cost=joined("cost") * weights,
        rows=np.concatenate([budget * (_ROW_SCALE * rating), blocks("rows")]),
        room=np.concatenate([_ROW_SCALE * (plan.budget_room.ravel() + budget.dot(point)), joined("room")]),
        kink_price=joined("kink_price") * plan.weights.repeat([len(part.kink) for part in parts]),
        balls=np.concatenate([rms.reshape(len(units), size), _discs(count, len(steps))]),
        **{name: blocks(name) for name in ("kink_rows", "circle_rows")},
        **{name: joined(name) for name in ("lower", "upper", "kink", "circle_offset")},
    )
    found = solve_dense(program, point / rating, np.zeros(len(program.balls)), _PLAN_TOLERANCE)
    return found and PlanSolution(
        x=(found.z * rating).reshape(len(steps), -1),
        budget_multiplier=found.row_dual[: len(budget)].reshape(plan.budget_room.shape) * (_ROW_SCALE / count),
        rms_multiplier=found.ball_dual[: len(units)] / (count * plan.rms_share),
    )


def _step_program(local: LocalProblem, weight: float) -> DenseProgram:
    """Over x per unit of each rating, with ``weight`` times the objective."""
    count, rating = len(local.step.site), local.step.rating_mw
    step, scaled = local.step, weight**0.5 * rating
    directions = local.directions * scaled
    hessian = directions.T.dot(directions)
    hessian.ravel()[:: 2 * count + 1] += local.diagonal * (scaled * scaled)
    lower, upper = local.unit_bounds
    if largest(lower) > _NEARLY_ALL:  # A tangent finds the few kvar that are left only slowly.
        q_room = np.sqrt(np.maximum(1 - np.maximum(lower[:count], 0) ** 2, 0)) + _Q_ROOM
        lower[count:], upper[count:] = np.maximum(lower[count:], -q_room), np.minimum(upper[count:], q_room)
    kink_rows, kink, kink_price = _kinks(step)
    lines = len(local.line_current)
    return DenseProgram(
        hessian=hessian,
        cost=weight * rating * local.linear_cost(),
        lower=lower,
        upper=upper,
        rows=local.row_slopes * (_ROW_SCALE * rating),
        room=_ROW_SCALE * (local.row_room + local.row_slopes.dot(local.point)),
        kink_rows=kink_rows,
        kink=kink,
        kink_price=weight * kink_price,
        balls=_discs(count),
        circle_offset=local.line_current - local.line_slopes.dot(local.point) if lines else local.line_current,
        circle_rows=local.line_slopes * rating if lines else local.line_slopes,
    )


@lru_cache(8)
def _discs(count: int, steps: int = 1) -> Floats:
    return np.kron(np.eye(steps), np.tile(np.eye(count), 2)).astype(np.float64)


def _kinks(step: StepProblem) -> tuple[Floats, Floats, Floats]:
    """The tariff's at each site, and the step's own. Each is per unit of the rating behind it."""
    count, rating = len(step.site), step.rating_mw[: len(step.site)]
    rows, site_mw = np.zeros((len(step.site_load_kw), 2 * count)), np.bincount(step.site, rating)
    rows[step.site, np.arange(count)] = rating / site_mw[step.site]
    kinks: tuple[Floats, Floats, Floats] = (
        rows,
        step.site_load_kw / (KW_PER_MW * site_mw),
        np.multiply(step.prices.surplus, site_mw),
    )
    if not step.prices.surplus:
        kinks = rows[:0], rating[:0], rating[:0]
    if not (costs := step.output_costs):
        return kinks
    priced = _, units = np.nonzero(costs.kink_price)
    return (
        np.concatenate([kinks[0], np.eye(count, 2 * count)[units]]),
        np.concatenate([kinks[1], costs.kink_kw[priced] / step.s_max_kva[units]]),
        np.concatenate([kinks[2], costs.kink_price[priced] * rating[units]]),
    )


def _with_more(program: DenseProgram, prices: Floats, most: float) -> DenseProgram:
    """More variables, from 0 to ``most``, that have a price and are in no row yet."""
    size, more = len(program.cost), len(prices)

    def wider(matrix: np.ndarray) -> np.ndarray:
        return np.concatenate([matrix, np.zeros((len(matrix), more))], axis=1)

    hessian = np.diag(np.concatenate([program.cost, LEAST_CURVATURE * np.maximum(prices, 1e-3)]))
    hessian[:size, :size] = program.hessian
    return replace(
        program,
        hessian=hessian,
        cost=np.concatenate([program.cost, prices]),
        lower=np.concatenate([program.lower, np.zeros(more)]),
        upper=np.concatenate([program.upper, np.full(more, most)]),
        rows=wider(program.rows),
        kink_rows=wider(program.kink_rows),
        balls=wider(program.balls),
        circle_rows=wider(program.circle_rows),
    )


def _softened(program: DenseProgram, local: LocalProblem, value: float) -> DenseProgram:
    """With a violation for each group of rows, one for the circles, and the worst of them."""
    assert local.row_group is not None
    size, groups = len(program.cost), local.row_group.max(initial=-1) + 2
    prices = np.append(np.full(groups, GROUP_VIOLATION_PRICE), WORST_VIOLATION_PRICE)
    program = _with_more(program, prices * value / _ROW_SCALE, 1e30)
    program.rows[np.arange(len(local.row_group)), size + local.row_group] = -1
    below_worst = np.eye(groups, size + groups + 1, size)
    below_worst[:, -1] = -1
    return replace(
        program,
        rows=np.concatenate([program.rows, below_worst]),
        room=np.concatenate([program.room, np.zeros(groups)]),
        circle_relief=np.eye(1, size + groups + 1, size + groups - 1)[0] / _ROW_SCALE,
    )
