"""``eem_window``: scenario-based MPC, with instantaneous limits at each step and average limits on each window's RMS.

A step under an average limit leaves slack in its window's budget, and one over it uses slack or runs a deficit. Each
step solves a small two-stage problem: itself, and a few scenarios for the rest of the window, all of which must end
with no deficit. That gives the slack's shadow price and this step's share, on which the grid model solves the step.

Two kinds of feeder get no plan, and so never run a deficit. For a large fleet the plan would take too long, and slack
has its recent shadow price. A regulator answers both prices and repayments by undoing them.
"""

import numpy as np

from eem.policies.base import Decision, Policy, PolicyContext, Setup
from eem.policies.window.dispatch import WindowDispatcher
from eem.policies.window.scenarios import Scenarios
from eem.problem import GridModel
from eem.solvers.grouping import alike
from eem.solvers.horizon import NO_LIMITS, plan_by_groups
from eem.state import Stateful
from eem.types import KW_PER_MW, Floats, Measurement, SolverError, Status, StepInputs, largest

_STEPS_COUNTED_ON = 0.9  # deficits must be repayable in this share of the steps left; the rest absorb model error
_NEAR_LIMIT = 1e-3  # an excess above minus this, which is 0.0005 pu, the tolerance of a window
_NEAR_START = 0.03  # of a rating; so near, a step is solved on the plan's own linearisation
_UNCURTAILED = 1e-3  # of the rating; a plan is solved less closely than a step
_SHADOW_PRICE_SHARE = 0.8  # below 1, so that a price which no limit renews dies away


class Windowed(Policy):
    STATE = ("_window", "_rule")

    def __init__(self, context: PolicyContext) -> None:
        setup, model, conditions = context.setup, context.build_model(), context.conditions
        self._window = WindowDispatcher(setup, model, conditions)
        self._rule: _Planning | _Saving
        if conditions.self_switching:
            self._rule = _Saving(setup, self._window, 0.0)
        elif conditions.local_control:
            self._rule = _Saving(setup, self._window, _SHADOW_PRICE_SHARE)
        else:
            self._rule = _Planning(setup, self._window, model)

    def decide(self, forecast: StepInputs, measurement: Measurement | None) -> Decision:
        return self._rule.decide(self._window.open(forecast, measurement))

    def withdraw(self) -> None:
        self._window.withdraw()

    def skip(self, forecast: StepInputs, measurement: Measurement | None) -> None:
        forecast = self._window.skip(forecast, measurement)
        if isinstance(self._rule, _Planning):
            self._rule.note(forecast)


class _Planning(Stateful):
    STATE = ("_alert_steps", "_sun_kw", "_x_kw", "_limits", "_group", "_scenarios")

    def __init__(self, setup: Setup, window: WindowDispatcher, model: GridModel) -> None:
        self._window, self._model, self._kva = window, model, setup.inverters.kva
        self._scenarios = Scenarios(setup)
        self._alert_steps = 0  # for which to go on planning, since a limit was last near
        # From the last plan: each step's sun and its solution, and the limits that mattered.
        self._sun_kw, self._x_kw = np.zeros((0, len(self._kva))), np.zeros((0, 2 * len(self._kva)))
        self._limits, self._group = NO_LIMITS, np.zeros(0, dtype=np.intp)

    def note(self, forecast: StepInputs) -> None:
        self._scenarios.note(forecast)

    def decide(self, forecast: StepInputs) -> Decision:
        window = self._window
        self.note(forecast)
        worth_planning = self._alert_steps > 0 and window.steps_left > 1 and not window.stuck
        planned = self._planned(forecast) if worth_planning else None
        decision = planned or window.unplanned(forecast)
        if window.stuck:  # or later windows would hoard slack, at any price, for a state that is beyond help
            self._scenarios.forget()
        self._alert_steps -= 1
        if result := decision.dispatch:
            if window.excess(result).max() > -_NEAR_LIMIT:
                self._alert_steps = self._scenarios.memory_steps
            # A window's last step has nothing to plan, and is a poor start for the next plan.
            if not planned and (window.steps_left > 1 or not len(self._x_kw)):
                self._sun_kw, self._x_kw = forecast.available_kw[None], np.append(result.p_kw, result.q_kvar)[None]
        return decision

    def _planned(self, forecast: StepInputs) -> Decision | None:
        window = self._window
        scenarios, probabilities = self._scenarios.scenarios(forecast)
        steps = [forecast, *scenarios]
        later = _STEPS_COUNTED_ON * (window.steps_left - 1) * np.eye(len(scenarios))
        counts = np.column_stack([np.ones(len(scenarios)), later])
        sun_kw = np.array([step.available_kw for step in steps])
        start_kw, limits = self._start_kw(sun_kw), self._limits
        try:
            horizon = window.horizon(steps, counts, probabilities)
            if not len(self._group):
                self._group = alike(self._model.linearise(forecast.load_kw, *self._x_kw[0].reshape(2, -1)), self._kva)
            found = plan_by_groups(self._group, self._model, horizon, start_kw, limits)
        except SolverError:
            return None
        if found is None:
            return None
        self._sun_kw, self._x_kw, self._limits = sun_kw, found.x_kw, found.limits
        is_near = largest(np.abs(found.x_kw[0] - start_kw[0]) / horizon.steps[0].rating_mw) < _NEAR_START * KW_PER_MW
        return window.follow(forecast, found, counts, start_kw=start_kw[0] if is_near else None)

    def _start_kw(self, sun_kw: Floats) -> Floats:
        """Each step starts from the last plan's most alike, with the inverters uncurtailed there at their new sun."""
        nearest = np.abs(sun_kw[:, None] - self._sun_kw).sum(axis=2).argmin(axis=1)
        start_kw, count = self._x_kw[nearest], len(self._kva)
        uncurtailed = self._sun_kw[nearest] - start_kw[:, :count] < _UNCURTAILED * self._kva
        np.copyto(start_kw[:, :count], sun_kw, where=uncurtailed)
        return start_kw


class _Saving(Stateful):
    """Spends only what has been earned, and earns at a ``share`` of each voltage's mean multiplier over a window."""

    STATE = ("_shadow_price",)

    def __init__(self, setup: Setup, window: WindowDispatcher, share: float) -> None:
        self._window, self._share, self._window_steps = window, share, setup.window_steps
        self._shadow_price = np.zeros(len(setup.voltage_names))
        gaps = np.abs(np.square(setup.instant_pu) - np.square(setup.average_pu))
        self._lower_gap, self._upper_gap = np.maximum(gaps, 1e-9)

    def decide(self, forecast: StepInputs) -> Decision:
        window, shadow_price = self._window, self._shadow_price
        upper, lower = window.slack[: 2 * len(shadow_price)].reshape(2, -1)
        steps_paid_for = np.where(shadow_price > 0, upper / self._upper_gap, lower / self._lower_gap)
        still_needed = np.clip(1 - steps_paid_for / window.steps_left, 0, 1) * (window.steps_left > 1)
        price = self._share * still_needed * shadow_price
        decision = window.unplanned(forecast, price)
        # The multipliers of a step that cannot meet its limits are penalties, and are no shadow prices.
        found = (
            price + decision.dispatch.v2_multiplier if decision.dispatch and decision.status is Status.OPTIMAL else 0
        )
        self._shadow_price = shadow_price + (found - shadow_price) / self._window_steps
        return decision
