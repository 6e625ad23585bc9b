"""What a kind of device must offer to the controller and to the grid. Arrays have one value for each unit."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from eem.devices.curves import VoltVarCurves
from eem.state import Stateful
from eem.types import Floats


@dataclass(frozen=True)
class Command:
    """What a controller sends in a step."""

    p_set_kw: Floats  # a ceiling
    q_set_kvar: Floats  # positive is injected
    curves: VoltVarCurves | None = None

    def setpoints(self, v_pu: Floats) -> tuple[Floats, Floats]:
        """The ceiling and the Q that it asks for at these terminal voltages."""
        return self.curves.setpoints(v_pu) if self.curves else (self.p_set_kw, self.q_set_kvar)


class Capability(NamedTuple):
    p_max_kw: Floats
    q_min_kvar: Floats
    q_max_kvar: Floats


class Device(Stateful, ABC):
    @abstractmethod
    def capability(self, available_kw: Floats, s_max_kva: Floats) -> Capability:
        """What may be asked for now, under this limit on apparent power."""

    @abstractmethod
    def respond(self, command: Command, available_kw: Floats, v_pu: Floats) -> tuple[Floats, Floats]:
        """P and Q at these terminal voltages. It changes no state, as the grid asks until the voltages settle."""

    def advance(self, p_kw: Floats, q_kvar: Floats, v_pu: Floats) -> None:
        """Move the state on, by one step that ended like this."""
