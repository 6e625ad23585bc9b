"""``dem``: the paper's deterministic scheme, which keeps the tight limits at every step."""

from eem.policies.base import Conditions, Decision, Forecast, Setup
from eem.policies.dispatching import Dispatcher
from eem.problem import GridModel, Measurement, State


class Deterministic:
    def __init__(self, setup: Setup, model: GridModel, conditions: Conditions) -> None:
        self._dispatcher = Dispatcher(setup, model, conditions)

    def decide(self, forecast: Forecast, measurement: Measurement | None) -> Decision:
        self._dispatcher.observe(forecast, measurement)
        return self._dispatcher.decide(self._dispatcher.tight_problem(forecast), forecast)

    def snapshot(self) -> State:
        return self._dispatcher.snapshot()

    def restore(self, state: State) -> None:
        self._dispatcher.restore(state)
