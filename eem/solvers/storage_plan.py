"""The batteries' look-ahead: a multi-period OPF over blocks of time, coupled by stored energy.

Each block is a step problem on the linearised grid, with soft limits. A battery holds two kinds of energy, as the
feed-in tariff is due on stored sun, and not on what was bought. The multipliers of the two energy balances are the
value of a stored kWh. Within a block a battery may charge for part of the time and discharge for the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from eem.devices.fleet import Batteries
from eem.problem import GridModel, Linearisation, StepProblem
from eem.solvers.backends.cone_program import ConeProgram
from eem.solvers.backends.with_clarabel import StepVariables, add_step
from eem.solvers.grouping import GroupedLinearisation, GroupedStep
from eem.solvers.horizon import limit_slopes, worst_limits
from eem.solvers.local import LocalProblem, localise
from eem.solvers.working_set import excess_over_limits
from eem.types import KW_PER_MW, Floats, Ints, SolverError

_ROUNDS, _LINEARISATIONS = 8, 3  # each round adds the limits that the last one broke; the first few re-linearise
_SETTLED_MOVE = 0.1  # of a rating; coarse, as a plan only values energy and each step is then solved exactly
_ROW_SCALE = 0.02  # lowers the price of a violation, so that one which nothing can mend does not swamp all the costs
_WEAR = 1e-3  # of the price, on each kWh in or out: no battery cycles for nothing
_SHORTFALL_PRICE = 2.0  # times the dearest refill, so that a shortfall is left only where it cannot be helped


class Block(NamedTuple):
    problem: StepProblem  # of the sun alone
    hours: float
    limited: bool  # whether its voltages can be foreseen


@dataclass(frozen=True)
class StoragePlan:
    """A row for each block and a column for each inverter. Values are per kWh in store."""

    stored_kwh: Floats  # at the block's end
    value: Floats
    solar_value: Floats  # what sun is worth beyond that: negative by the tariff that it will earn
    loss_slope: Floats  # of the feeder's losses and loads in the inverter's P
    x_kw: Floats  # every p, then every q


class _Stage(NamedTuple):
    """A block in terms of the groups."""

    problem: StepProblem  # with p open to the batteries, and no tariff
    sun_kw: tuple[Floats, Floats]  # the least and the most
    site_load_kw: Floats
    grouped: GroupedStep | None


def plan_storage(
    model: GridModel,
    blocks: Sequence[Block],
    batteries: Batteries,
    energy_kwh: tuple[Floats, Floats],
    group: Ints,
    start_kw: Floats,
) -> StoragePlan:
    """``energy_kwh`` is what is stored now, and what of that was bought. A group's batteries act as one.

    Raises SolverError.
    """
    merged, stages = batteries.merged(group), [_stage(block.problem, batteries, group) for block in blocks]
    stored_kwh, bought_kwh = (np.bincount(group, each).astype(np.float64) for each in energy_kwh)
    x_kw = np.array([np.concatenate([np.bincount(group, half) for half in x.reshape(2, -1)]) for x in start_kw])
    points_kw, linear = x_kw.copy(), {}
    carried = [np.zeros(0, dtype=np.intp)] * len(blocks)
    rating_kva, hours = np.tile(stages[0].problem.s_max_kva, 2), np.array([block.hours for block in blocks])
    for round_ in range(_ROUNDS):
        moved = (np.abs(x_kw - points_kw) > _SETTLED_MOVE * rating_kva).any(axis=1) & (round_ < _LINEARISATIONS)
        changed = np.flatnonzero(moved | (round_ == 0)).tolist()
        for number in changed:
            points_kw[number], linear[number] = _linearised(model, stages[number], x_kw[number])
        local, added = [], 0
        for number, (block, stage) in enumerate(zip(blocks, stages, strict=True)):
            own, point = linear[number], points_kw[number] / KW_PER_MW
            if block.limited:
                expected_v2 = own.v2 + own.v2_change(x_kw[number] / KW_PER_MW - point)
                broken = worst_limits(excess_over_limits(stage.problem, expected_v2), carried[number])
                carried[number], added = np.append(carried[number], broken), added + len(broken)
            local.append(_limited(localise(stage.problem, own, point), own, carried[number]))
        if not (changed or added):
            break
        found = _Program(local, stages, hours, merged).best(stored_kwh, bought_kwh)
        x_kw = found.x_kw
    filled = merged.usable_kwh(found.stored_kwh) / np.maximum(merged.kwh - merged.reserve_kwh, 1e-9)
    return StoragePlan(
        batteries.reserve_kwh + filled[:, group] * (batteries.kwh - batteries.reserve_kwh),
        found.value[:, group],
        found.solar_value[:, group],
        found.loss_slope[:, group],
        np.array([stage.grouped.spread(x) if stage.grouped else x for stage, x in zip(stages, x_kw, strict=True)]),
    )


def _stage(sun: StepProblem, batteries: Batteries, group: Ints) -> _Stage:
    p_max_kw = np.minimum(sun.p_max_kw + batteries.kw, sun.s_max_kva)
    problem = replace(sun, p_min_kw=np.maximum(sun.p_min_kw - batteries.kw, -sun.s_max_kva), p_max_kw=p_max_kw)
    grouped = GroupedStep(problem, group) if group.max() + 1 < len(group) else None
    problem = grouped.problem if grouped else problem
    least_kw, most_kw = (np.bincount(group, each).astype(np.float64) for each in (sun.p_min_kw, sun.p_max_kw))
    never_exports = replace(problem, site_load_kw=np.full(len(problem.site_load_kw), 2 * problem.s_max_kva.sum()))
    return _Stage(never_exports, (least_kw, most_kw), problem.site_load_kw, grouped)


def _linearised(model: GridModel, stage: _Stage, x_kw: Floats) -> tuple[Floats, Linearisation]:
    """Here, or where that has no power flow, nearer to idle."""
    for share in (1.0, 0.5, 0.0):
        powers = stage.grouped.spread(share * x_kw) if stage.grouped else share * x_kw
        try:
            linear = model.linearise(stage.problem.load_kw, *powers.reshape(2, -1))
        except SolverError:
            continue
        return share * x_kw, GroupedLinearisation(linear, stage.grouped) if stage.grouped else linear
    raise SolverError("the controller's model has no power flow for a forecast load")


def _limited(local: LocalProblem, linear: Linearisation, limits: Ints) -> LocalProblem:
    if not len(limits) + len(local.line_current):
        return local
    return replace(
        local,
        row_slopes=_ROW_SCALE * limit_slopes(linear, limits),
        row_room=-_ROW_SCALE * excess_over_limits(local.step, linear.v2)[limits],
        row_group=np.arange(len(limits)),
    )


class _Program(ConeProgram):
    """A battery's powers are per unit of its kW, and its energies in hours of that."""

    def __init__(self, local: list[LocalProblem], stages: list[_Stage], hours: Floats, batteries: Batteries) -> None:
        super().__init__()
        self._local, self._hours, self._batteries = local, hours, batteries
        self._units = units = np.flatnonzero(batteries.fitted)
        self._mw = batteries.kw[units] / KW_PER_MW
        self._weight = 1 / (hours.mean() * np.mean([each.step.fleet_value for each in local]))
        self._steps = [add_step(self, each, self._weight * h) for each, h in zip(local, hours, strict=True)]
        self._flows = [self._add_flows(*each) for each in zip(stages, self._steps, self._weight * hours, strict=True)]

    def _rows_of(self, rows: Ints, *terms: tuple[Ints, Floats | float]) -> Ints:
        for variables, factors in terms:
            self.a.add(rows, variables, factors)
        return rows

    def _add_flows(self, stage: _Stage, step: StepVariables, weight: float) -> tuple[Ints, Ints, Ints, Ints]:
        """Charge and discharge, and the part of each that is sun."""
        units, mw, problem = self._units, self._mw, stage.problem
        # The step's price on all output has any negative tariff in it, which bought energy does not pay.
        wear, untaxed = _WEAR * problem.prices.scale, min(problem.feed_in_price, 0.0)
        prices = wear + untaxed, wear - untaxed, -untaxed, untaxed
        charge, discharge, sun_in, sun_out = (self.variables(weight * price * mw) for price in prices)
        zeros = np.zeros(len(units))
        for part, whole in ((sun_in, charge), (sun_out, discharge)):
            self._rows_of(self.at_most(zeros), (part, -1.0))
            self._rows_of(self.at_most(zeros), (part, 1.0), (whole, -1.0))
        self._rows_of(self.at_most(zeros + 1), (charge, 1.0), (discharge, 1.0))
        p, p_scale = step.variables[units], step.rating[units] / mw
        for sign, bound_kw in zip((-1.0, 1.0), stage.sun_kw, strict=True):
            rows = self.at_most(sign * bound_kw[units] / KW_PER_MW / mw + 1e-7)  # an interior, also in the dark
            self._rows_of(rows, (p, sign * p_scale), (charge, sign), (discharge, -sign))

        site, count = problem.site, len(problem.site)
        site_mw, load_mw = np.bincount(site, step.rating[:count]).astype(float), stage.site_load_kw / KW_PER_MW
        spare_mw = np.maximum(np.bincount(site, stage.sun_kw[1]) / KW_PER_MW - load_mw, 0)
        sites, own, share = *np.unique(site[units], return_inverse=True), mw / site_mw[site[units]]
        self.a.add(self.at_most((spare_mw / site_mw)[sites] + 1e-7)[own], sun_in, share)
        if problem.prices.surplus > 0:
            surplus = self.variables(weight * problem.prices.surplus * site_mw)
            self._rows_of(self.at_most(np.zeros(len(surplus))), (surplus, -1.0))
            rows = self._rows_of(self.at_most(load_mw / site_mw), (surplus, -1.0))
            self.a.add(rows[site], step.variables[:count], step.rating[:count] / site_mw[site])
            self._rows_of(rows[site[units]], (charge, share), (sun_in, -share), (discharge, -share), (sun_out, share))
        return charge, discharge, sun_in, sun_out

    def best(self, stored_kwh: Floats, bought_kwh: Floats) -> StoragePlan:
        batteries, units, mw = self._batteries, self._units, self._mw
        gain, drain = batteries.charge_efficiency[units], 1 / batteries.discharge_efficiency[units]
        reserve_kwh = np.minimum(batteries.reserve_kwh, stored_kwh)
        solar_kwh = np.maximum(batteries.usable_kwh(stored_kwh) - bought_kwh, 0)
        full, reserve, start, stored, solar = (
            kwh[units] / batteries.kw[units]
            for kwh in (batteries.kwh, reserve_kwh, batteries.start_kwh, stored_kwh, solar_kwh)
        )
        zeros, energies, balances = np.zeros(len(units)), [], []
        for number, (hours, flows) in enumerate(zip(self._hours, self._flows, strict=True)):
            total, sun = self.variables(zeros), self.variables(zeros)
            energies.append((total, sun))
            self._rows_of(self.at_most(full), (total, 1.0))
            self._rows_of(self.at_most(zeros), (sun, -1.0))
            self._rows_of(self.at_most(-reserve), (sun, 1.0), (total, -1.0))
            for kind, (now, into, out) in enumerate(((stored, *flows[:2]), (solar, *flows[2:]))):
                terms = [(energies[-1][kind], 1.0), (into, -hours * gain), (out, hours * drain)]
                terms += [(energies[-2][kind], -1.0)] if number else []
                balances.append(self._rows_of(self.equal_to(zeros if number else now), *terms))
        dearest = max(each.step.prices.scale for each in self._local)
        short = self.variables(self._weight * _SHORTFALL_PRICE * dearest * mw / gain)
        self._rows_of(self.at_most(zeros), (short, -1.0))
        self._rows_of(self.at_most(-start), (short, -1.0), (energies[-1][0], -1.0))

        if (solution := self.solve()) is None:
            raise SolverError("the inverters' own limits leave no plan for the batteries")
        x = np.array([solution.primal[step.variables] * step.rating for step in self._steps])
        found = np.zeros((3, len(x), len(batteries.kw)))
        found[0][:, units] = solution.primal[np.array(energies)[:, 0]] * batteries.kw[units]
        found[1][:, units], found[2][:, units] = (solution.dual[balances[n::2]] / (self._weight * mw) for n in (0, 1))
        slopes = np.array([_loss_slope(*each) for each in zip(self._local, x, strict=True)])
        return StoragePlan(found[0], found[1], np.minimum(found[2], 0), slopes, x * KW_PER_MW)


def _loss_slope(local: LocalProblem, x: Floats) -> Floats:
    dx = x - local.point
    gradient = local.slope + local.curvature * dx + local.directions.T @ (local.directions @ dx)
    return gradient[: len(x) // 2] / local.step.prices.demand
