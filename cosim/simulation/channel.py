"""Seeded imperfections between the controller and the field: noise one way, delay and loss the other."""

from dataclasses import replace

import numpy as np

from cosim.simulation.case import Case, Stream
from eem.devices.device import Command
from eem.devices.fleet import Fleet
from eem.state import Stateful
from eem.types import Measurement


class Channel(Stateful):
    STATE = ("_held", "_under_way")

    def __init__(self, case: Case, fleet: Fleet) -> None:
        self._case, self._settings = case, case.scenario.channel
        # Until its first setpoint arrives, an inverter is uncontrolled.
        self._held = np.array([fleet.kva, np.zeros_like(fleet.kva)])
        self._under_way = np.repeat(self._held[None], self._settings.delay_steps, axis=0)

    def measure(self, step: int, true: Measurement) -> Measurement:
        if not (self._settings.voltage_noise_pu or self._settings.power_noise):
            return true
        random = self._case.random(Stream.NOISE, step)
        v_pu = true.v_pu + random.normal(0, self._settings.voltage_noise_pu, len(true.v_pu))
        p_kw, q_kvar, load_kw = (
            values * random.normal(1, self._settings.power_noise, len(values))
            for values in (true.p_kw, true.q_kvar, true.load_kw)
        )
        return replace(true, v_pu=v_pu, p_kw=p_kw, q_kvar=q_kvar, load_kw=load_kw)

    def send(self, step: int, command: Command) -> Command:
        """The command that the inverters hold in this step."""
        queue = np.concatenate([self._under_way, [[command.p_set_kw, command.q_set_kvar]]])
        arriving, self._under_way = queue[0], queue[1:]
        if self._settings.loss:
            lost = self._case.random(Stream.LOSS, step).random(arriving.shape[1]) < self._settings.loss
            arriving = np.where(lost, self._held, arriving)
        self._held = arriving
        return Command(arriving[0], arriving[1])
