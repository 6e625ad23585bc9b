"""Which buses are energised and grounded, and so which voltages exist on each."""

import cmath
import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from feeders.layout import GROUND, Voltage
from feeders.topology.elements import Element, as_complex, node_order
from feeders.topology.graph import components
from feeders.topology.neutrals import find_neutrals

_LIVE_PU = 0.3  # a neutral or a dead phase stays below this at no load
_HIGH = 1.4  # between 1 and root 3
_ANGLE = 0.15  # radians, within which two phases count as opposite, or as 60° apart
_GROUNDING = 1e-4  # well above the parts per million that OpenDSS adds to keep a winding from floating
_OPEN_SIEMENS = 1e-10
_WIRES = ("line", "reactor", "capacitor")


@dataclass(frozen=True)
class Bus:
    name: str
    base_v: float  # line to neutral
    phasors_v: dict[int, complex]  # by node number, at no load; 0 where the source does not reach
    grounded: bool
    neutral: int | None = None  # the node that customers return to, if that is not ground
    half_v: float = 0.0  # on a centre-tapped supply, the base from either end to the tap

    def voltages(self) -> list[Voltage]:
        """To neutral where the bus has one, and between lines where it does not. Empty for a dead bus."""
        phases = self.phases
        if not self.has_neutral:
            pairs = [(1, 2), (2, 3), (3, 1)] if phases[:3] == [1, 2, 3] else combinations(phases, 2)
            return [self.between(a, b) for a, b in pairs if self.across_pu(a, b) > _LIVE_PU]
        # No customer takes a high leg to neutral, and a corner-grounded delta has a third side.
        low = [node for node in phases if not self._is_high(node)]
        sides = [(a, b) for a, b in combinations(phases, 2) if self._is_high(a) or self._is_high(b)]
        direct = low if low and self.half_v else phases
        return [*map(self.to_neutral, direct), *(self.between(a, b) for a, b in sides)]

    def all_legs(self) -> list[Voltage]:
        """Those of an inverter on all its phases."""
        if self.half_v and len(self.phases) == 3 and any(map(self._is_high, self.phases)):
            return [self.between(a, b) for a, b in combinations(self.phases, 2)]
        return self.voltages()

    @property
    def has_neutral(self) -> bool:
        return self.grounded or self.neutral is not None

    @cached_property
    def phases(self) -> list[int]:
        live = sorted(node for node, volts in self.phasors_v.items() if volts and node != self.neutral)
        if self.has_neutral:
            return [node for node in live if abs(self._to_neutral_v(node)) > _LIVE_PU * self.base_v]
        return [node for node in live if node <= 3]

    def _to_neutral_v(self, node: int) -> complex:
        return self.phasors_v[node] - self.phasors_v.get(self.neutral or 0, 0)

    def _is_high(self, node: int) -> bool:
        """A high leg is root 3 times as far from a centre tap as the ends. By a grounded corner, two are 60° apart."""
        volts = self._to_neutral_v(node)
        if self.half_v:
            return abs(volts) > _HIGH * self.half_v
        angles = (abs(cmath.phase(self._to_neutral_v(other) / volts)) for other in self.phases)
        return abs(volts) > _HIGH * self.base_v and any(abs(angle - math.pi / 3) < _ANGLE for angle in angles)

    def across_pu(self, first: int, second: int) -> float:
        return abs(self.phasors_v[first] - self.phasors_v[second]) / self.base_v

    def to_neutral(self, node: int) -> Voltage:
        name, base_v = (
            f"{self.name}.{node}",
            (self.half_v or self.base_v) * (math.sqrt(3) if self._is_high(node) else 1),
        )
        return Voltage(name, (name, GROUND if self.neutral is None else f"{self.name}.{self.neutral}"), base_v)

    def between(self, first: int, second: int) -> Voltage:
        nodes = (f"{self.name}.{first}", f"{self.name}.{second}")
        return Voltage(f"{self.name}.{first}-{second}", nodes, 2 * self.half_v or math.sqrt(3) * self.base_v)

    def phasor_v(self, voltage: Voltage) -> complex:
        high, low = (0j if node == GROUND else self.phasors_v[int(node.rpartition(".")[2])] for node in voltage.nodes)
        return high - low

    def no_load_pu(self, voltage: Voltage) -> float:
        return abs(self.phasor_v(voltage)) / voltage.base_v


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
    roots = components(links)
    return np.array([node in roots and roots[node] == roots.get(source) for node in range(node_count)])


def _zones(elements: list[Element]) -> dict[str, str]:
    """One representative for each set of buses that are joined without passing through a transformer."""
    return components(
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


def read_buses(dss: Any, elements: list[Element], supplied: np.ndarray) -> dict[str, Bus]:
    """The circuit must hold a no-load solution."""
    names, volts = node_order(dss), np.where(supplied, as_complex(dss.Circuit.YNodeVArray()), 0)
    phasors: dict[str, dict[int, complex]] = {}
    for node, phasor in zip(names, volts.tolist(), strict=True):
        bus, _, phase = node.rpartition(".")
        phasors.setdefault(bus, {})[int(phase)] = phasor
    bases_v = {}
    for number, name in enumerate(dss.Circuit.AllBusNames()):
        dss.Circuit.SetActiveBusi(number)
        bases_v[name] = 1000 * dss.Bus.kVBase() or 1.0
    low = (np.abs(volts) < _LIVE_PU * np.array([bases_v[node.rpartition(".")[0]] for node in names])).tolist()
    grounded, neutrals = _grounded_buses(elements), find_neutrals(dss, elements, names, supplied, low.__getitem__)
    buses = {
        name: Bus(name, base_v, phasors.get(name, {}), name in grounded, neutrals.get(name))
        for name, base_v in bases_v.items()
    }
    return _with_centre_taps(dss, elements, buses)


def _with_centre_taps(dss: Any, elements: list[Element], buses: dict[str, Bus]) -> dict[str, Bus]:
    """Models give a 120/240 V supply a base of 0.208 kV or of 0.24 kV. The winding's rating tells which is meant."""
    zone = _zones(elements)
    tapped = {zone[name] for name, bus in buses.items() if bus.grounded and _has_opposite_phases(bus)}
    rated_v: dict[str, float] = {}
    for transformer in dss.Transformers if tapped else ():
        for winding, connection in enumerate(dss.CktElement.BusNames(), start=1):
            if (root := zone.get(connection.partition(".")[0].lower())) in tapped:
                transformer.Wdg(winding)
                rated_v[root] = min(rated_v.get(root, math.inf), 1000 * transformer.kV())

    def half_v(bus: Bus) -> float:
        rating_v = rated_v.get(zone[bus.name], bus.base_v)
        rating_v /= 2 if rating_v > _HIGH * bus.base_v else 1  # one winding across both halves
        return min(bus.base_v, bus.base_v * math.sqrt(3) / 2, key=lambda base_v: abs(base_v - rating_v))

    return {name: replace(bus, half_v=half_v(bus)) if zone.get(name) in tapped else bus for name, bus in buses.items()}


def _has_opposite_phases(bus: Bus) -> bool:
    pairs = combinations((bus.phasors_v[node] for node in bus.phases), 2)
    return any(abs(cmath.phase(-first / second)) < _ANGLE for first, second in pairs)
