"""``dem``: the paper's deterministic scheme, which keeps the tight limits at every step."""

from eem.policies.base import Decision, Policy, PolicyContext
from eem.policies.dispatching import Dispatcher
from eem.types import Measurement, StepInputs


class Deterministic(Policy):
    STATE = ("_dispatcher",)

    def __init__(self, context: PolicyContext) -> None:
        self._dispatcher = Dispatcher(context.setup, context.build_model(), context.conditions)

    def decide(self, forecast: StepInputs, measurement: Measurement | None) -> Decision:
        forecast, _ = self._dispatcher.observe(forecast, measurement)
        return self._dispatcher.decide(self._dispatcher.tight_problem(forecast), forecast)

    def withdraw(self) -> None:
        self._dispatcher.withdraw()

    def skip(self, forecast: StepInputs, measurement: Measurement | None) -> None:
        self._dispatcher.observe(forecast, measurement, skipped=True)
        self.withdraw()
