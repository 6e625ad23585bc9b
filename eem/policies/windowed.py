"""``eem_window``: ergodic control that keeps each window's RMS voltage and apparent power within the average limits.

A step under a limit earns credit for its window, and one over it spends credit or borrows it. Each step solves a small
two-stage problem: itself, and a few ways in which the rest of the window may go, all of which must end without debt.
That gives what credit is worth and how much this step may spend. The grid model then solves the step on those terms.
"""

import numpy as np

from eem.policies.base import Conditions, Decision, Forecast, Setup
from eem.policies.budgeted import Budget
from eem.policies.dispatching import nested, unnested
from eem.policies.outlook import Outlook
from eem.problem import Floats, GridModel, Measurement, SolverError, State
from eem.solvers.horizon import plan

_STEPS_COUNTED_ON = 0.9  # the share of the window's remaining steps in which debts must be repayable
_NEAR_LIMIT = 1e-3  # an excess above minus this
_SETTLED_MOVE = 0.1
_LINEARISATIONS = 2
_UNCURTAILED = 1e-3  # of the rating


class Windowed:
    def __init__(self, setup: Setup, model: GridModel, conditions: Conditions) -> None:
        self._model, self._kva = model, setup.inverters.kva
        self._budget, self._outlook = Budget(setup, model, conditions), Outlook(setup)
        self._alert_steps = 0  # for which to go on planning, since a limit was last near
        # From the last plan: each step's sun and its solution, and the limits that mattered.
        self._sun_kw, self._x_kw = np.zeros((0, len(self._kva))), np.zeros((0, 2 * len(self._kva)))
        self._limits = np.zeros(0, dtype=np.intp)

    def decide(self, forecast: Forecast, measurement: Measurement | None) -> Decision:
        budget = self._budget
        budget.open(forecast, measurement)
        self._outlook.note(forecast)
        worth_planning = self._alert_steps > 0 and budget.steps_left > 1 and not budget.stuck
        planned = self._planned(forecast) if worth_planning else None
        decision = planned or budget.unplanned(forecast)
        self._alert_steps -= 1
        if result := decision.dispatch:
            if budget.excess(result).max() > -_NEAR_LIMIT:
                self._alert_steps = self._outlook.memory_steps
            # A window's last step has nothing to plan, and is a poor start for the next plan.
            if not planned and (budget.steps_left > 1 or not len(self._x_kw)):
                self._sun_kw, self._x_kw = forecast.available_kw[None], np.append(result.p_kw, result.q_kvar)[None]
        return decision

    def _planned(self, forecast: Forecast) -> Decision | None:
        budget = self._budget
        futures, chances = self._outlook.futures(forecast)
        steps = [forecast, *futures]
        later = _STEPS_COUNTED_ON * (budget.steps_left - 1) * np.eye(len(futures))
        counts = np.column_stack([np.ones(len(futures)), later])
        sun_kw = np.array([step.available_kw for step in steps])
        try:
            horizon = budget.horizon(steps, counts, chances)
            found = plan(self._model, horizon, self._start_kw(sun_kw), self._limits, _SETTLED_MOVE, _LINEARISATIONS)
        except SolverError:
            return None
        if found is None:
            return None
        self._sun_kw, self._x_kw, self._limits = sun_kw, found.x_kw, found.limits
        return budget.follow(forecast, found, counts)

    def _start_kw(self, sun_kw: Floats) -> Floats:
        """Each step starts from the last plan's most alike, with the inverters uncurtailed there at their new sun."""
        alike = np.abs(sun_kw[:, None] - self._sun_kw).sum(axis=2).argmin(axis=1)
        if len(self._sun_kw) > 1:  # a future like the present is still more like the last such future
            alike[1] = 1 + np.abs(sun_kw[1] - self._sun_kw[1:]).sum(axis=1).argmin()
        p_kw, q_kvar = np.hsplit(self._x_kw[alike], 2)
        return np.hstack([np.where(self._sun_kw[alike] - p_kw < _UNCURTAILED * self._kva, sun_kw, p_kw), q_kvar])

    def snapshot(self) -> State:
        own = {"alert_steps": np.array(self._alert_steps), "sun_kw": self._sun_kw, "x_kw": self._x_kw}
        return own | {"limits": self._limits} | self._budget.snapshot() | nested("outlook", self._outlook.snapshot())

    def restore(self, state: State) -> None:
        self._alert_steps, self._limits = int(state["alert_steps"]), state["limits"]
        self._sun_kw, self._x_kw = state["sun_kw"], state["x_kw"]
        self._budget.restore(state)
        self._outlook.restore(unnested("outlook", state))
