"""``module:Class``: a user's own controller, built as ``Class(setup)`` and asked ``decide(forecast, measurement)``."""

from typing import Any

import numpy as np

from eem.policies.base import Decision, Forecast, Setup
from eem.policies.dispatching import safe_decision
from eem.problem import Measurement, State, Status


class Custom:
    def __init__(self, setup: Setup, controller: Any) -> None:
        self._fleet, self._controller = setup.inverters, controller

    def decide(self, forecast: Forecast, measurement: Measurement | None) -> Decision:
        answer = self._controller.decide(forecast, measurement)
        count = len(self._fleet.names)
        try:
            if isinstance(answer, np.ndarray) and answer.ndim < 2:
                raise ValueError  # two inverters' P would pass for a P and a Q
            p_set_kw, q_set_kvar = (np.broadcast_to(np.array(values, dtype=np.float64), count) for values in answer)
        except (TypeError, ValueError):
            raise ValueError(
                f"{type(self._controller).__name__}.decide must return (p_set_kw, q_set_kvar), each a number or "
                f"{count} numbers, but returned {answer!r:.80}"
            ) from None
        if not np.isfinite([p_set_kw, q_set_kvar]).all():
            return safe_decision(self._fleet, forecast, "the controller returned setpoints that are not finite")
        return Decision(p_set_kw, q_set_kvar, Status.UNOPTIMISED)

    def snapshot(self) -> None:
        return None

    def restore(self, state: State) -> None:
        raise ValueError("a user's controller is brought back by replaying its inputs")
