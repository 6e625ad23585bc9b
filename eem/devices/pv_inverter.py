"""Ideal PV inverters: they respond at once, at any voltage, and never trip."""

import numpy as np

from eem.devices.device import Capability, Command, Device
from eem.devices.fleet import Fleet
from eem.types import Floats


class PvInverters(Device):
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet

    def capability(self, available_kw: Floats, s_max_kva: Floats) -> Capability:
        fleet = self._fleet
        p_max_kw = np.minimum(available_kw, np.minimum(s_max_kva, fleet.p_max_kw))
        return Capability(p_max_kw, np.maximum(fleet.q_min_kvar, -s_max_kva), np.minimum(fleet.q_max_kvar, s_max_kva))

    def respond(self, command: Command, available_kw: Floats, v_pu: Floats) -> tuple[Floats, Floats]:
        """P is a ceiling, and Q has priority within the kVA limit."""
        (p_set_kw, q_set_kvar), s_max_kva = command.setpoints(v_pu), self._fleet.s_max_kva
        q_kvar = np.clip(q_set_kvar, -s_max_kva, s_max_kva)
        return np.clip(p_set_kw, 0, np.minimum(available_kw, np.sqrt(s_max_kva**2 - q_kvar**2))), q_kvar
