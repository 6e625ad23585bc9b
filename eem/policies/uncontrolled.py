"""``none``: all the sun at unity power factor. ``volt_var`` starts from this too, as its curves act in the inverter."""

import numpy as np

from eem.policies.base import Decision, Forecast, Setup
from eem.problem import Measurement, State, Status


class Uncontrolled:
    def __init__(self, setup: Setup) -> None:
        self._kva = setup.inverters.kva

    def decide(self, forecast: Forecast, measurement: Measurement | None) -> Decision:
        return Decision(self._kva, np.zeros_like(self._kva), Status.UNOPTIMISED)

    def snapshot(self) -> State:
        return {}

    def restore(self, state: State) -> None:
        """There is nothing to remember."""
