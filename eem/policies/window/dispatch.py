"""What ``eem_window`` and ``hindsight`` share: a step dispatched within what its window can afford."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from eem.policies.base import Conditions, Decision, Setup
from eem.policies.dispatching import Dispatcher
from eem.policies.window.budget import WindowBudget
from eem.problem import Dispatch, GridModel, StepProblem
from eem.solvers.horizon import Horizon, Plan
from eem.state import Stateful
from eem.types import Floats, Measurement, SolverError, Status, StepInputs, largest

_REPAYMENTS = (1.0, 0.6, 0.3)  # shares of an even instalment, tried in turn; few, as each is a solve
_PRICE_SHADE = 0.9  # under 1 by more than a plan's prices err; see follow
_NEGLIGIBLE_PRICE = 1e-2  # of the highest; an interior-point solver leaves no dual at exactly 0
_NEGLIGIBLE_EXCESS = 2e-4  # the grid models keep a limit no closer


class WindowDispatcher(Stateful):
    """In each step: ``open``, then ``follow`` a plan or go ``unplanned``."""

    STATE = ("_dispatcher", "_budget", "stuck")

    def __init__(self, setup: Setup, model: GridModel, conditions: Conditions) -> None:
        self._setup, self._model_feedback, self._price_share = setup, conditions.model_feedback, model.price_share
        self._dispatcher = Dispatcher(setup, model, conditions)
        self._budget = WindowBudget(setup, conditions)
        self.stuck = False  # not even the last step by itself could be kept within the average limits

    def open(self, forecast: StepInputs, measurement: Measurement | None, *, skipped: bool = False) -> StepInputs:
        """Gives the forecast, with estimates for the loads that no meter reads."""
        budget, step = self._budget, forecast.step
        forecast, measurement = self._dispatcher.observe(forecast, measurement, skipped=skipped)
        budget.average_v2 = self._average_v2 = self._dispatcher.band_v2(self._setup.average_pu)
        stood = self._dispatcher.stood  # then the model has no voltages for that step
        budget.settle(step, None if self._model_feedback and not stood else measurement, stood=stood)
        self.steps_left = budget.steps_left(step)
        self._earned = budget.slack(step)
        self.slack = self._earned - budget.reserve
        self._v2_margin = budget.v2_residual
        self._present: tuple[StepInputs, StepProblem | None] = forecast, None  # its problem is asked for several times
        return forecast

    def withdraw(self) -> None:
        self._dispatcher.withdraw()
        self._budget.withdraw()

    def skip(self, forecast: StepInputs, measurement: Measurement | None) -> StepInputs:
        """A whole step, in which nothing is dispatched."""
        forecast = self.open(forecast, measurement, skipped=True)
        self._budget.expect(None)
        self.withdraw()
        return forecast

    def excess(self, result: Dispatch) -> Floats:
        return self._budget.excess(result.v2, result.p_kw, result.q_kvar)

    def horizon(self, forecasts: Sequence[StepInputs], counts: Floats, probabilities: Floats) -> Horizon:
        steps, kva = [self._problem(forecast) for forecast in forecasts], self._setup.inverters.kva
        slacks = self.slack[: -len(kva)], self.slack[-len(kva) :]
        return Horizon(steps, counts, probabilities, self._average_v2, kva, *slacks)

    def follow(
        self, forecast: StepInputs, plan: Plan, counts: Floats, now: int = 0, start_kw: Floats | None = None
    ) -> Decision | None:
        """Spend what the plan allots to its step ``now``, or give None if that cannot be done.

        The plan's prices alone would do in theory. But the cost of curtailing is so nearly linear that a price slightly
        too high sends a step to the far limit. So the prices are shaded, and bounds make up the rest.
        """
        count = len(plan.s2_price)
        excess = self._budget.excess(plan.v2, plan.x_kw[:, :count], plan.x_kw[:, count:])
        allowed = self.slack - np.maximum.reduce(counts[:, now + 1 :] @ excess[now + 1 :])
        if plan.merged is not False:  # a group's plan is not each member's
            own = np.maximum(self.slack, self.slack / self.steps_left)[-count:]
            allowed[-count:] = np.where(plan.merged, np.maximum(allowed[-count:], own), allowed[-count:])
        if len(counts) > 1:  # then the plan may save more than any one future forces it to
            prices = np.concatenate([plan.v2_price, -plan.v2_price])
            priced = (prices > _NEGLIGIBLE_PRICE * largest(prices)).nonzero()[0]
            allowed[priced] = np.minimum(allowed[priced], excess[now, priced])
        problem = self._allowing(
            forecast,
            allowed,
            _PRICE_SHADE * plan.v2_price,
            s2_price=plan.s2_price,
            start_kw=plan.x_kw[now] if start_kw is None else start_kw,
        )
        result = self._within_limits(problem)
        return self._book(problem, forecast, result, plan.v2_price) if result else None

    def unplanned(self, forecast: StepInputs, v2_price: Floats | float = 0.0) -> Decision:
        """Spend the slack that there is, and repay deficits evenly. Where that cannot be done, this is dem's step.

        So the instant limits never give way to a deficit, and a deficit that cannot be repaid winds nothing up.
        """
        instalment = self.slack / self.steps_left
        repayments = _REPAYMENTS if instalment.min() < -_NEGLIGIBLE_EXCESS else _REPAYMENTS[:1]
        result, repaid = None, 0.0
        for share in () if self.stuck else repayments:
            repaying = self._allowing(forecast, np.maximum(self.slack, share * instalment), v2_price)
            if result := self._within_limits(repaying):
                problem, repaid = repaying, share
                break
        else:
            problem = self._dispatcher.tight_problem(forecast)
        decision = self._book(problem, forecast, result, v2_price if result else 0.0)
        unpaid = (repaid * np.minimum(self.slack, 0) - self._earned).max() / self.steps_left
        if unpaid > _NEGLIGIBLE_EXCESS and decision.status is not Status.FALLBACK:
            return replace(decision, status=Status.INFEASIBLE)
        return decision

    def _problem(self, forecast: StepInputs) -> StepProblem:
        """The feed-in rule never asks for more than an inverter can give for good."""
        if forecast is self._present[0] and self._present[1]:
            return self._present[1]
        problem, kva = self._dispatcher.loose_problem(forecast, self._v2_margin), self._setup.inverters.kva
        if np.count_nonzero(problem.p_min_kw > kva):
            problem = replace(problem, p_min_kw=np.minimum(problem.p_min_kw, kva))
        if forecast is self._present[0]:
            self._present = forecast, problem
        return problem

    def _allowing(self, forecast: StepInputs, excess: Floats, v2_price: Floats | float, **more: Any) -> StepProblem:
        problem, kva = self._problem(forecast), self._setup.inverters.kva
        upper, lower, rating = self._budget.parts(excess)
        s_max_kva = (kva * np.sqrt(np.maximum(1 + rating, 1e-4))).clip(problem.p_min_kw, problem.s_max_kva)
        return replace(
            problem,
            p_max_kw=np.minimum(problem.p_max_kw, s_max_kva),
            q_min_kvar=np.maximum(problem.q_min_kvar, -s_max_kva),
            q_max_kvar=np.minimum(problem.q_max_kvar, s_max_kva),
            s_max_kva=s_max_kva,
            v2_min=np.maximum(problem.v2_min, self._average_v2[0] - lower),
            v2_max=np.minimum(problem.v2_max, self._average_v2[1] + upper),
            v2_price=problem.v2_price + v2_price,
            **more,
        )

    def _within_limits(self, problem: StepProblem) -> Dispatch | None:
        if np.count_nonzero(problem.v2_min > problem.v2_max):
            return None
        try:
            result = self._dispatcher.solve(problem)
        except SolverError:
            return None
        return None if result.status is Status.INFEASIBLE else result

    def _book(
        self, problem: StepProblem, forecast: StepInputs, result: Dispatch | None, v2_price: Floats | float
    ) -> Decision:
        decision = self._dispatcher.decide(problem, forecast, result)
        self._budget.expect(self.excess(decision.dispatch) if decision.dispatch else None)
        self.stuck = decision.status in (Status.INFEASIBLE, Status.FALLBACK)
        return replace(decision, v2_dual=v2_price / self._price_share, s2_dual=problem.s2_price)
