"""The step problem on a radial feeder, stated once in CVXPY. A model adds only what it says of the squared currents."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from eem.models.radial.feeder import RadialFeeder
from eem.models.radial.flow import RadialGrid
from eem.objective import inverter_cost
from eem.problem import StepProblem
from eem.solvers.local import GROUP_VIOLATION_PRICE, WORST_VIOLATION_PRICE
from eem.types import KW_PER_MW, Floats, Ints, SolverError

_LEAST_SENSITIVITY = 5e-5  # no energy is given up for a voltage that the whole flow would move by less than this
_SOFT_SCALE = 100.0  # brings that cost back to the size that suits the solver
_HIGHEST_V2 = 4.0  # stands in for no limit
# CVXPY's parametrised form needs memory as the square of the size. Larger feeders are compiled at each step.
MAX_BUSES_COMPILED_ONCE = 400
_SOLVED = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


@dataclass(frozen=True)
class Setpoints:
    p_kw: Floats
    q_kvar: Floats
    v2_multiplier: Floats
    s2_multiplier: Floats


class RadialProgram:
    """Parametrised, so that each of its two forms, strict and soft, is compiled only on first use.

    Flows are variables in units of the branch's typical flow, which keeps small laterals accurate. Prices are divided
    by the step's price scale.
    """

    def __init__(self, feeder: RadialFeeder, site: Ints) -> None:
        self._feeder = feeder
        size, count = feeder.size, len(site)
        self._site = np.unique(site, return_inverse=True)
        self._buses, self._bus_of_voltage = np.unique(feeder.monitored_bus, return_inverse=True)
        self._tapped, self._switched = np.unique(feeder.tap_branch), np.unique(feeder.capacitor_bus)
        self._loaded = np.unique([0, *feeder.load_bus[feeder.load_bus >= 0], *feeder.element_places[:, 0]])

        self.p, self.q = cp.Variable(count), cp.Variable(count)
        self.flow_p, self.flow_q, self.v2 = cp.Variable(size), cp.Variable(size), cp.Variable(size)
        self.sending_v2 = feeder.to_parent @ self.v2 + feeder.from_source_v2
        self.demand_price = cp.Parameter(nonneg=True)
        self._given: dict[str, cp.Parameter] = {}
        self._forms: list[tuple[cp.Problem, cp.Constraint, cp.Constraint]] = []
        self._kinks: int | None = None  # of the output costs that the forms were stated with
        self.soft = False

    def state(
        self,
        current2: cp.Expression | Floats,
        loss_cost: cp.Expression,
        constraints: Sequence[cp.Constraint],
        limit_v2: cp.Expression | Floats,
    ) -> None:
        """Complete the problem. ``current2`` enters the flows; ``limit_v2`` turns a line's power into its current."""
        self._stated, self._forms, self._given = (current2, loss_cost, constraints, limit_v2), [], {}
        own_cost, inverter_limits = self._inverters()
        v2 = self.v2[self._buses]
        cost = (
            loss_cost
            + self.demand_price * (self._feeder.shunt_g_pu @ self.v2)
            + own_cost
            + self._parameter("v2_price", v2.size) @ v2
        )
        physics = [*self._network(current2), *inverter_limits, *constraints]
        v2_min, v2_max = self._parameter("v2_min", v2.size), self._parameter("v2_max", v2.size)
        lines = self._feeder.limit_branch
        power = cp.vstack([self.flow_p[lines], self.flow_q[lines]]) if len(lines) else None
        scale = self._feeder.typical_mva
        sensitivity = self._feeder.sensitivity_pu[self._buses] * scale[0]
        group = np.unique(
            np.floor(np.log(np.maximum(sensitivity, _LEAST_SENSITIVITY)) / np.log(3)), return_inverse=True
        )[1]
        excess = cp.Variable(2 * group.max() + 3, nonneg=True)  # above and below for each group, and last the lines
        penalty = WORST_VIOLATION_PRICE * cp.max(excess) + GROUP_VIOLATION_PRICE * cp.sum(excess)

        strict = np.zeros(excess.size), 0, cost / scale[0]
        soft = excess, _HIGHEST_V2 * (sensitivity < _LEAST_SENSITIVITY), (cost / scale[0] + penalty) / _SOFT_SCALE
        for allowed, excused, objective in (strict, soft):
            upper = v2 <= v2_max + allowed[2 * group] + excused
            lower = v2 >= v2_min - allowed[2 * group + 1] - excused
            limits = [upper, lower]
            if power is not None:
                loading = cp.multiply(scale[lines] / self._feeder.limit_pu, cp.norm(power, axis=0))
                limits.append(loading <= cp.sqrt(limit_v2[lines]) + allowed[-1])
            self._forms.append((cp.Problem(cp.Minimize(objective), physics + limits), upper, lower))

    def _inverters(self) -> tuple[cp.Expression, list[cp.Constraint]]:
        p, q, count = self.p, self.q, self.p.size
        sites, site = self._site
        at_site = sparse.csr_array((np.ones(count), (site, np.arange(count))), shape=(len(sites), count))
        surplus = cp.Variable(len(sites), nonneg=True)
        p_price, surplus_price = (self._parameter(name, 1)[0] for name in ("p_price", "surplus_price"))
        cost = inverter_cost(p_price, surplus_price, self._parameter("s2_price", count, nonneg=True), p, q, surplus)
        self._rating = cp.norm(cp.vstack([p, q]), axis=0) <= self._parameter("s_max", count)
        kinks = []
        if self._kinks is not None:
            cost += self._parameter("own_price", count) @ p
            cost += self._parameter("own_curvature", count, nonneg=True) @ cp.square(p)
            for row in range(self._kinks):
                beyond = cp.Variable(count, nonneg=True)
                cost += self._parameter(f"kink_price{row}", count) @ beyond
                kinks += [beyond >= p - self._parameter(f"kink{row}", count), beyond <= 2 * self._given["s_max"]]
        return cost, [
            *kinks,
            self._rating,
            p >= self._parameter("p_min", count),
            p <= self._parameter("p_max", count),
            q >= self._parameter("q_min", count),
            q <= self._parameter("q_max", count),
            surplus >= at_site @ p - self._parameter("site_load", len(sites)),
        ]

    def _network(self, current2: cp.Expression | Floats) -> list[cp.Constraint]:
        """The paper's balance and voltage equations, with shunts and ratios."""
        feeder, v2, times = self._feeder, self.v2, cp.multiply
        r, x, scale = feeder.r_pu, feeder.x_pu, feeder.typical_mva
        flow_mw, flow_mvar = times(scale, self.flow_p), times(scale, self.flow_q)
        demand_mw = feeder.fixed_mw + self._spread(self._loaded, self._parameter("load_mw", len(self._loaded)))
        demand_mvar = feeder.fixed_mvar + self._spread(self._loaded, self._parameter("load_mvar", len(self._loaded)))
        net_mw = demand_mw + times(feeder.shunt_g_pu, v2) - feeder.at_inverter_bus @ self.p
        net_mvar = (
            demand_mvar - self._v2_times("b", feeder.shunt_b_pu, self._switched) - feeder.at_inverter_bus @ self.q
        )
        drop = 2 * (times(r, flow_mw) + times(x, flow_mvar)) - times(r**2 + x**2, current2)
        return [
            times(1 / scale, flow_mw - times(r, current2) - feeder.to_parent.T @ flow_mw - net_mw) == 0,
            times(1 / scale, flow_mvar - times(x, current2) - feeder.to_parent.T @ flow_mvar - net_mvar) == 0,
            self._v2_times("inverse_ratio2", feeder.ratio**-2.0, self._tapped) == self.sending_v2 - drop,
        ]

    def _v2_times(self, name: str, factors: Floats, changing: Ints) -> cp.Expression:
        """The factors are constants, except at the buses where they can change."""
        fixed = factors.copy()
        fixed[changing] = 0
        product = cp.multiply(fixed, self.v2)
        if len(changing):
            product += self._spread(changing, cp.multiply(self._parameter(name, len(changing)), self.v2[changing]))
        return product

    def _spread(self, buses: Ints, values: cp.Expression) -> cp.Expression:
        return sparse.eye_array(self._feeder.size, format="csc")[:, buses] @ values

    def _parameter(self, name: str, size: int, nonneg: bool = False) -> cp.Parameter:
        self._given[name] = cp.Parameter(size, name=name, nonneg=nonneg)
        return self._given[name]

    def set_step(self, step: StepProblem, grid: RadialGrid) -> None:
        feeder, scale = self._feeder, step.prices.scale
        self._step, self.soft = step, False
        demand_mw, demand_mvar = feeder.demand_mva(step.load_kw)
        s_max = step.s_max_kva / KW_PER_MW
        values = {
            "load_mw": (demand_mw - feeder.fixed_mw)[self._loaded],
            "load_mvar": (demand_mvar - feeder.fixed_mvar)[self._loaded],
            "b": grid.b_pu[self._switched],
            "inverse_ratio2": grid.ratio[self._tapped] ** -2.0,
            "p_min": step.p_min_kw / KW_PER_MW,
            "p_max": step.p_max_kw / KW_PER_MW,
            "q_min": np.maximum(step.q_min_kvar / KW_PER_MW, -2 * s_max),
            "q_max": np.minimum(step.q_max_kvar / KW_PER_MW, 2 * s_max),
            "s_max": s_max,
            "site_load": step.site_load_kw[self._site[0]] / KW_PER_MW,
            "p_price": np.array([step.prices.output / scale]),
            "surplus_price": np.array([step.prices.surplus / scale]),
            "s2_price": step.s2_price / scale,
            "v2_price": np.bincount(self._bus_of_voltage, step.v2_price) / scale,
            "v2_min": -self._lowest_by_bus(-np.maximum(step.v2_min, 0)),
            "v2_max": self._lowest_by_bus(step.v2_max),
        }
        costs = step.output_costs
        if (kinks := len(costs.kink_kw) if costs else None) != self._kinks:
            self._kinks = kinks
            self.state(*self._stated)
        if costs:
            values |= {"own_price": costs.price / scale, "own_curvature": costs.curvature / scale}
            for row, (kink_kw, price) in enumerate(zip(costs.kink_kw, costs.kink_price, strict=True)):
                values |= {f"kink{row}": np.maximum(kink_kw / KW_PER_MW, -s_max), f"kink_price{row}": price / scale}
        for name, parameter in self._given.items():
            if not np.isfinite(values[name]).all():
                raise SolverError(f"{name} is not finite")
            parameter.value = values[name]
        self.demand_price.value = step.prices.demand / scale

    def solve_strictly(self) -> Setpoints | None:
        """None where the solver finds no way to meet the limits."""
        problem, upper, lower = self._forms[0]
        return self._setpoints(upper, lower) if self._solve(problem) in _SOLVED else None

    def solve_or_least_violation(self) -> Setpoints:
        """Once soft, it stays so for the step. That form also meets the limits wherever they can be met."""
        if not self.soft and (setpoints := self.solve_strictly()):
            return setpoints
        self.soft = True
        problem, upper, lower = self._forms[1]
        if (outcome := self._solve(problem)) not in _SOLVED:
            raise SolverError(f"the solver's verdict is {outcome}, even with the grid's limits relaxed")
        return self._setpoints(upper, lower)

    @property
    def dual_scale(self) -> float:
        """From the last solution's multipliers to prices that are divided by the price scale."""
        return float(self._feeder.typical_mva[0]) * (_SOFT_SCALE if self.soft else 1)

    def _setpoints(self, upper: cp.Constraint, lower: cp.Constraint) -> Setpoints:
        step = self._step
        # The solver meets the inverters' limits only to its tolerance.
        p_kw = np.clip(np.asarray(self.p.value) * KW_PER_MW, step.p_min_kw, np.minimum(step.p_max_kw, step.s_max_kva))
        room_kvar = np.sqrt(np.maximum(step.s_max_kva**2 - p_kw**2, 0))
        q_kvar = np.clip(np.asarray(self.q.value) * KW_PER_MW, -room_kvar, room_kvar)
        to_price = self.dual_scale * step.prices.scale
        on_upper = self._share(upper.dual_value, step.v2_max)
        on_lower = self._share(lower.dual_value, -step.v2_min)
        return Setpoints(
            p_kw=p_kw,
            q_kvar=np.clip(q_kvar, step.q_min_kvar, step.q_max_kvar),
            v2_multiplier=to_price * (on_upper - on_lower),
            s2_multiplier=to_price * self._rating.dual_value * KW_PER_MW / (2 * np.maximum(step.s_max_kva, 1e-9)),
        )

    def _lowest_by_bus(self, bounds: Floats) -> Floats:
        lowest = np.full(len(self._buses), _HIGHEST_V2)
        np.minimum.at(lowest, self._bus_of_voltage, bounds)
        return lowest

    def _share(self, by_bus: Floats, bounds: Floats) -> Floats:
        """A bus's multiplier belongs equally to those of its voltages whose bound is the tightest."""
        bus = self._bus_of_voltage
        tightest = bounds <= self._lowest_by_bus(bounds)[bus]
        return tightest * (by_bus / np.maximum(np.bincount(bus, tightest), 1))[bus]

    def _solve(self, problem: cp.Problem) -> str:
        once = self._feeder.size <= MAX_BUSES_COMPILED_ONCE
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # of reduced accuracy; the power flow checks the result
                # A warm solver keeps the scaling of its first problem, so results would depend on earlier steps.
                problem.solve(solver=cp.CLARABEL, warm_start=False, enforce_dpp=once, ignore_dpp=not once)
        except cp.SolverError:
            return cp.SOLVER_ERROR
        return problem.status
