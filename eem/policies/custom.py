"""``module:Class``: a user's own controller, built as ``Class(setup)`` and asked ``decide(forecast, measurement)``."""

from typing import Any

import numpy as np

from eem.devices.device import Command
from eem.devices.fleet import Fleet
from eem.policies.base import Decision, Policy, Setup
from eem.policies.dispatching import safe_decision
from eem.types import Measurement, Status, StepInputs


class Custom(Policy):
    """It has no snapshot, and is brought back by replaying its inputs."""

    def __init__(self, setup: Setup, controller: Any, name: str) -> None:
        self._fleet, self._controller, self._name = setup.inverters, controller, name

    def decide(self, forecast: StepInputs, measurement: Measurement | None) -> Decision:
        answer = self._controller.decide(forecast, measurement)
        return decision_of(answer, self._fleet, forecast, f"{self._name}.decide must return")


def decision_of(answer: Any, fleet: Fleet, forecast: StepInputs, demand: str) -> Decision:
    """From a user's setpoints. ``demand`` begins the message for malformed ones."""
    count = len(fleet.names)
    try:
        if isinstance(answer, np.ndarray) and answer.ndim < 2:
            raise ValueError  # two inverters' P would pass for a P and a Q
        p_set_kw, q_set_kvar = (np.broadcast_to(np.array(values, dtype=np.float64), count) for values in answer)
    except (TypeError, ValueError):
        wanted = f"(p_set_kw, q_set_kvar), each a number or {count} numbers"
        raise ValueError(f"{demand} {wanted}, not {answer!r:.80}") from None
    if not np.isfinite([p_set_kw, q_set_kvar]).all():
        return safe_decision(fleet, forecast, "the controller returned setpoints that are not finite")
    return Decision(Command(p_set_kw, q_set_kvar), Status.UNOPTIMISED)
