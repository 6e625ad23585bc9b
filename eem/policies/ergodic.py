"""``eem``: the stochastic dual subgradient method of Wang, Kekatos, Conejo and Giannakis (2016)."""

from dataclasses import dataclass, replace

import numpy as np

from eem.dispatch.assembly import dispatcher
from eem.dispatch.dual_steps import DualSteps
from eem.dispatch.problem import Problem, Term
from eem.policies.base import Decision, Policy, PolicyContext, Setup
from eem.problem import GridModel, Linearisation, StepProblem
from eem.types import KW_PER_MW, Floats, Measurement, StepInputs, known_or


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


def ergodic(context: PolicyContext) -> Policy:
    model = context.build_model()
    prices = DualPrices(context, model)
    return dispatcher(context.setup, model, context.conditions, averaging=[prices], as_in_the_paper=True)


class DualPrices(Term):
    """Makes each step's cost the Lagrangian, and wraps Table I in a step size and an anti-windup."""

    STATE = ("_duals", "_steps", "_unsent")

    def __init__(self, context: PolicyContext, model: GridModel) -> None:
        self._setup = setup = context.setup
        self._model = model
        self._step_size = context.step_size
        self._model_feedback = context.conditions.model_feedback
        self._steps = DualSteps(setup.inverters, model.price_share)
        self._duals = Duals(np.zeros(len(setup.inverters.names)), *np.zeros((2, len(setup.voltage_names))))
        self._unsent = np.zeros(1 + context.conditions.delay_steps, dtype=np.bool_)  # of the latest steps

    def observe(self, forecast: StepInputs, measurement: Measurement | None) -> None:
        """The model has no voltages for a step that ran on old setpoints, so that one always counts as measured."""
        if measurement is not None and (not self._model_feedback or self._unsent[0]):
            mean = measurement.mean or measurement
            self._update(mean.v_pu**2, mean.p_kw, mean.q_kvar)
        self._unsent = np.append(self._unsent[1:], False)
        self._observed = self._duals
        self._forecast = forecast
        self._xi = self._duals.xi_upper - self._duals.xi_lower
        self._xi[self._model.dead] = 0

    def withdraw(self) -> None:
        self._duals = self._observed
        self._unsent[-1] = True

    def shape(self, step: StepProblem) -> StepProblem:
        return replace(step, v2_price=self._xi * self._model.price_share, s2_price=self._duals.nu)

    def conclude(self, problem: Problem, decision: Decision) -> Decision:
        assert decision.dispatch is not None
        v2 = problem.now.point.v2.copy()
        v2[self._model.dead] = np.nan
        self._steps.note_prices(self._forecast)
        self._scale(problem.now.solved_on, v2)
        if self._model_feedback:
            self._update(v2, decision.dispatch.p_kw, decision.dispatch.q_kvar)
        return replace(decision, v2_dual=self._xi, s2_dual=self._observed.nu)

    def _update(self, v2: Floats, p_kw: Floats, q_kvar: Floats) -> None:
        mu = self._step_size or self._steps.voltage_mu
        duals = table_1(self._duals, v2, p_kw, q_kvar, self._setup, mu, self._step_size or self._steps.rating_mu)
        self._duals = replace(duals, nu=np.minimum(duals.nu, self._steps.most_nu))

    def _scale(self, point: Linearisation, v2: Floats) -> None:
        """Find the automatic step, and keep the duals from winding up where the limits cannot be met."""
        excess = known_or(v2 - v2.clip(*np.square(self._setup.average_pu)), 0.0)
        if self._step_size is None and (np.count_nonzero(excess) or not self._steps.voltage_mu):
            self._steps.measure(point, excess)
        if np.count_nonzero(self._xi):
            kept = self._steps.voltage_bound(point, self._xi)
            self._duals = Duals(self._duals.nu, kept * self._duals.xi_lower, kept * self._duals.xi_upper)
