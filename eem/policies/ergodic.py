"""``eem``: the stochastic dual subgradient method of Wang, Kekatos, Conejo and Giannakis (2016)."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from eem.policies.base import Decision, Policy, PolicyContext, Setup
from eem.policies.dispatching import Dispatcher
from eem.policies.dual_steps import DualSteps
from eem.problem import Dispatch
from eem.types import KW_PER_MW, Floats, Measurement, SolverError, StepInputs, known_or

_BOUND_EVERY_STEPS = 8  # the bound needs a linearisation, and duals cannot wind up far in so few steps


@dataclass(frozen=True)
class Duals:
    nu: Floats  # of each inverter's squared apparent power
    xi_lower: Floats  # of each squared voltage
    xi_upper: Floats


def table_1(
    duals: Duals, v2: Floats, p_kw: Floats, q_kvar: Floats, setup: Setup, mu: float, mu_s: Floats | float
) -> Duals:
    """One iteration of the paper's Table I, given the minimiser of the Lagrangian at ``duals``.

    The paper has mu_s = mu. A value that was not measured is NaN, and leaves its dual where it is.
    """

    def ascend(dual: Floats, step: Floats | float, excess: Floats) -> Floats:
        return np.maximum(dual + step * known_or(excess, 0.0), 0)

    (v_l, v_u), s_kva = setup.average_pu, setup.inverters.kva
    return Duals(
        nu=ascend(duals.nu, mu_s, (p_kw**2 + q_kvar**2 - s_kva**2) / KW_PER_MW**2),
        xi_lower=ascend(duals.xi_lower, mu, v_l**2 - v2),
        xi_upper=ascend(duals.xi_upper, mu, v2 - v_u**2),
    )


class Ergodic(Policy):
    """Minimises the Lagrangian within the instant limits, and wraps Table I in a step size and an anti-windup."""

    STATE = ("_duals", "_steps", "_dispatcher")

    def __init__(self, context: PolicyContext) -> None:
        self._setup, self._model, self._step_size = context.setup, context.build_model(), context.step_size
        self._model_feedback = context.conditions.model_feedback
        self._dispatcher = Dispatcher(self._setup, self._model, context.conditions)
        self._steps = DualSteps(self._setup.inverters, self._model.price_share)
        voltages, inverters = len(self._setup.voltage_names), len(self._setup.inverters.names)
        self._duals = Duals(np.zeros(inverters), np.zeros(voltages), np.zeros(voltages))

    def decide(self, forecast: StepInputs, measurement: Measurement | None) -> Decision:
        forecast = self._observe(forecast, measurement)
        xi, nu = self._duals.xi_upper - self._duals.xi_lower, self._duals.nu
        problem = self._dispatcher.loose_problem(forecast)
        problem = replace(problem, v2_price=problem.v2_price + xi * self._model.price_share, s2_price=nu)
        decision = self._dispatcher.decide(problem, forecast)
        if result := decision.dispatch:
            self._steps.note_prices(forecast)
            with contextlib.suppress(SolverError):
                self._scale_duals(forecast, result, xi)
            if self._model_feedback:
                self._update_duals(result.v2, result.p_kw, result.q_kvar)
        return replace(decision, v2_dual=xi, s2_dual=nu)

    def withdraw(self) -> None:
        self._duals = self._observed_duals
        self._dispatcher.withdraw()

    def skip(self, forecast: StepInputs, measurement: Measurement | None) -> None:
        self._observe(forecast, measurement, skipped=True)
        self.withdraw()

    def _observe(self, forecast: StepInputs, measurement: Measurement | None, *, skipped: bool = False) -> StepInputs:
        """The model has no voltages for a step that ran on old setpoints, so that one always counts as measured."""
        forecast, measurement = self._dispatcher.observe(forecast, measurement, skipped=skipped)
        if measurement is not None and (not self._model_feedback or self._dispatcher.stood):
            mean = measurement.mean or measurement
            self._update_duals(mean.v_pu**2, mean.p_kw, mean.q_kvar)
        self._observed_duals = self._duals
        return forecast

    def _update_duals(self, v2: Floats, p_kw: Floats, q_kvar: Floats) -> None:
        mu, mu_s = self._step_size or self._steps.voltage_mu, self._step_size or self._steps.rating_mu
        duals = table_1(self._duals, v2, p_kw, q_kvar, self._setup, mu, mu_s)
        self._duals = replace(duals, nu=np.minimum(duals.nu, self._steps.most_nu))

    def _scale_duals(self, forecast: StepInputs, result: Dispatch, xi: Floats) -> None:
        """Find the automatic step, and keep the duals from winding up where the limits cannot be met."""
        excess = result.v2 - result.v2.clip(*np.square(self._setup.average_pu))
        measuring = self._step_size is None and (np.count_nonzero(excess) or not self._steps.voltage_mu)
        if not (measuring or (forecast.step % _BOUND_EVERY_STEPS == 0 and xi.any())):
            return
        linear = result.solved_on or self._model.linearise(forecast.load_kw, result.p_kw, result.q_kvar)
        if measuring:
            self._steps.measure(linear, excess)
        kept, duals = self._steps.voltage_bound(linear, xi), self._duals
        self._duals = Duals(duals.nu, kept * duals.xi_lower, kept * duals.xi_upper)
