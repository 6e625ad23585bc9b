"""The controller's work in a step, from the fields of two frames to those of a third."""

import logging
from collections.abc import Mapping
from dataclasses import fields, replace

import numpy as np
from numpy.typing import ArrayLike

from eem.policies.base import Decision, Forecast
from eem.policies.dispatching import nested, unnested
from eem.problem import Floats, Measurement, State
from federates.case import Case
from federates.channel import Channel
from federates.policy_choice import build_policy

log = logging.getLogger(__name__)


class ControlLoop:
    """``limits`` are the fields of the grid's handshake."""

    def __init__(self, case: Case, limits: Mapping[str, Floats]) -> None:
        fleet = case.fleet()
        self._fleet = replace(
            fleet,
            kva=np.minimum(fleet.kva, limits["s_max_kva"]),
            s_max_kva=limits["s_max_kva"],
            p_max_kw=limits["p_max_kw"],
            q_min_kvar=limits["q_min_kvar"],
            q_max_kvar=limits["q_max_kvar"],
        )
        self._hours = case.step_s / 3600
        self._policy = build_policy(case, case.setup(self._fleet))
        self._channel = Channel(case, self._fleet)

    def step(self, forecast: Forecast, measured: Mapping[str, Floats] | None) -> dict[str, ArrayLike]:
        measurement = None
        if measured is not None:
            true = Measurement(**{item.name: np.array(measured[item.name]) for item in fields(Measurement)})
            measurement = self._channel.measure(forecast.step, true)
        decision = self._policy.decide(forecast, measurement)
        if decision.note:
            log.warning("Step %d fell back to the safe setpoints: %s", forecast.step, decision.note)
        p_set_kw, q_set_kvar = self._channel.send(forecast.step, decision.p_set_kw, decision.q_set_kvar)
        return {"p_set_kw": p_set_kw, "q_set_kvar": q_set_kvar} | self._diagnostics(forecast, decision)

    def _diagnostics(self, forecast: Forecast, decision: Decision) -> dict[str, ArrayLike]:
        values: dict[str, ArrayLike] = {
            "p_sent_kw": decision.p_set_kw,
            "q_sent_kvar": decision.q_set_kvar,
            "solver_status": decision.status,
        }
        if decision.v2_dual is not None and decision.s2_dual is not None:
            values |= {"v2_dual": decision.v2_dual, "s2_dual": decision.s2_dual}
        if expected := decision.dispatch:
            surplus_kw = self._fleet.surplus_kw(expected.p_kw, forecast.load_kw)
            cost_rate = forecast.grid_price * expected.substation_kw + forecast.feed_in_price * surplus_kw
            values |= {
                "predicted_v_pu": np.sqrt(np.maximum(expected.v2, 0)),
                "predicted_substation_kw": expected.substation_kw,
                "predicted_losses_kw": expected.losses_kw,
                "predicted_cost": cost_rate * self._hours,
                "relaxation_gap": expected.relaxation_gap,
            }
        return values

    def snapshot(self) -> State | None:
        policy = self._policy.snapshot()
        return None if policy is None else nested("policy", policy) | nested("channel", self._channel.snapshot())

    def restore(self, state: State) -> None:
        self._policy.restore(unnested("policy", state))
        self._channel.restore(unnested("channel", state))
