"""Ideal PV inverters: they respond at once, at any voltage, and never trip."""

import numpy as np

from eem.devices.device import Capability, Command, Device
from eem.devices.fleet import Fleet
from eem.types import Floats


class PvInverters(Device):
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet

    def capability(self, available_kw: Floats, s_max_kva: Floats) -> Capability:
        p_max_kw = np.minimum(available_kw, np.minimum(s_max_kva, self._fleet.p_max_kw))
        q_min_kvar, q_max_kvar = self._fleet.q_range_kvar(p_max_kw, available_kw)
        return Capability(p_max_kw, np.maximum(q_min_kvar, -s_max_kva), np.minimum(q_max_kvar, s_max_kva))

    def respond(self, command: Command, available_kw: Floats, v_pu: Floats) -> tuple[Floats, Floats]:
        return self._output(*command.setpoints(v_pu), available_kw)

    def _output(
        self, p_set_kw: Floats, q_set_kvar: Floats, available_kw: Floats, running: np.ndarray | bool = True
    ) -> tuple[Floats, Floats]:
        """P is a ceiling, and Q has priority within the kVA limit."""
        p_kw, s_max_kva = np.minimum(np.maximum(p_set_kw, 0), available_kw), self._fleet.s_max_kva
        q_kvar = q_set_kvar.clip(*self._fleet.q_range_kvar(p_kw, available_kw))
        if running is not True:
            q_kvar = np.where(running, q_kvar, 0)
        return np.minimum(p_kw, np.sqrt(s_max_kva**2 - q_kvar**2)), q_kvar
