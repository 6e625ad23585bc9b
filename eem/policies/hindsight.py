"""``hindsight``: the best dispatch of each window, with its load, sun and prices known in advance. A yardstick."""

from collections.abc import Callable

import numpy as np

from eem.policies.base import Conditions, Decision, Forecast, Setup
from eem.policies.budgeted import Budget
from eem.policies.dispatching import nested, step_problem, unnested
from eem.problem import Floats, GridModel, Measurement, SolverError, State
from eem.solvers.horizon import NO_LIMITS, Plan, plan

_SETTLED_MOVE = 2e-3
_LINEARISATIONS = 12


class Hindsight:
    """A window is planned at its start. What is left of it is planned again when a tap or a capacitor has moved."""

    def __init__(
        self, setup: Setup, model: GridModel, future: Callable[[int], Forecast], model_feedback: bool = False
    ) -> None:
        self._setup, self._model, self._future = setup, model, future
        self._budget = Budget(setup, model, Conditions(model_feedback))
        self._plan: Plan | None = None
        self._controls = np.zeros(0)

    def decide(self, forecast: Forecast, measurement: Measurement | None) -> Decision:
        budget, actual = self._budget, self._future(forecast.step)
        budget.open(actual, measurement)
        before = self._controls
        if measurement is not None:
            self._controls = np.append(measurement.taps, measurement.capacitors)
        if actual.step % self._setup.window_steps == 0 or not np.array_equal(before, self._controls, equal_nan=True):
            self._plan = self._planned(actual.step)
        decision = None
        if self._plan:
            count = len(self._plan.v2)
            decision = budget.follow(actual, self._plan, np.ones((1, count)), count - budget.steps_left)
        return decision or budget.unplanned(actual)

    def _planned(self, first: int) -> Plan | None:
        forecasts = [self._future(step) for step in range(first, first + self._budget.steps_left)]
        horizon = self._budget.horizon(forecasts, np.ones((1, len(forecasts))), np.ones(1))
        try:
            start_kw = np.array([self._within_average_limits_kw(forecast) for forecast in forecasts])
            return plan(self._model, horizon, start_kw, NO_LIMITS, _SETTLED_MOVE, _LINEARISATIONS)
        except SolverError:
            return None

    def _within_average_limits_kw(self, forecast: Forecast) -> Floats:
        setup = self._setup
        result = self._model.solve(step_problem(setup, forecast, setup.average_pu, setup.inverters.kva))
        return np.append(result.p_kw, result.q_kvar)

    def snapshot(self) -> State:
        saved = vars(self._plan) if self._plan else {}
        return self._budget.snapshot() | nested("plan", saved) | {"controls": self._controls}

    def restore(self, state: State) -> None:
        self._budget.restore(state)
        saved = unnested("plan", state)
        self._plan, self._controls = Plan(**saved) if saved else None, state["controls"]
