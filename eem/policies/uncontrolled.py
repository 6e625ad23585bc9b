"""``none``: all the sun at unity power factor. ``volt_var`` starts from this too, as its curves act in the inverter."""

import numpy as np

from eem.devices.device import Command
from eem.policies.base import Decision, Policy, PolicyContext
from eem.types import Measurement, Status, StepInputs


class Uncontrolled(Policy):
    def __init__(self, context: PolicyContext) -> None:
        self._kva = context.setup.inverters.kva

    def decide(self, forecast: StepInputs, measurement: Measurement | None) -> Decision:
        return Decision(Command(self._kva, np.zeros_like(self._kva)), Status.UNOPTIMISED)
