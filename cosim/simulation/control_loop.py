"""The controller's half of a step: a forecast and the last measurements in, a command out."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.results.signals import ControlResult
from cosim.simulation.case import Case
from cosim.simulation.channel import Channel
from cosim.simulation.period import Periods
from cosim.simulation.policy_choice import build_policy
from eem.devices.device import Command
from eem.objective import cost_per_hour
from eem.policies.base import Decision
from eem.policies.custom import Custom, decision_of
from eem.state import Stateful
from eem.types import Floats, Measurement, StepInputs

log = logging.getLogger(__name__)


class ControlLoop(Stateful):
    """``limits`` are those that lab devices have told. ``warn`` hears of each step that fell back."""

    STATE = ("policy", "_channel", "_periods")

    def __init__(
        self, case: Case, limits: Mapping[str, Floats] | None = None, warn: Callable[[str], object] = log.warning
    ) -> None:
        self.setup, self._warn = case.setup(case.fleet(limits)), warn
        self._periods, self._channel = Periods(self.setup), Channel(case, self.setup)
        self.policy = (
            Custom(self.setup, case.controller.build(self.setup), case.policy.name)
            if case.controller
            else build_policy(case, self.setup, self._periods)
        )
        self._result: ControlResult | None = None  # of the last dispatch
        self._elements = case.element_forecast
        self._source_pu: float | None = None  # of the last step

    def is_due(self, step: int) -> bool:
        """Whether this step has a dispatch."""
        return self._periods.is_due(step)

    def measure(self, step: int, true: Measurement | None) -> Measurement | None:
        """What the meters tell in this step, of the one before."""
        return true and self._channel.measure(step, true)

    def step(self, forecast: StepInputs, true: Measurement | None, answer: Any = None) -> tuple[Command, ControlResult]:
        """Gives the command that the field now holds. A user's ``answer`` stands in for the policy's."""
        step = forecast.step
        measurement = self._periods.note(step, self.measure(step, true))
        if measurement is not None and self._source_pu is not None:
            measurement = replace(measurement, source_pu=self._source_pu)
        self._source_pu = forecast.source_pu
        if measurement is not None and (tripped := measurement.tripped_kw > 0).any():
            stopped = tripped & ~(measurement.p_kw > 0)  # one that is ramping up again gives some
            left_kw = np.maximum(forecast.available_kw - np.where(tripped, measurement.tripped_kw, 0), 0)
            forecast = replace(forecast, available_kw=np.where(stopped, 0.0, left_kw), stopped=stopped)
        if self._result and not self.is_due(step):
            return self._channel.send(step, None), self._result
        if self._elements:
            forecast = replace(forecast, elements=self._elements.at(step, measurement))
        if answer is not None:
            decision = decision_of(answer, self.setup, forecast, "step takes")
        elif isinstance(self.policy, Custom):
            decision = self.policy.decide(forecast, measurement)
        else:
            decision = self.policy.decide(replace(forecast, step=self._periods.number(step)), measurement)
        self._result = self._recorded(forecast, decision)
        return self._channel.send(step, decision.command), self._result

    def _recorded(self, forecast: StepInputs, decision: Decision) -> ControlResult:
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
            load_kw = forecast.load_kw if decision.load_kw is None else decision.load_kw
            tariffed_kw = expected.p_kw if decision.tariffed_kw is None else decision.tariffed_kw
            surplus_kw = self.setup.inverters.surplus_kw(tariffed_kw, load_kw)
            result = replace(
                result,
                predicted_v_pu=np.sqrt(np.maximum(expected.v2, 0)),
                predicted_substation_kw=expected.substation_kw,
                predicted_losses_kw=expected.losses_kw,
                predicted_cost=cost_per_hour(forecast, expected.substation_kw, surplus_kw) * (self.setup.step_s / 3600),
                relaxation_gap=expected.relaxation_gap,
            )
        return result
