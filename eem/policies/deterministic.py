"""``dem``: the paper's deterministic scheme, which keeps the tight limits at every step."""

from eem.policies.base import Decision, Forecast, Setup
from eem.policies.dispatching import dispatch, observe, step_problem
from eem.problem import GridModel, Measurement, State


class Deterministic:
    def __init__(self, setup: Setup, model: GridModel) -> None:
        self._setup, self._model = setup, model

    def decide(self, forecast: Forecast, measurement: Measurement | None) -> Decision:
        setup = self._setup
        observe(self._model, measurement)
        problem = step_problem(setup, forecast, setup.average_pu, setup.inverters.kva)
        return dispatch(self._model, problem, setup.inverters, forecast)

    def snapshot(self) -> State:
        return self._model.snapshot()

    def restore(self, state: State) -> None:
        self._model.restore(state)
