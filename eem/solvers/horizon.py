"""Several steps at once, coupled by what a window may spend of its average limits.

As in ``sequential.py``, the grid is linearised and only a working set of voltage limits is carried. A *limit* is
numbered as its voltage for an upper bound, and that plus the number of voltages for a lower one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import clarabel
import numpy as np

from eem.problem import KW_PER_MW, Floats, GridModel, Ints, Linearisation, SolverError, StepProblem
from eem.solvers.cone_program import ConeProgram
from eem.solvers.direct import Block, add_step
from eem.solvers.local import LocalProblem, localise

_VIOLATION_TOLERANCE = 1e-4  # in squared per-unit voltage
_MAX_ROUNDS = 40
_LIMITS_PER_ROUND = 6
_SPARE_LIMITS = 6


@dataclass(frozen=True)
class Horizon:
    """Minimise the expected cost over a few *futures*, each a row of ``counts``: how often each step occurs in it.

    Every step keeps its own limits. In every future, the steps' excesses over the average limits add up to no more
    than the credit. Excesses are those of v2 over ``average_v2[1]``, under ``average_v2[0]``, and (s / kVA)^2 - 1.
    """

    steps: Sequence[StepProblem]
    counts: Floats
    chances: Floats
    average_v2: tuple[float, float]
    kva: Floats
    v2_credit: Floats  # for each limit
    s2_credit: Floats


@dataclass(frozen=True)
class Plan:
    """With these prices, a step that occurs once in every future would choose its part of the plan by itself."""

    x_kw: Floats  # a row for each step: every p, then every q
    v2: Floats
    v2_price: Floats
    s2_price: Floats
    limits: Ints  # those that bind, or nearly


class _Program(ConeProgram):
    def balls(self, radii: Floats, size: int) -> Ints:
        """1 + size rows for each radius: with r = b - Az, r[0] >= |r[1:]|."""
        bounds = np.column_stack([radii, np.zeros((len(radii), size))])
        return self._rows(bounds.ravel(), [clarabel.SecondOrderConeT(1 + size)] * len(radii)).reshape(-1, 1 + size)


def plan(
    model: GridModel, horizon: Horizon, start_kw: Floats, limits: Ints, settled_move: float, linearisations: int
) -> Plan | None:
    """None where the limits cannot be met. It has settled when no power moves by that share of its rating."""
    steps = horizon.steps
    lower = np.array([np.concatenate([step.p_min_kw, step.q_min_kvar]) for step in steps])
    upper = np.array([np.concatenate([step.p_max_kw, step.q_max_kvar]) for step in steps])
    rating_kva = np.tile(steps[0].s_max_kva, 2)
    x_kw, found = np.clip(start_kw, lower, upper), None
    for iteration in range(linearisations):
        linear = [model.linearise(step.load_kw, *x.reshape(2, -1)) for step, x in zip(steps, x_kw, strict=True)]
        local = [localise(*each) for each in zip(steps, linear, x_kw / KW_PER_MW, strict=True)]
        if iteration > 6:  # held ever closer to their start, the later rounds cannot cycle
            stiffness = 2e-4 * 2.0**iteration * steps[0].price_scale * KW_PER_MW / rating_kva
            local = [replace(each, curvature=each.curvature + stiffness) for each in local]
        better = _solve_with_all_limits(horizon, local, linear, limits)
        if better is None:
            break
        found, before = better, x_kw
        x_kw, limits = np.clip(found.x_kw, lower, upper), found.limits
        if (np.abs(x_kw - before) < settled_move * rating_kva).all():
            break
    return found


def _solve_with_all_limits(
    horizon: Horizon, local: list[LocalProblem], linear: list[Linearisation], limits: Ints
) -> Plan | None:
    v2 = np.array([each.v2 for each in linear])
    if not len(limits):
        limits = _worst(_beyond(horizon, v2), _LIMITS_PER_ROUND)
    for _ in range(_MAX_ROUNDS):
        found = _solve(horizon, local, linear, limits)
        if found is None:
            return None
        beyond = _beyond(horizon, found.v2)
        room = -beyond[limits]
        beyond[limits] = 0
        broken = _worst(beyond, _LIMITS_PER_ROUND + len(limits) // 2)
        if not len(broken):
            keep = np.count_nonzero(room < _VIOLATION_TOLERANCE) + _SPARE_LIMITS
            return replace(found, limits=limits[np.argsort(room, kind="stable")[:keep]])
        limits = np.concatenate([limits, broken])
    raise SolverError("the set of binding voltage limits did not settle")


def _over_own_limits(horizon: Horizon, v2: Floats) -> Floats:
    return np.array([np.append(v - step.v2_max, step.v2_min - v) for step, v in zip(horizon.steps, v2, strict=True)])


def _over_average(horizon: Horizon, v2: Floats) -> Floats:
    low, high = horizon.average_v2
    return np.hstack([v2 - high, low - v2])


def _beyond(horizon: Horizon, v2: Floats) -> Floats:
    """For each limit, its worst violation in any step or, shared among its steps, in any future."""
    counts = horizon.counts
    overdrawn = (counts @ _over_average(horizon, v2) - horizon.v2_credit) / counts.sum(axis=1, keepdims=True)
    return np.maximum(_over_own_limits(horizon, v2).max(axis=0), overdrawn.max(axis=0))


def _worst(beyond: Floats, most: int) -> Ints:
    """Neighbours break together, and one of them is enough. So take the worst of each stretch of the feeder."""
    broken = np.flatnonzero(beyond > _VIOLATION_TOLERANCE)
    stretches = np.array_split(broken, min(len(broken), most)) if len(broken) else []
    return np.array([part[beyond[part].argmax()] for part in stretches], dtype=np.intp)


def _solve(horizon: Horizon, local: list[LocalProblem], linear: list[Linearisation], limits: Ints) -> Plan | None:
    v2 = np.array([each.v2 for each in linear])
    size, counts = v2.shape[1], horizon.counts
    sign = np.where(limits < size, 1.0, -1.0)
    slopes = [each.v2_slopes(limits % size) * sign[:, None] for each in linear]
    weights = horizon.chances @ counts
    scale = 1 / (weights.mean() * local[0].fleet_value)
    program = _Program()
    blocks = [
        add_step(program, replace(each, row_slopes=rows, row_room=room), scale * weight)
        for each, rows, room, weight in zip(
            local, slopes, -_over_own_limits(horizon, v2)[:, limits], weights, strict=True
        )
    ]

    at_zero = _over_average(horizon, v2)[:, limits] - [
        rows @ each.point for rows, each in zip(slopes, local, strict=True)
    ]
    budgets = []
    for count in counts:
        share = count / count.sum()
        budgets.append(program.at_most(horizon.v2_credit[limits] / count.sum() - share @ at_zero))
        for step in np.flatnonzero(count):
            program.a.add_block(budgets[-1], blocks[step].variables, share[step] * slopes[step] * blocks[step].rating)
    ratings = [_add_ratings(program, horizon, count, blocks) for count in counts]

    solution = program.solve(1e-6)
    if solution is None:
        return None
    x = np.array([solution.primal[block.variables] * block.rating for block in blocks])
    v2_price = (1 / counts.sum(axis=1)) @ solution.dual[np.array(budgets)] * sign / scale
    s2_price = sum(np.bincount(units, solution.dual[rows] * unit, len(horizon.kva)) for units, rows, unit in ratings)
    return Plan(
        x_kw=x * KW_PER_MW,
        v2=v2 + [each.v2_change(to - own.point) for each, own, to in zip(linear, local, x, strict=True)],
        v2_price=np.bincount(limits % size, v2_price, size).astype(np.float64),
        s2_price=np.maximum(s2_price, 0.0) / scale,
        limits=limits,
    )


def _add_ratings(program: _Program, horizon: Horizon, count: Floats, blocks: list[Block]) -> tuple[Ints, Ints, Floats]:
    """Limit the RMS of each inverter that could overdraw. Gives those, their rows, and their duals' unit."""
    total, steps = count.sum(), np.flatnonzero(count)
    s_max_kva = horizon.steps[0].s_max_kva
    rms_kva = horizon.kva * np.sqrt(np.maximum(1 + horizon.s2_credit / total, 1e-4))
    units = np.flatnonzero(rms_kva < s_max_kva)
    rows = program.balls(rms_kva[units] / s_max_kva[units], 2 * len(steps))
    for place, step in enumerate(steps):
        variables = blocks[step].variables.reshape(2, -1)[:, units].T
        program.a.add(rows[:, 1 + 2 * place : 3 + 2 * place].ravel(), variables.ravel(), -np.sqrt(count[step] / total))
    return units, rows[:, 0], KW_PER_MW**2 / (2 * total * rms_kva[units] * s_max_kva[units])
