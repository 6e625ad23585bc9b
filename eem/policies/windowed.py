"""``eem_window``: ergodic control that keeps each window's RMS voltage and apparent power within the average limits."""

from dataclasses import replace

import numpy as np

from eem.policies.base import Decision, Forecast, Setup
from eem.policies.dispatching import dispatch, nested, observe, step_problem, unnested
from eem.policies.ledger import Ledger
from eem.problem import GridModel, Measurement, State


class Windowed:
    def __init__(self, setup: Setup, model: GridModel, model_feedback: bool = False) -> None:
        self._setup, self._model, self._model_feedback = setup, model, model_feedback
        self._ledger = Ledger(setup)

    def decide(self, forecast: Forecast, measurement: Measurement | None) -> Decision:
        setup, fleet, ledger = self._setup, self._setup.inverters, self._ledger
        observe(self._model, measurement)
        ledger.settle(forecast.step, None if self._model_feedback else measurement)
        credit = ledger.credit(forecast.step) - ledger.reserve
        upper, lower, rating = ledger.parts(np.maximum(credit, credit / ledger.steps_left(forecast.step)))
        low, high = np.square(setup.average_pu)
        most = (high - low) / 4
        s_max_kva = np.minimum(fleet.kva * np.sqrt(np.maximum(1 + rating, 0.25)), fleet.s_max_kva)
        problem = step_problem(setup, forecast, setup.instant_pu, s_max_kva)
        problem = replace(
            problem,
            v2_max=np.clip(high + upper, high - most, problem.v2_max),
            v2_min=np.clip(low - lower, problem.v2_min, low + most),
        )
        decision = dispatch(self._model, problem, fleet, forecast)
        result = decision.dispatch
        ledger.expect(result and ledger.excess(result.v2, result.p_kw, result.q_kvar))
        return replace(decision, v2_dual=problem.v2_price, s2_dual=problem.s2_price)

    def snapshot(self) -> State:
        return nested("ledger", self._ledger.snapshot()) | nested("model", self._model.snapshot())

    def restore(self, state: State) -> None:
        self._ledger.restore(unnested("ledger", state))
        self._model.restore(unnested("model", state))
