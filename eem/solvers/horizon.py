"""Several steps at once, coupled by what a window may spend of its average limits.

As in ``sequential.py``, the grid is linearised and only a working set of limits is carried. A *limit* is
numbered as its voltage for an upper bound, and that plus the number of voltages for a lower one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from eem.problem import GridModel, Linearisation, StepProblem
from eem.solvers.convex import solve_plan
from eem.solvers.grouping import GroupedLinearisation, GroupedStep
from eem.solvers.local import LocalPlan, LocalProblem, localise
from eem.types import KW_PER_MW, Floats, Ints, SolverError

_VIOLATION_TOLERANCE = 1e-4  # in squared voltage: a tenth of what puts a window out
_MAX_ROUNDS = 60  # only a guard against cycling; a plan needs a few
_LIMITS_PER_ROUND = 6  # one for each end of each phase
_DIRECTIONS = 16  # exact up to 16 inverters; more would make every step of the plan a dense block
_NEAR = 4e-3  # in squared voltage: a limit within 0.002 pu is likely to bind in the next plan
NO_LIMITS = np.zeros((0, 2), dtype=np.intp)


@dataclass(frozen=True)
class Horizon:
    """Minimise the expected cost over a few *scenarios*, each a row of ``counts``: how often each step occurs in it.

    Every step keeps its own limits. In every future, the steps' excesses over the average limits add up to no more
    than the slack. Excesses are those of v2 over ``average_v2[1]``, under ``average_v2[0]``, and (s / kVA)^2 - 1.
    """

    steps: Sequence[StepProblem]
    counts: Floats
    probabilities: Floats
    average_v2: tuple[Floats | float, Floats | float]
    kva: Floats
    v2_slack: Floats  # for each limit
    s2_slack: Floats


@dataclass(frozen=True)
class Plan:
    """With these prices, a step that occurs once in every future would choose its part of the plan by itself."""

    x_kw: Floats  # a row for each step: every p, then every q
    v2: Floats
    v2_price: Floats
    s2_price: Floats
    limits: Ints  # those that bind, or nearly: pairs of a step or, counting on, a future, and a limit
    merged: np.ndarray | bool = False  # the inverters that were planned only as members of a group


def plan(
    model: GridModel, horizon: Horizon, start_kw: Floats, limits: Ints, settled_move: float, linearisations: int
) -> Plan | None:
    """None where the limits cannot be met. It has settled when no power moves by that share of its rating."""

    def linearise(step: int, x_kw: Floats) -> Linearisation:
        return model.linearise(horizon.steps[step].load_kw, *x_kw.reshape(2, -1))

    return _plan(linearise, horizon, start_kw, limits, settled_move, linearisations)


def plan_by_groups(
    group: Ints, model: GridModel, horizon: Horizon, start_kw: Floats, limits: Ints, settled_move: float, rounds: int
) -> Plan | None:
    """The same for a fleet of any size. Members of a group move together, so the plan is a little too modest."""
    if group.max() + 1 == len(group):
        return plan(model, horizon, start_kw, limits, settled_move, rounds)
    steps = [GroupedStep(step, group) for step in horizon.steps]
    total = steps[0].total

    def linearise(step: int, x_kw: Floats) -> Linearisation:
        powers = steps[step].spread(x_kw).reshape(2, -1)
        return GroupedLinearisation(model.linearise(horizon.steps[step].load_kw, *powers), steps[step])

    kva = total(horizon.kva)
    grouped = replace(
        horizon, steps=[step.problem for step in steps], kva=kva, s2_slack=total(horizon.kva * horizon.s2_slack) / kva
    )
    start_kw = np.array([np.concatenate([total(part) for part in x.reshape(2, -1)]) for x in start_kw])
    if (found := _plan(linearise, grouped, start_kw, limits, settled_move, rounds)) is None:
        return None
    x_kw = np.array([step.spread(x) for step, x in zip(steps, found.x_kw, strict=True)])
    return replace(
        found, x_kw=x_kw, s2_price=(found.s2_price * kva)[group] / horizon.kva, merged=np.bincount(group)[group] > 1
    )


def _plan(
    linearise: Callable[[int, Floats], Linearisation],
    horizon: Horizon,
    start_kw: Floats,
    limits: Ints,
    settled_move: float,
    linearisations: int,
) -> Plan | None:
    steps = horizon.steps
    lower = np.array([np.concatenate([step.p_min_kw, step.q_min_kvar]) for step in steps])
    upper = np.array([np.concatenate([step.p_max_kw, step.q_max_kvar]) for step in steps])
    rating_kva = np.tile(steps[0].s_max_kva, 2)
    x_kw, found = np.clip(start_kw, lower, upper), None
    for iteration in range(linearisations):
        linear = [linearise(step, x) for step, x in enumerate(x_kw)]
        local = [_sparser(localise(*each)) for each in zip(steps, linear, x_kw / KW_PER_MW, strict=True)]
        if iteration > 6:  # held ever closer to their start, the later rounds cannot cycle
            stiffness = 2e-4 * 2.0**iteration * steps[0].prices.scale * KW_PER_MW / rating_kva
            local = [replace(each, curvature=each.curvature + stiffness) for each in local]
        carried = [limits[limits[:, 0] == index, 1] for index in range(len(steps) + len(horizon.counts))]
        better = _solve_with_all_limits(horizon, local, linear, carried)
        if better is None:
            break
        found, before = better, x_kw
        x_kw, limits = np.clip(found.x_kw, lower, upper), found.limits
        if (np.abs(x_kw - before) < settled_move * rating_kva).all():
            break
    return found


def _sparser(local: LocalProblem) -> LocalProblem:
    """A large fleet keeps only its strongest directions of curvature, which affects the path but not the answer."""
    if len(local.point) <= 2 * _DIRECTIONS:
        return local
    strong, weak = np.split(local.directions[np.argsort(-(local.directions**2).sum(axis=1))], [_DIRECTIONS])
    return replace(local, directions=strong, curvature=local.curvature + 2 * (weak**2).sum(axis=0))


def _solve_with_all_limits(
    horizon: Horizon, local: list[LocalProblem], linear: list[Linearisation], carried: list[Ints]
) -> Plan | None:
    """``carried`` has the working set of each step, then of each future."""
    for _ in range(_MAX_ROUNDS):
        found = _solve(horizon, local, linear, carried)
        if found is None:
            return None
        beyond = _beyond(horizon, found.v2)
        broken = [worst_limits(row, limits) for row, limits in zip(beyond, carried, strict=True)]
        if not any(map(len, broken)):
            near = [limits[row[limits] > -_NEAR] for row, limits in zip(beyond, carried, strict=True)]
            places = [(index, limit) for index, limits in enumerate(near) for limit in limits]
            return replace(found, limits=np.array(places, dtype=np.intp).reshape(-1, 2))
        carried = [np.append(*pair) for pair in zip(carried, broken, strict=True)]
    raise SolverError("the set of binding voltage limits did not settle")


def _over_own_limits(horizon: Horizon, v2: Floats) -> Floats:
    return np.array([np.append(v - step.v2_max, step.v2_min - v) for step, v in zip(horizon.steps, v2, strict=True)])


def _over_average(horizon: Horizon, v2: Floats) -> Floats:
    low, high = horizon.average_v2
    return np.hstack([v2 - high, low - v2])


def _beyond(horizon: Horizon, v2: Floats) -> Floats:
    """Each limit's violation: a row for each step, then one for each future, shared among its steps."""
    counts = horizon.counts
    overdrawn = (counts @ _over_average(horizon, v2) - horizon.v2_slack) / counts.sum(axis=1, keepdims=True)
    return np.vstack([_over_own_limits(horizon, v2), overdrawn])


def worst_limits(beyond: Floats, carried: Ints) -> Ints:
    """Neighbours break together, and one of them is enough. So take the worst of each stretch of the feeder."""
    broken = beyond > _VIOLATION_TOLERANCE
    broken[carried] = False
    if not broken.any():
        return carried[:0]
    stretches = np.array_split(np.flatnonzero(broken), min(int(broken.sum()), _LIMITS_PER_ROUND))
    return np.array([part[beyond[part].argmax()] for part in stretches])


def limit_slopes(linear: Linearisation, limits: Ints) -> Floats:
    size = len(linear.v2)
    return linear.v2_slopes(limits % size) * np.where(limits < size, 1.0, -1.0)[:, None]


def _solve(
    horizon: Horizon, local: list[LocalProblem], linear: list[Linearisation], carried: list[Ints]
) -> Plan | None:
    v2, counts, own, shared = (
        np.array([each.v2 for each in linear]),
        horizon.counts,
        carried[: len(local)],
        carried[len(local) :],
    )
    weights, totals = horizon.probabilities @ counts, counts.sum(axis=1)
    scale, shares = 1 / (weights.mean() * max(each.step.fleet_value for each in local)), counts / totals[:, None]
    limits, future = np.concatenate(shared), np.arange(len(shared)).repeat([len(each) for each in shared])
    steps, budget_slopes = [], []
    for step, over in enumerate(_over_own_limits(horizon, v2)):
        slopes, first = limit_slopes(linear[step], np.concatenate([own[step], limits])), len(own[step])
        steps.append(replace(local[step], row_slopes=slopes[:first], row_room=-over[own[step]]))
        budget_slopes.append(slopes[first:] * shares[future, step, None])
    room = horizon.v2_slack[limits] / totals[future] - (shares[future] * _over_average(horizon, v2)[:, limits].T).sum(
        axis=1
    )
    s_max_kva = horizon.steps[0].s_max_kva
    rms_share = horizon.kva / s_max_kva * np.sqrt(np.maximum(1 + horizon.s2_slack / totals[:, None], 1e-4))
    futures, units = (rms_share < 1).nonzero()
    rms_share = rms_share[futures, units]

    found = solve_plan(LocalPlan(steps, scale * weights, budget_slopes, room, shares, (futures, units), rms_share))
    if found is None:
        return None
    prices = np.bincount(limits, found.budget_multiplier / (scale * totals[future]), 2 * v2.shape[1])
    s2_prices = found.rms_multiplier / (2 * scale * totals[futures] * rms_share * (s_max_kva[units] / KW_PER_MW) ** 2)
    return Plan(
        x_kw=found.x * KW_PER_MW,
        v2=v2 + [each.v2_change(to - at.point) for each, at, to in zip(linear, local, found.x, strict=True)],
        v2_price=np.subtract(*prices.reshape(2, -1), dtype=np.float64),
        s2_price=np.maximum(np.bincount(units, s2_prices, len(horizon.kva)), 0.0),
        limits=NO_LIMITS,
    )
