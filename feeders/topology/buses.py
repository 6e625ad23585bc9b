"""Which buses are energised and grounded, and so which voltages exist on each."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from itertools import combinations
from typing import Any, TypeVar

import numpy as np

from feeders.layout import GROUND, Voltage
from feeders.topology.elements import Element, as_complex, node_order

_LIVE_PU = 0.3  # a neutral or a dead phase stays below this at no load
_GROUNDING = 1e-4  # well above the parts per million that OpenDSS adds to keep a winding from floating
_OPEN_SIEMENS = 1e-10
_WIRES = ("line", "reactor", "capacitor")
_Item = TypeVar("_Item", bound=Hashable)


@dataclass(frozen=True)
class Bus:
    name: str
    base_v: float  # line to neutral
    phasors_v: dict[int, complex]  # by node number, at no load; 0 where the source does not reach
    grounded: bool

    def voltages(self) -> list[Voltage]:
        """To neutral where the bus is grounded, between lines where it is not. Empty for a dead bus."""
        if self.grounded:
            return [self.to_neutral(node) for node in self.phases]
        pairs = [(1, 2), (2, 3), (3, 1)] if self.phases[:3] == [1, 2, 3] else combinations(self.phases, 2)
        return [self.between(a, b) for a, b in pairs if self.across_pu(a, b) > _LIVE_PU]

    @property
    def phases(self) -> list[int]:
        if self.grounded:
            return sorted(node for node, volts in self.phasors_v.items() if abs(volts) > _LIVE_PU * self.base_v)
        return sorted(node for node, volts in self.phasors_v.items() if volts and node <= 3)

    def across_pu(self, first: int, second: int) -> float:
        return abs(self.phasors_v[first] - self.phasors_v[second]) / self.base_v

    def to_neutral(self, node: int) -> Voltage:
        wired_neutral = 4 in self.phasors_v and 4 not in self.phases
        name = f"{self.name}.{node}"
        return Voltage(name, (name, f"{self.name}.4" if wired_neutral else GROUND), self.base_v)

    def between(self, first: int, second: int) -> Voltage:
        a, b = self.phasors_v[first], self.phasors_v[second]
        centre_tapped = self.grounded and (a * b.conjugate()).real < -0.9 * abs(a * b)
        nodes = (f"{self.name}.{first}", f"{self.name}.{second}")
        return Voltage(f"{self.name}.{first}-{second}", nodes, self.base_v * (2 if centre_tapped else math.sqrt(3)))

    def phasor_v(self, voltage: Voltage) -> complex:
        high, low = (0j if node == GROUND else self.phasors_v[int(node.rpartition(".")[2])] for node in voltage.nodes)
        return high - low

    def no_load_pu(self, voltage: Voltage) -> float:
        return abs(self.phasor_v(voltage)) / voltage.base_v


def _components(links: Iterable[tuple[_Item, _Item]]) -> dict[_Item, _Item]:
    """One representative for each connected set."""
    parent: dict[_Item, _Item] = {}

    def root(item: _Item) -> _Item:
        while parent.setdefault(item, item) != item:
            parent[item] = parent[parent[item]]
            item = parent[item]
        return item

    for first, second in links:
        parent[root(first)] = root(second)
    return {item: root(item) for item in list(parent)}


def energised_nodes(elements: list[Element], node_count: int, *, by_induction: bool = True) -> np.ndarray:
    """True for each node that a closed path joins to a source, or ``by_induction`` the coupling between wires."""
    source = -2
    links = []
    for element in elements:
        nodes = element.nodes.tolist()
        if element.kind == "vsource":
            links += [(node, source) for node in nodes if node >= 0]
            continue
        rows, columns = np.nonzero(np.abs(element.admittance) > _OPEN_SIEMENS)
        across = by_induction or element.kind != "line"
        links += [
            (nodes[row], nodes[column])
            for row, column in zip(rows.tolist(), columns.tolist(), strict=True)
            if (row < column if across else 2 * (column - row) == len(nodes)) and nodes[row] >= 0 <= nodes[column]
        ]
    roots = _components(links)
    return np.array([node in roots and roots[node] == roots.get(source) for node in range(node_count)])


def _zones(elements: list[Element]) -> dict[str, str]:
    """One representative for each set of buses that are joined without passing through a transformer."""
    return _components(
        [(bus, bus) for element in elements for bus in element.buses]
        + [(element.buses[0], element.buses[-1]) for element in elements if element.kind in _WIRES]
    )


def idle_secondaries(elements: list[Element], buses: dict[str, Bus], in_use: set[str]) -> list[str]:
    """Ungrounded buses that are fed from a grounded system and serve nothing.

    Their line-to-line voltages would put a limit on the angles between the phases that no customer sees.
    """
    zone = _zones(elements)
    serving = {zone.get(bus) for bus in in_use}
    for element in elements:
        if element.kind not in _WIRES:
            serving |= {zone[bus] for bus in element.buses[: 1 if buses[element.buses[0]].grounded else None]}
    return [
        name for name, root in zone.items() if root not in serving and not buses[name].grounded and buses[name].phases
    ]


def supply_buses(elements: list[Element], in_use: set[str]) -> set[str]:
    """The source's side of the substation transformer, if nothing is served there."""
    zone = _zones(elements)
    supply = {bus for bus, root in zone.items() if root == zone[elements[0].buses[0]]}
    return set() if supply & in_use or len(supply) == len(zone) else supply


def _grounded_buses(elements: list[Element]) -> set[str]:
    """Buses whose zone has a grounded winding, source, reactor or wire."""
    zone = _zones(elements)
    grounded: set[str] = set()
    for element in elements:
        if element.kind == "capacitor" or (element.kind == "line" and element.nodes.min() >= 0):
            continue
        for root in {zone[bus] for bus in element.buses} - grounded:
            inside = np.array([zone[bus] == root for bus in element.buses])[element.terminal] & (element.nodes >= 0)
            block = element.admittance[np.ix_(inside, inside)]
            if block.size and abs(block.sum()) > _GROUNDING * np.abs(block).max():
                grounded.add(root)
    return {bus for bus, root in zone.items() if root in grounded}


def read_buses(dss: Any, elements: list[Element], energised: np.ndarray) -> dict[str, Bus]:
    """The circuit must hold a no-load solution."""
    volts = np.where(energised, as_complex(dss.Circuit.YNodeVArray()), 0)
    phasors: dict[str, dict[int, complex]] = {}
    for node, phasor in zip(node_order(dss), volts.tolist(), strict=True):
        bus, _, phase = node.rpartition(".")
        phasors.setdefault(bus, {})[int(phase)] = phasor
    grounded = _grounded_buses(elements)
    buses = {}
    for number, name in enumerate(dss.Circuit.AllBusNames()):
        dss.Circuit.SetActiveBusi(number)
        buses[name] = Bus(name, 1000 * dss.Bus.kVBase() or 1.0, phasors.get(name, {}), name in grounded)
    return buses
