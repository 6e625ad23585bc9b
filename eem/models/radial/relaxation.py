"""The paper's step problem, relaxed to a second-order cone program (Farivar and Low, 2013) and stated in CVXPY.

The relaxation lets a branch carry more current than its power implies:  P^2 + Q^2 <= v l.  Where that is the cheapest
way to hold a voltage down, the solution relies on losses that do not exist, and its setpoints would break the limit on
the real feeder. So the dispatch goes on from it with the exact equations, and reports such a step as inexact.
"""

import warnings

import cvxpy as cp
import numpy as np
from scipy import sparse

from eem.models.radial.feeder import RadialFeeder
from eem.models.radial.flow import RadialGrid
from eem.problem import OutputCosts, Relaxation, StepProblem
from eem.types import KW_PER_MW, Floats, Ints, SolverError

_GAP_TOLERANCE = 1e-4  # of the feeder's typical flow; a tight relaxation leaves only the solver's rounding
# CVXPY's parametrised form needs memory as the square of the size. Larger feeders are compiled at each step.
MAX_BUSES_COMPILED_ONCE = 400


def _output_costs(step: StepProblem) -> OutputCosts:
    return step.output_costs or OutputCosts.smooth(0 * step.s_max_kva, 0 * step.s_max_kva)


class RelaxedProgram:
    """Parametrised, so that it is compiled once. The source is a constant, as it would multiply other parameters.

    Flows are variables in units of the branch's typical flow, which keeps small laterals accurate. Prices are divided
    by the step's price scale.
    """

    def __init__(self, feeder: RadialFeeder, step: StepProblem) -> None:
        self._feeder = feeder
        self._kinks = len(_output_costs(step).kink_kw)
        self._buses, self._bus_of_voltage = np.unique(feeder.monitored_bus, return_inverse=True)
        self._tapped = np.unique(feeder.tap_branch)
        self._switched = np.unique(feeder.capacitor_bus)
        self._loaded = np.unique([0, *feeder.load_bus[feeder.load_bus >= 0], *feeder.element_places[:, 0]])
        self._given: dict[str, cp.Parameter] = {}
        self.p, self.q = (cp.Variable(len(step.site)) for _ in range(2))
        self.flow_p, self.flow_q, self.v2, self._current2 = (cp.Variable(feeder.size) for _ in range(4))
        self.sending_v2 = feeder.to_parent @ self.v2 + feeder.from_source_v2

        scale = feeder.typical_mva
        v2 = self.v2[self._buses]
        own_cost, inverter_limits = self._inverters(step.site)
        losses = (feeder.metered_r_pu * scale**2) @ self._current2 + feeder.shunt_g_pu @ self.v2
        cost = self._parameter("demand_price", 1)[0] * losses + own_cost + self._parameter("v2_price", v2.size) @ v2
        limits = [v2 <= self._parameter("v2_max", v2.size), v2 >= self._parameter("v2_min", v2.size)]
        if len(lines := feeder.limit_branch):
            power = cp.norm(cp.vstack([self.flow_p[lines], self.flow_q[lines]]), axis=0)
            limits.append(cp.multiply(scale[lines] / feeder.limit_pu, power) <= cp.sqrt(self.sending_v2[lines]))
        physics = [*self._network(cp.multiply(scale**2, self._current2)), *self._cones()]
        self._problem = cp.Problem(cp.Minimize(cost / scale[0]), [*physics, *inverter_limits, *limits])

    def fits(self, feeder: RadialFeeder, step: StepProblem) -> bool:
        return feeder is self._feeder and len(_output_costs(step).kink_kw) == self._kinks

    def _cones(self) -> list[cp.Constraint]:
        """On a switch, an ideal regulator or the source, l costs next to nothing, so the relaxation would use it as a
        free reactor. The branches that together have a thousandth of the losses get l = 0.
        """
        feeder = self._feeder
        z = np.hypot(feeder.r_pu, feeder.x_pu)
        absorbs = z * feeder.typical_mva**2
        smallest_first = 1 + np.argsort(z[1:], kind="stable")
        lossy = np.sort(smallest_first[np.cumsum(absorbs[smallest_first]) >= 1e-3 * absorbs[1:].sum()])
        is_lossy = np.isin(np.arange(feeder.size), lossy)
        self._absorbs = is_lossy * absorbs
        current2, v2 = self._current2, self.sending_v2
        sides = cp.vstack([2 * self.flow_p, 2 * self.flow_q, v2 - current2])
        cones = [cp.SOC((v2 + current2)[lossy], sides[:, lossy], axis=0)] if len(lossy) else []
        return [current2[~is_lossy] == 0, *cones]

    def _inverters(self, site: Ints) -> tuple[cp.Expression, list[cp.Constraint]]:
        p, q, count = self.p, self.q, len(site)
        at_site = sparse.csr_array((np.ones(count), (site, np.arange(count))))
        surplus = cp.Variable(site.max() + 1, nonneg=True)
        s_max = self._parameter("s_max", count)
        cost = (
            self._parameter("p_price", count) @ p
            + self._parameter("p2_price", count, nonneg=True) @ cp.square(p)
            + self._parameter("q2_price", count, nonneg=True) @ cp.square(q)
            + self._parameter("surplus_price", 1)[0] * cp.sum(surplus)
        )
        limits = [
            cp.norm(cp.vstack([p, q]), axis=0) <= s_max,
            p >= self._parameter("p_min", count),
            p <= self._parameter("p_max", count),
            q >= self._parameter("q_min", count),
            q <= self._parameter("q_max", count),
            surplus >= at_site @ p - self._parameter("site_load", surplus.size),
        ]
        for row in range(self._kinks):
            beyond = cp.Variable(count, nonneg=True)
            cost += self._parameter(f"kink_price{row}", count) @ beyond
            limits += [beyond >= p - self._parameter(f"kink{row}", count), beyond <= 2 * s_max]
        return cost, limits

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

    def _values(self, step: StepProblem, grid: RadialGrid) -> dict[str, Floats]:
        feeder, scale = self._feeder, step.prices.scale
        demand_mw, demand_mvar = feeder.demand_mva(step.load_kw)
        s_max = step.s_max_kva / KW_PER_MW
        costs = _output_costs(step)
        low, high = np.array([[0.0], [4.0]]).repeat(len(self._buses), axis=1)
        np.fmax.at(low, self._bus_of_voltage, step.v2_min)
        np.fmin.at(high, self._bus_of_voltage, step.v2_max)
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
            "site_load": step.site_load_kw / KW_PER_MW,
            "demand_price": np.array([step.prices.demand / scale]),
            "p_price": (step.prices.output + costs.price) / scale,
            "p2_price": (step.s2_price + costs.curvature) / scale,
            "q2_price": (step.s2_price + 0 * s_max) / scale,
            "surplus_price": np.array([step.prices.surplus / scale]),
            "v2_price": 0 * low if step.v2_price is None else np.bincount(self._bus_of_voltage, step.v2_price) / scale,
            "v2_min": low,
            "v2_max": high,
        }
        for row, (kink_kw, price) in enumerate(zip(costs.kink_kw, costs.kink_price, strict=True)):
            values |= {f"kink{row}": np.maximum(kink_kw / KW_PER_MW, -s_max), f"kink_price{row}": price / scale}
        return values

    def solve(self, step: StepProblem, grid: RadialGrid) -> Relaxation | None:
        """None where the solver finds no way to meet the limits.

        The gap is the apparent power, in MVA, that the relaxed currents absorb beyond the true ones.
        """
        values = self._values(step, grid)
        for name, parameter in self._given.items():
            if not np.isfinite(values[name]).all():
                raise SolverError(f"{name} is not finite")
            parameter.value = values[name]
        once = self._feeder.size <= MAX_BUSES_COMPILED_ONCE
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # of reduced accuracy; the power flow checks the result
                # A warm solver keeps the scaling of its first problem, so results would depend on earlier steps.
                self._problem.solve(solver=cp.CLARABEL, warm_start=False, enforce_dpp=once, ignore_dpp=not once)
        except cp.SolverError:
            return None
        if self._problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return None
        p, q, flow_p, flow_q, v2, current2 = (
            np.asarray(term.value)
            for term in (self.p, self.q, self.flow_p, self.flow_q, self.sending_v2, self._current2)
        )
        gap_mva = float(self._absorbs @ np.abs(current2 - (flow_p**2 + flow_q**2) / v2))
        is_tight = bool(gap_mva <= _GAP_TOLERANCE * self._feeder.typical_mva[0])
        return Relaxation(KW_PER_MW * np.concatenate([p, q]), gap_mva, is_tight)
