"""``hindsight``: the best dispatch of each window, with its load, sun and prices known in advance. A yardstick."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from eem.dispatch.assembly import dispatcher
from eem.dispatch.terms.window import Window
from eem.forecasting.sun import Future, SunForecaster, Swings
from eem.policies.base import Conditions, Decision, Policy, PolicyContext, Setup
from eem.types import Measurement, StepInputs


class Foresight(SunForecaster):
    """``future`` gives the true inputs of each step of a dispatch period."""

    is_exact = True

    def __init__(self, setup: Setup, future: Callable[[int], list[StepInputs]]) -> None:
        super().__init__(setup, 1)
        self._future = future

    def mean(self, number: int) -> StepInputs:
        steps = self._future(number)
        load_kw, available_kw, grid_price, feed_in_price = (
            np.mean([getattr(step, name) for step in steps], axis=0)
            for name in ("load_kw", "available_kw", "grid_price", "feed_in_price")
        )
        return StepInputs(number, load_kw, available_kw, float(grid_price), float(feed_in_price))

    def swings(self, forecast: StepInputs) -> Swings:
        sun_kw = np.array([step.available_kw for step in self._future(forecast.step)])
        return Swings(sun_kw.max(axis=0), sun_kw.min(axis=0), 0.5)

    def futures(self, forecast: StepInputs, steps: int) -> list[Future]:
        return [Future(1.0, [(self.mean(forecast.step + 1 + later), 1.0) for later in range(steps)])]


class Hindsight(Policy):
    """It is ``eem_window`` with one future, the true one. It makes no allowance for the channel."""

    STATE = ("_dispatcher",)

    def __init__(self, context: PolicyContext) -> None:
        setup, told = context.setup, context.conditions
        self._foresight = foresight = Foresight(setup, context.future)
        known = Conditions(
            model_feedback=told.model_feedback,
            uncertain=len(context.future(min(1, setup.steps - 1))) + len(context.future(0)) > 2,
            self_switching=told.self_switching,
            move_price=told.move_price,
            fairness=told.fairness,
            outlook=foresight.mean,
        )
        model = context.build_model()
        window = Window(setup, model, known, foresight)
        self._dispatcher = dispatcher(
            setup, model, known, averaging=[window], forecaster=foresight, as_in_the_paper=False
        )

    def decide(self, forecast: StepInputs, measurement: Measurement | None) -> Decision:
        true = replace(self._foresight.mean(forecast.step), elements=forecast.elements, source_pu=forecast.source_pu)
        return self._dispatcher.decide(true, measurement)

    def withdraw(self) -> None:
        self._dispatcher.withdraw()
