"""The admittance matrix of each element of a circuit that is not a load or a generator."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from feeders.opendss.properties import each_enabled
from feeders.opendss.ties import TIE


@dataclass(frozen=True)
class Element:
    name: str  # with its class, in lower case: "line.l1"
    buses: tuple[str, ...]  # one for each terminal
    nodes: NDArray[np.intp]  # for each conductor, its place in the node order; -1 is ground
    admittance: NDArray[np.complex128]  # siemens

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]

    @property
    def terminal(self) -> NDArray[np.intp]:
        """Each conductor's terminal, counted from 0."""
        return np.repeat(np.arange(len(self.buses)), len(self.nodes) // len(self.buses))


def as_complex(values: Any) -> NDArray[np.complex128]:
    return np.asarray(values, dtype=np.float64).view(np.complex128)


def node_order(dss: Any) -> list[str]:
    return [name.lower() for name in dss.Circuit.YNodeOrder()]


def active_nodes(dss: Any) -> NDArray[np.intp]:
    return np.asarray(dss.CktElement.NodeRef(), dtype=np.intp) - 1


def active_element(dss: Any) -> Element:
    element = dss.CktElement
    nodes = active_nodes(dss)
    return Element(
        name=element.Name().lower(),
        buses=tuple(bus.partition(".")[0].lower() for bus in element.BusNames()),
        nodes=nodes,
        admittance=as_complex(element.YPrim()).reshape(len(nodes), len(nodes)).T,
    )


def passive_elements(dss: Any) -> list[Element]:
    """Every enabled source, line, transformer, capacitor, reactor and fault, as of the last solution."""
    elements = [active_element(dss) for _ in dss.Vsources]
    more = dss.Circuit.FirstPDElement()
    while more:
        elements.append(active_element(dss))
        more = dss.Circuit.NextPDElement()
    listed = {element.name for element in elements}
    elements += [active_element(dss) for name in each_enabled(dss, "Fault") if f"fault.{name}" not in listed]
    return [element for element in elements if not element.name.startswith(TIE)]
