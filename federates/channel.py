"""Seeded imperfections between the controller and the field: noise one way, delay and loss the other."""

from dataclasses import replace

import numpy as np

from eem.policies.base import Fleet
from eem.problem import Floats, Measurement, State
from federates.case import Case

_NOISE_STREAM, _LOSS_STREAM = 2, 3


class Channel:
    def __init__(self, case: Case, fleet: Fleet) -> None:
        self._case, self._settings = case, case.settings["channel"]
        # Until its first setpoint arrives, an inverter is uncontrolled.
        self._held = np.array([fleet.kva, np.zeros_like(fleet.kva)])
        self._under_way = np.repeat(self._held[None], self._settings["delay_steps"], axis=0)

    @property
    def is_noisy(self) -> bool:
        return bool(self._settings["voltage_noise_pu"] or self._settings["power_noise"])

    def measure(self, step: int, true: Measurement) -> Measurement:
        if not self.is_noisy:
            return true
        random = self._case.random(_NOISE_STREAM, step)
        v_pu = true.v_pu + random.normal(0, self._settings["voltage_noise_pu"], len(true.v_pu))
        p_kw, q_kvar, load_kw = (
            values * random.normal(1, self._settings["power_noise"], len(values))
            for values in (true.p_kw, true.q_kvar, true.load_kw)
        )
        return replace(true, v_pu=v_pu, p_kw=p_kw, q_kvar=q_kvar, load_kw=load_kw)

    def send(self, step: int, p_set_kw: Floats, q_set_kvar: Floats) -> tuple[Floats, Floats]:
        """The setpoints that the inverters hold in this step."""
        queue = np.concatenate([self._under_way, [[p_set_kw, q_set_kvar]]])
        arriving, self._under_way = queue[0], queue[1:]
        if self._settings["loss"]:
            lost = self._case.random(_LOSS_STREAM, step).random(len(p_set_kw)) < self._settings["loss"]
            arriving = np.where(lost, self._held, arriving)
        self._held = arriving
        return arriving[0], arriving[1]

    def snapshot(self) -> State:
        return {"held": self._held, "under_way": self._under_way}

    def restore(self, state: State) -> None:
        self._held, self._under_way = state["held"], state["under_way"]
