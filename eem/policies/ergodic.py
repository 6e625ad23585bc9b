"""``eem``: the paper's stochastic dual subgradient method (its Table I).

Each step is solved within the instant limits, with prices on voltage and apparent power. The prices then move with
the excess over the average limits:

    nu       <- [nu       + mu (p^2 + q^2 - s^2)]+
    xi_lower <- [xi_lower + mu (v_l - v)]+
    xi_upper <- [xi_upper + mu (v - v_u)]+
"""

import contextlib
from dataclasses import replace

import numpy as np

from eem.policies.base import Conditions, Decision, Forecast, Setup
from eem.policies.dispatching import Dispatcher
from eem.policies.dual_steps import DualSteps
from eem.problem import KW_PER_MW, Dispatch, Floats, GridModel, Measurement, SolverError, State

_BOUND_EVERY_STEPS = 8


class Ergodic:
    """``step_size`` None is auto."""

    def __init__(self, setup: Setup, model: GridModel, step_size: float | None, conditions: Conditions) -> None:
        self._setup, self._model, self._step_size = setup, model, step_size
        self._model_feedback = conditions.model_feedback
        self._dispatcher = Dispatcher(setup, model, conditions)
        self._steps = DualSteps(setup.inverters, model.price_share)
        voltages, inverters = len(setup.voltage_names), len(setup.inverters.names)
        self.xi_lower, self.xi_upper, self.nu = np.zeros(voltages), np.zeros(voltages), np.zeros(inverters)

    def decide(self, forecast: Forecast, measurement: Measurement | None) -> Decision:
        self._dispatcher.observe(forecast, measurement)
        if measurement is not None and not self._model_feedback:
            self._update_duals(measurement.v_pu**2, measurement.p_kw, measurement.q_kvar)
        xi, nu = self.xi_upper - self.xi_lower, self.nu
        problem = self._dispatcher.loose_problem(forecast)
        problem = replace(problem, v2_price=problem.v2_price + xi * self._model.price_share, s2_price=nu)
        decision = self._dispatcher.decide(problem, forecast)
        if result := decision.dispatch:
            self._steps.note_prices(forecast)
            with contextlib.suppress(SolverError):
                self._scale_duals(forecast, result)
            if self._model_feedback:
                self._update_duals(result.v2, result.p_kw, result.q_kvar)
        return replace(decision, v2_dual=xi, s2_dual=nu)

    def _update_duals(self, v2: Floats, p_kw: Floats, q_kvar: Floats) -> None:
        """A value that was not measured leaves its dual where it is."""
        low, high = self._setup.average_pu
        mu_v, mu_s = self._step_size or self._steps.voltage_mu, self._step_size or self._steps.rating_mu
        overload = (p_kw**2 + q_kvar**2 - self._setup.inverters.kva**2) / KW_PER_MW**2
        self.nu = np.clip(self.nu + mu_s * _or_zero(overload), 0, self._steps.most_nu)
        self.xi_lower = np.maximum(self.xi_lower + mu_v * _or_zero(low**2 - v2), 0)
        self.xi_upper = np.maximum(self.xi_upper + mu_v * _or_zero(v2 - high**2), 0)

    def _scale_duals(self, forecast: Forecast, result: Dispatch) -> None:
        """Find the automatic step, and keep the duals from winding up where the limits cannot be met."""
        low, high = np.square(self._setup.average_pu)
        excess = result.v2 - np.clip(result.v2, low, high)
        xi = self.xi_upper - self.xi_lower
        measuring = self._step_size is None and (excess.any() or not self._steps.voltage_mu)
        if not (measuring or (xi.any() and forecast.step % _BOUND_EVERY_STEPS == 0)):
            return
        linear = self._model.linearise(forecast.load_kw, result.p_kw, result.q_kvar)
        if measuring:
            self._steps.measure(linear, excess)
        kept = self._steps.voltage_bound(linear, xi)
        self.xi_lower, self.xi_upper = kept * self.xi_lower, kept * self.xi_upper

    def snapshot(self) -> State:
        duals = {"xi_lower": self.xi_lower, "xi_upper": self.xi_upper, "nu": self.nu}
        return duals | self._steps.snapshot() | self._dispatcher.snapshot()

    def restore(self, state: State) -> None:
        self.xi_lower, self.xi_upper, self.nu = state["xi_lower"], state["xi_upper"], state["nu"]
        self._steps.restore(state)
        self._dispatcher.restore(state)


def _or_zero(values: Floats) -> Floats:
    return np.where(np.isnan(values), 0.0, values)
