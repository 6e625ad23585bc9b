"""Several steps at once, coupled by what a window may spend of its average limits.

As in ``sequential.py``, the grid is linearised and only a working set of limits is carried. A *limit* is
numbered as its voltage for an upper bound, and that plus the number of voltages for a lower one.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from eem.problem import GridModel, Linearisation, StepProblem
from eem.solvers.convex import solve_plan
from eem.solvers.grouping import GroupedLinearisation, GroupedStep
from eem.solvers.local import LocalPlan, LocalProblem, localise
from eem.types import KW_PER_MW, Floats, Ints, SolverError, largest

_VIOLATION_TOLERANCE = 1e-4  # in squared voltage: a tenth of what puts a window out
_SETTLED_MOVE = 2e-3  # of a rating; a smaller move changes no voltage by the solver's tolerance
_MAX_ROUNDS = 60  # only a guard against cycling; a plan needs a few
_LIMITS_PER_ROUND = 6  # one for each end of each phase
_DIRECTIONS = 16  # exact up to 16 inverters; more would make every step of the plan a dense block
_NEAR = 4e-3  # in squared voltage: a limit within 0.002 pu is likely to bind in the next plan
_SPARE_LIMITS, _FEW_STEPS = 10, 4  # further ones that a short plan carries, as a round for one costs far more


@dataclass(frozen=True)
class Limits:
    """The working set. Futures come and go, so each step carries the same, and so does each future."""

    own: Ints
    mean: Ints

    def __iter__(self) -> Iterator[Ints]:
        return iter((self.own, self.mean))


NO_LIMITS = Limits(np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp))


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
    limits: Limits
    merged: np.ndarray | bool = False  # the inverters that were planned only as members of a group


def plan(model: GridModel, horizon: Horizon, start_kw: Floats, limits: Limits, linearisations: int) -> Plan | None:
    """None where the limits cannot be met."""

    def linearise(step: int, x_kw: Floats) -> Linearisation:
        return model.linearise(horizon.steps[step].load_kw, x_kw[:count], x_kw[count:])

    count = len(horizon.kva)
    return _plan(linearise, horizon, start_kw, limits, linearisations)


def plan_by_groups(group: Ints, model: GridModel, horizon: Horizon, start_kw: Floats, limits: Limits) -> Plan | None:
    """For a fleet of any size. Members of a group move together, so the plan is a little too modest.

    It is linearised only once, as it only sets prices for a step that is solved exactly, and the next goes on from it.
    """
    if group.max() + 1 == len(group):
        return plan(model, horizon, start_kw, limits, 1)
    distinct = {id(step): GroupedStep(step, group) for step in horizon.steps}
    steps = [distinct[id(step)] for step in horizon.steps]
    total = steps[0].total

    def linearise(step: int, x_kw: Floats) -> Linearisation:
        powers = steps[step].spread(x_kw).reshape(2, -1)
        return GroupedLinearisation(model.linearise(horizon.steps[step].load_kw, *powers), steps[step])

    kva = total(horizon.kva)
    grouped = replace(
        horizon, steps=[step.problem for step in steps], kva=kva, s2_slack=total(horizon.kva * horizon.s2_slack) / kva
    )
    start_kw = np.array([np.concatenate([total(part) for part in x.reshape(2, -1)]) for x in start_kw])
    if (found := _plan(linearise, grouped, start_kw, limits, 1)) is None:
        return None
    x_kw = np.array([step.spread(x) for step, x in zip(steps, found.x_kw, strict=True)])
    return replace(
        found, x_kw=x_kw, s2_price=(found.s2_price * kva)[group] / horizon.kva, merged=np.bincount(group)[group] > 1
    )


def _plan(
    linearise: Callable[[int, Floats], Linearisation],
    horizon: Horizon,
    start_kw: Floats,
    limits: Limits,
    linearisations: int,
) -> Plan | None:
    steps = horizon.steps
    lower, upper = np.array([step.bounds_kw for step in steps]).transpose(1, 0, 2)
    x_kw, found = start_kw.clip(lower, upper), None
    for iteration in range(linearisations):
        # Held ever closer to their start, the later rounds cannot cycle.
        damping, local, linear = 2e-4 * 2.0**iteration * (iteration > 6), list[LocalProblem](), list[Linearisation]()
        for number in reversed(range(len(steps))):  # so that the model is left at the first, which is solved next
            step, x = steps[number], x_kw[number]
            repeats = bool(local) and step is steps[number + 1] and not np.count_nonzero(x != x_kw[number + 1])
            linear.insert(0, linear[0] if repeats else linearise(number, x))
            local.insert(0, local[0] if repeats else _sparser(localise(step, linear[0], x / KW_PER_MW, 1.0, damping)))
        better = _solve_with_all_limits(horizon, local, linear, limits)
        if better is None:
            break
        found, before = better, x_kw
        x_kw, limits = found.x_kw.clip(lower, upper), found.limits
        if largest((np.abs(x_kw - before) / steps[0].rating_mw).ravel()) < _SETTLED_MOVE * KW_PER_MW:
            break
    return found


def _sparser(local: LocalProblem) -> LocalProblem:
    """A large fleet keeps only its strongest directions of curvature, which affects the path but not the answer."""
    if len(local.point) <= 2 * _DIRECTIONS:
        return local
    strong, weak = np.split(local.directions[np.argsort(-(local.directions**2).sum(axis=1))], [_DIRECTIONS])
    return replace(local, directions=strong, curvature=local.curvature + 2 * (weak**2).sum(axis=0))


def _solve_with_all_limits(
    horizon: Horizon, local: list[LocalProblem], linear: list[Linearisation], carried: Limits
) -> Plan | None:
    steps, v2 = horizon.steps, np.array([each.v2 for each in linear])
    totals = horizon.counts.sum(axis=1, keepdims=True)
    shares, (low, high) = horizon.counts / totals, horizon.average_v2
    own_bounds = _signed(np.array([step.v2_max for step in steps]), np.array([step.v2_min for step in steps]))
    mean_bounds = _signed(high + 0 * v2[0], low + 0 * v2[0]) + horizon.v2_slack / totals

    def beyond(v2: Floats) -> tuple[Floats, Floats]:
        """Each limit's violation: in each step, and on average in each future."""
        signed = _signed(v2, v2)
        return signed - own_bounds, shares.dot(signed) - mean_bounds

    at_start = beyond(v2)
    for _ in range(_MAX_ROUNDS):
        found = _solve(horizon, local, linear, carried, *at_start)
        if found is None:
            return None
        worst = [np.maximum.reduce(each) for each in beyond(found.v2)]
        broken = list(map(worst_limits, worst, carried))
        if not any(map(len, broken)):
            spare = _SPARE_LIMITS * (len(steps) <= _FEW_STEPS)
            return replace(found, limits=Limits(*map(_nearest, worst, carried, (spare, spare))))
        carried = Limits(*(np.append(*pair) for pair in zip(carried, broken, strict=True)))
    raise SolverError("the set of binding voltage limits did not settle")


def _signed(upper: Floats, lower: Floats) -> Floats:
    """By limit."""
    return np.concatenate([upper, -lower], axis=-1)


def _nearest(beyond: Floats, limits: Ints, spare: int) -> Ints:
    """Those that bind, and a few that are likely to in the next plan."""
    room = -beyond[limits]
    return limits[room.argsort(kind="stable")[: np.count_nonzero(room < _NEAR) + spare]]


def worst_limits(beyond: Floats, carried: Ints) -> Ints:
    """Neighbours break together, and one of them is enough. So take the worst of each stretch of the feeder."""
    broken = beyond > _VIOLATION_TOLERANCE
    broken[carried] = False
    if not (count := np.count_nonzero(broken)):
        return carried[:0]
    stretches = np.array_split(np.flatnonzero(broken), min(int(count), _LIMITS_PER_ROUND))
    return np.array([part[beyond[part].argmax()] for part in stretches])


def limit_slopes(linear: Linearisation, limits: Ints) -> Floats:
    size = len(linear.v2)
    return linear.v2_slopes(limits % size) * np.where(limits < size, 1.0, -1.0)[:, None]


def _solve(
    horizon: Horizon,
    local: list[LocalProblem],
    linear: list[Linearisation],
    limits: Limits,
    over_own: Floats,
    over_mean: Floats,
) -> Plan | None:
    counts, own, size = horizon.counts, len(limits.own), len(linear[0].v2)
    weights, totals = horizon.probabilities.dot(counts), counts.sum(axis=1)
    scale = len(weights) / (weights.sum() * max(each.step.fleet_value for each in local))
    steps, slopes, both = list[LocalProblem](), list[Floats](), np.concatenate([*limits])
    rows, signs, own_room = both % size, np.where(both < size, 1.0, -1.0)[:, None], -over_own.take(limits.own, axis=1)
    for number, step in enumerate(local):
        repeats = number and step is local[number - 1]
        slopes.append(slopes[-1] if repeats else linear[number].v2_slopes(rows) * signs)
        steps.append(steps[-1] if repeats else replace(step, row_slopes=slopes[-1][:own], row_room=own_room[number]))
    s_max_kva = horizon.steps[0].s_max_kva
    rms_share = horizon.kva / s_max_kva * np.sqrt(np.maximum(1 + horizon.s2_slack / totals[:, None], 1e-4))
    futures, units = rated = (rms_share < 1).nonzero()
    budget = np.array(slopes)[:, own:], -over_mean.take(limits.mean, axis=1)
    found = solve_plan(LocalPlan(steps, scale * weights, counts / totals[:, None], *budget, rated, rms_share[rated]))
    if found is None:
        return None
    prices = (1 / (scale * totals)).dot(found.budget_multiplier) * signs[own:, 0]
    by_square = 2 * scale * totals[futures] * rms_share[rated] * (s_max_kva[units] / KW_PER_MW) ** 2
    return Plan(
        x_kw=found.x * KW_PER_MW,
        v2=np.array(
            [each.v2 + each.v2_change(to - at.point) for each, at, to in zip(linear, local, found.x, strict=True)]
        ),
        v2_price=np.bincount(rows[own:], prices, size).astype(np.float64, copy=False),
        s2_price=np.maximum(np.bincount(units, found.rms_multiplier / by_square, len(horizon.kva)), 0.0),
        limits=limits,
    )
