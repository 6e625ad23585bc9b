"""``eem``: the paper's stochastic dual subgradient method (its Table I).

Each step is solved within the instant limits, with prices on voltage and apparent power. The prices then move with
the excess over the average limits:

    nu       <- [nu       + mu (p^2 + q^2 - s^2)]+
    xi_lower <- [xi_lower + mu (v_l - v)]+
    xi_upper <- [xi_upper + mu (v - v_u)]+
"""

from dataclasses import replace

import numpy as np

from eem.policies.base import Decision, Forecast, Setup
from eem.policies.dispatching import dispatch, nested, observe, step_problem, unnested
from eem.problem import KW_PER_MW, Floats, GridModel, Measurement, SolverError, State, StepProblem

_SETTLING_STEPS = 60


class Ergodic:
    """``step_size`` None is auto. With ``model_feedback`` the duals follow the model's voltages, as in the paper."""

    def __init__(self, setup: Setup, model: GridModel, step_size: float | None, model_feedback: bool = False) -> None:
        self._setup, self._model, self._model_feedback = setup, model, model_feedback
        voltages, inverters = len(setup.voltage_names), len(setup.inverters.names)
        self.xi_lower, self.xi_upper, self.nu = np.zeros(voltages), np.zeros(voltages), np.zeros(inverters)
        self._automatic = step_size is None
        # For the voltages, then for each inverter.
        self._mu = np.full(1 + inverters, step_size or 0.0)
        self._price_scale = np.zeros(())

    def decide(self, forecast: Forecast, measurement: Measurement | None) -> Decision:
        setup, model = self._setup, self._model
        observe(model, measurement)
        if measurement is not None and not self._model_feedback:
            self._update_duals(measurement.v_pu**2, measurement.p_kw, measurement.q_kvar)
        xi, nu = self.xi_upper - self.xi_lower, self.nu
        problem = step_problem(setup, forecast, setup.instant_pu, setup.inverters.s_max_kva)
        decision = dispatch(
            model, replace(problem, v2_price=xi * model.price_share, s2_price=nu), setup.inverters, forecast
        )
        if self._automatic:
            self._choose_step_size(problem)
        if decision.dispatch and self._model_feedback:
            self._update_duals(decision.dispatch.v2, decision.p_set_kw, decision.q_set_kvar)
        return replace(decision, v2_dual=xi, s2_dual=nu)

    def _update_duals(self, v2: Floats, p_kw: Floats, q_kvar: Floats) -> None:
        if not np.isfinite(v2.sum() + p_kw.sum() + q_kvar.sum()):
            return
        low, high = self._setup.average_pu
        mu = self._mu * self._price_scale if self._automatic else self._mu
        overload = (p_kw**2 + q_kvar**2 - self._setup.inverters.kva**2) / KW_PER_MW**2
        self.nu = np.maximum(self.nu + mu[1:] * overload, 0)
        self.xi_lower = np.maximum(self.xi_lower + mu[0] * (low**2 - v2), 0)
        self.xi_upper = np.maximum(self.xi_upper + mu[0] * (v2 - high**2), 0)

    def _choose_step_size(self, problem: StepProblem) -> None:
        """Sitting at the instant limit for ``_SETTLING_STEPS`` shall raise the duals to where curtailing pays.

        That takes the units of the feeder's impedance, the fleet's size and the currency out of the choice.
        """
        self._price_scale = np.maximum(self._price_scale, problem.price_scale / 2)
        if self._mu[0]:
            return
        setup, fleet = self._setup, self._setup.inverters
        rating_mva, idle = fleet.kva / KW_PER_MW, np.zeros(len(fleet.kva))
        try:
            linear = self._model.linearise(problem.load_kw, idle, idle)
        except SolverError:
            return
        rise = np.maximum(
            *(np.abs(linear.v2_change(np.roll(np.append(rating_mva, idle), by))) for by in (0, len(idle)))
        )
        # The voltages near the top of the rise break their limit together, and their duals add up.
        together = (rise * self._model.price_share)[rise >= 0.8 * rise.max()].sum()
        v2_gap = max(setup.instant_pu[1] ** 2 - setup.average_pu[1] ** 2, 0.01)
        s2_gap = np.maximum((fleet.s_max_kva / fleet.kva) ** 2 - 1, 0.2) * rating_mva**2
        mu = np.append(rating_mva.sum() / (max(together, 1e-4) * v2_gap), 1 / (2 * rating_mva * s2_gap))
        self._mu = mu / _SETTLING_STEPS

    def snapshot(self) -> State:
        duals = {"xi_lower": self.xi_lower, "xi_upper": self.xi_upper, "nu": self.nu}
        return duals | {"mu": self._mu, "price_scale": self._price_scale} | nested("model", self._model.snapshot())

    def restore(self, state: State) -> None:
        self.xi_lower, self.xi_upper, self.nu = state["xi_lower"], state["xi_upper"], state["nu"]
        self._mu, self._price_scale = state["mu"], state["price_scale"]
        self._model.restore(unnested("model", state))
