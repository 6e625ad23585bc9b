"""``hindsight``: the best dispatch of each window, with its load, sun and prices known in advance. A yardstick."""

from dataclasses import replace

import numpy as np

from eem.policies.base import Conditions, Decision, Policy, PolicyContext
from eem.policies.dispatching import step_problem
from eem.policies.window.dispatch import WindowDispatcher
from eem.solvers.horizon import NO_LIMITS, Plan, plan
from eem.types import Floats, Measurement, SolverError, StepInputs

_LINEARISATIONS = 12  # six free rounds, and six that the plan damps
_NO_PLAN = Plan(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0), NO_LIMITS)


class Hindsight(Policy):
    """A window is planned at its start. What is left of it is planned again when a tap or a capacitor has moved."""

    STATE = ("_window", "_plan", "_controls")

    def __init__(self, context: PolicyContext) -> None:
        self._setup, self._model, self._future = context.setup, context.build_model(), context.future
        told = context.conditions
        certain = Conditions(told.model_feedback, fairness=told.fairness, outlook=context.future)
        self._window = WindowDispatcher(self._setup, self._model, certain)
        self._plan, self._fair = _NO_PLAN, told.fairness != "none"
        self._controls = np.zeros(0)

    def decide(self, forecast: StepInputs, measurement: Measurement | None) -> Decision:
        window, actual = self._window, replace(self._future(forecast.step), elements=forecast.elements)
        window.open(actual, measurement)
        before, opens_window = self._controls, actual.step in (0, self._setup.window_of(actual.step).start)
        if measurement is not None:
            self._controls = np.append(measurement.taps, measurement.capacitors)
        if opens_window or not np.array_equal(before, self._controls, equal_nan=True):
            self._plan = self._planned(actual.step) or _NO_PLAN
            if self._fair:  # the sun's worth then changes from step to step, and only the plan's allowances hold
                self._plan = replace(self._plan, v2_price=0 * self._plan.v2_price)
        decision = None
        if count := len(self._plan.v2):
            decision = window.follow(actual, self._plan, np.ones((1, count)), count - window.steps_left)
        return decision or window.unplanned(actual)

    def withdraw(self) -> None:
        self._window.withdraw()

    def _planned(self, first: int) -> Plan | None:
        forecasts = [self._future(step) for step in range(first, first + self._window.steps_left)]
        horizon = self._window.horizon(forecasts, np.ones((1, len(forecasts))), np.ones(1))
        try:
            start_kw = np.array([self._within_average_limits_kw(forecast) for forecast in forecasts])
            return plan(self._model, horizon, start_kw, NO_LIMITS, _LINEARISATIONS)
        except SolverError:
            return None

    def _within_average_limits_kw(self, forecast: StepInputs) -> Floats:
        setup = self._setup
        result = self._model.solve(step_problem(setup, forecast, setup.average_pu, setup.inverters.kva))
        return np.append(result.p_kw, result.q_kvar)
