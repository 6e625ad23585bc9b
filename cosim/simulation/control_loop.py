"""The controller's half of a step: a forecast and the last measurements in, a command out."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from cosim.results.signals import ControlResult
from cosim.simulation.case import Case
from cosim.simulation.channel import Channel
from cosim.simulation.policy_choice import build_policy
from eem.devices.device import Command
from eem.objective import cost_per_hour
from eem.policies.base import Decision
from eem.state import Stateful
from eem.types import Floats, Measurement, StepInputs

log = logging.getLogger(__name__)


class ControlLoop(Stateful):
    """``limits`` are those that lab devices have told. ``warn`` hears of each step that fell back."""

    STATE = ("policy", "_channel")

    def __init__(
        self, case: Case, limits: Mapping[str, Floats] | None = None, warn: Callable[[str], object] = log.warning
    ) -> None:
        self.setup, self._warn = case.setup(case.fleet(limits)), warn
        self.policy = build_policy(case, self.setup)
        self._channel = Channel(case, self.setup.inverters)

    def measure(self, step: int, true: Measurement | None) -> Measurement | None:
        """What the meters tell in this step, of the one before."""
        return true and self._channel.measure(step, true)

    def step(self, forecast: StepInputs, true: Measurement | None) -> tuple[Command, ControlResult]:
        return self.send(forecast, self.policy.decide(forecast, self.measure(forecast.step, true)))

    def send(self, forecast: StepInputs, decision: Decision) -> tuple[Command, ControlResult]:
        """Gives the command that the inverters now hold."""
        if decision.note:
            self._warn(f"Step {forecast.step} fell back to the safe setpoints: {decision.note}")
        result = ControlResult(
            solver_status=decision.status,
            p_sent_kw=decision.command.p_set_kw,
            q_sent_kvar=decision.command.q_set_kvar,
            v2_dual=decision.v2_dual,
            s2_dual=decision.s2_dual,
        )
        if expected := decision.dispatch:
            surplus_kw = self.setup.inverters.surplus_kw(expected.p_kw, forecast.load_kw)
            result = replace(
                result,
                predicted_v_pu=np.sqrt(np.maximum(expected.v2, 0)),
                predicted_substation_kw=expected.substation_kw,
                predicted_losses_kw=expected.losses_kw,
                predicted_cost=cost_per_hour(forecast, expected.substation_kw, surplus_kw) * (self.setup.step_s / 3600),
                relaxation_gap=expected.relaxation_gap,
            )
        return self._channel.send(forecast.step, decision.command), result
