"""``eem_window``: ergodic control that keeps each window's RMS voltage and apparent power within the average limits.

A step under a limit earns credit for its window, and one over it spends credit or borrows it. Each step solves a small
two-stage problem: itself, and a few ways in which the rest of the window may go, all of which must end without debt.
That gives what credit is worth and how much this step may spend. The grid model then solves the step on those terms.

Two kinds of feeder get no plan, and so never borrow. For a large fleet the plan would take too long, and credit is
priced at what it has lately been worth. A regulator answers both prices and repayments by undoing them.
"""

import numpy as np

from eem.policies.base import Conditions, Decision, Forecast, Setup
from eem.policies.budgeted import Budget
from eem.policies.dispatching import nested, unnested
from eem.policies.outlook import Outlook
from eem.problem import Floats, GridModel, Ints, Measurement, SolverError, State, Status
from eem.solvers.horizon import NO_LIMITS, plan

_LARGEST_PLANNED_FLEET = 16
_STEPS_COUNTED_ON = 0.9  # the share of the window's remaining steps in which debts must be repayable
_NEAR_LIMIT = 1e-3  # an excess above minus this
_SETTLED_MOVE = 0.1
_LINEARISATIONS = 2
_UNCURTAILED = 1e-3  # of the rating
_RECENT_WORTH_SHARE = 0.8  # below 1, so that a price which no limit renews dies away


class Windowed:
    def __init__(self, setup: Setup, model: GridModel, conditions: Conditions) -> None:
        self._budget = Budget(setup, model, conditions)
        self._rule: _Planning | _Saving
        if conditions.self_switching:
            self._rule = _Saving(setup, self._budget, 0.0)
        elif len(setup.inverters.names) > _LARGEST_PLANNED_FLEET:
            self._rule = _Saving(setup, self._budget, _RECENT_WORTH_SHARE)
        else:
            self._rule = _Planning(setup, self._budget, model)

    def decide(self, forecast: Forecast, measurement: Measurement | None) -> Decision:
        self._budget.open(forecast, measurement)
        return self._rule.decide(forecast)

    def snapshot(self) -> State:
        return self._budget.snapshot() | nested("rule", self._rule.snapshot())

    def restore(self, state: State) -> None:
        self._budget.restore(state)
        self._rule.restore(unnested("rule", state))


class _Planning:
    def __init__(self, setup: Setup, budget: Budget, model: GridModel) -> None:
        self._budget, self._model, self._kva = budget, model, setup.inverters.kva
        self._outlook = Outlook(setup)
        self._alert_steps = 0  # for which to go on planning, since a limit was last near
        # From the last plan: each step's sun and its solution, and the limits that mattered.
        self._sun_kw, self._x_kw = np.zeros((0, len(self._kva))), np.zeros((0, 2 * len(self._kva)))
        self._limits = NO_LIMITS

    def decide(self, forecast: Forecast) -> Decision:
        budget = self._budget
        self._outlook.note(forecast)
        worth_planning = self._alert_steps > 0 and budget.steps_left > 1 and not budget.stuck
        planned = self._planned(forecast) if worth_planning else None
        decision = planned or budget.unplanned(forecast)
        if budget.stuck:  # or later windows would hoard credit, at any price, for a state that is beyond help
            self._outlook.forget()
        self._alert_steps -= 1
        if result := decision.dispatch:
            if budget.excess(result).max() > -_NEAR_LIMIT:
                self._alert_steps = self._outlook.memory_steps
            # A window's last step has nothing to plan, and is a poor start for the next plan.
            if not planned and (budget.steps_left > 1 or not len(self._x_kw)):
                self._sun_kw, self._x_kw = forecast.available_kw[None], np.append(result.p_kw, result.q_kvar)[None]
                self._limits = NO_LIMITS
        return decision

    def _planned(self, forecast: Forecast) -> Decision | None:
        budget = self._budget
        futures, chances = self._outlook.futures(forecast)
        steps = [forecast, *futures]
        later = _STEPS_COUNTED_ON * (budget.steps_left - 1) * np.eye(len(futures))
        counts = np.column_stack([np.ones(len(futures)), later])
        sun_kw = np.array([step.available_kw for step in steps])
        start_kw, limits = self._start_kw(sun_kw), self._likely_limits(len(futures))
        try:
            horizon = budget.horizon(steps, counts, chances)
            found = plan(self._model, horizon, start_kw, limits, _SETTLED_MOVE, _LINEARISATIONS)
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

    def _likely_limits(self, futures: int) -> Ints:
        """Futures come and go, so the last plan's limits of any step are tried on every step, and so for futures."""
        of_steps, known = self._limits[:, 0] < len(self._x_kw), self._limits[:, 1]
        limits = [np.unique(known[of_steps])] * (1 + futures) + [np.unique(known[~of_steps])] * futures
        return np.column_stack([np.arange(len(limits)).repeat([len(each) for each in limits]), np.concatenate(limits)])

    def snapshot(self) -> State:
        own = {"alert_steps": np.array(self._alert_steps), "sun_kw": self._sun_kw, "x_kw": self._x_kw}
        return own | {"limits": self._limits} | self._outlook.snapshot()

    def restore(self, state: State) -> None:
        self._alert_steps, self._limits = int(state["alert_steps"]), state["limits"]
        self._sun_kw, self._x_kw = state["sun_kw"], state["x_kw"]
        self._outlook.restore(state)


class _Saving:
    """Spends only what has been earned, and earns at a ``share`` of each voltage's mean multiplier over a window."""

    def __init__(self, setup: Setup, budget: Budget, share: float) -> None:
        self._budget, self._share, self._window_steps = budget, share, setup.window_steps
        self._worth = np.zeros(len(setup.voltage_names))
        gaps = np.abs(np.square(setup.instant_pu) - np.square(setup.average_pu))
        self._lower_gap, self._upper_gap = np.maximum(gaps, 1e-9)

    def decide(self, forecast: Forecast) -> Decision:
        budget, worth = self._budget, self._worth
        upper, lower = budget.credit[: 2 * len(worth)].reshape(2, -1)
        steps_paid_for = np.where(worth > 0, upper / self._upper_gap, lower / self._lower_gap)
        still_needed = np.clip(1 - steps_paid_for / budget.steps_left, 0, 1) * (budget.steps_left > 1)
        price = self._share * still_needed * worth
        decision = budget.unplanned(forecast, price)
        # The multipliers of a step that cannot meet its limits are penalties, and say nothing of worth.
        found = (
            price + decision.dispatch.v2_multiplier if decision.dispatch and decision.status is Status.OPTIMAL else 0
        )
        self._worth = worth + (found - worth) / self._window_steps
        return decision

    def snapshot(self) -> State:
        return {"worth": self._worth}

    def restore(self, state: State) -> None:
        self._worth = state["worth"]
