"""A circuit as a tree of single-phase branches, or the reason why it is not one."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from feeders.errors import FeederError
from feeders.export.radial_branch import Equivalent, Terminal, equivalent, shunt_pu, split_charging
from feeders.opendss.properties import each_enabled
from feeders.topology.elements import Element, node_order, passive_elements

_OPEN_SIEMENS = 1e-10
_SOURCE = ""  # the ideal voltage behind the source's impedance; no bus can have this name


@dataclass(frozen=True)
class Branch:
    """Branch n feeds bus n."""

    bus: str
    parent: int  # -1 for the source's own impedance
    upstream: Terminal
    elements: list[Element]
    equivalent: Equivalent

    @property
    def is_line(self) -> bool:
        return all(element.kind == "line" for element in self.elements if len(set(element.buses)) > 1)


def refusal(cause: str) -> FeederError:
    return FeederError(
        f"the feeder cannot be reduced to the paper's radial single-phase model: {cause}. "
        "controller.model: unbalanced has no such limit",
        "controller.model",
    )


class Tree:
    """The energised buses, parents first. Capacitors are left out, because they switch."""

    def __init__(self, dss: Any) -> None:
        self._nodes: dict[str, list[int]] = defaultdict(list)
        self._neutrals = {-1}
        for place, node in enumerate(node_order(dss)):
            bus, _, conductor = node.rpartition(".")
            self._nodes[bus].append(place)
            if int(conductor) > 3:
                self._neutrals.add(place)
        self._base_v = {}
        for number, bus in enumerate(dss.Circuit.AllBusNames()):
            dss.Circuit.SetActiveBusi(number)
            self._base_v[bus] = 1000 * dss.Bus.kVBase()

        self._links: dict[str, dict[str, list[Element]]] = defaultdict(dict)
        self._shunts: dict[str, list[Element]] = defaultdict(list)
        self._earthing: dict[str, list[Element]] = defaultdict(list)
        self._forks: dict[str, str] = {}
        source, *others = passive_elements(dss)
        root, self.source_pu = self._add_source(dss, source)
        for element in others:
            self._add(element)

        self.branches: list[Branch] = []
        self.index: dict[str, int] = {}
        self._dead_ends: list[tuple[int, complex]] = []
        self._grow(root)

    def fixed_shunts_pu(self) -> np.ndarray:
        """Each bus's admittance from line charging, reactors and the no-load draw of the transformers that it feeds."""
        shunts = np.array([shunt_pu(self._shunts[branch.bus], branch.equivalent.child) for branch in self.branches])
        for branch in self.branches[1:]:
            shunts[branch.parent] += 0 if branch.is_line else branch.equivalent.shunt_pu
        for bus, shunt in self._dead_ends:
            shunts[bus] += shunt
        return shunts

    def _add_source(self, dss: Any, source: Element) -> tuple[Terminal, float]:
        sources = [f"{kind}.{name}" for kind in ("Vsource", "Isource") for name in each_enabled(dss, kind)]
        if len(sources) != 1 or source.kind != "vsource":
            raise refusal(f"it needs one voltage source, and has {', '.join(sources) or 'none'}")
        phases = len(source.nodes) // 2
        if source.nodes[phases:].max() >= 0:
            raise refusal(f"{sources[0]} is not connected to ground")
        dss.Vsources.Name(source.name.partition(".")[2])
        base_v = self._base_v[source.buses[0]]
        rated_v = 1000 * dss.Vsources.BasekV() / (2 * np.sin(np.pi / phases) if phases > 1 else 1)
        inside = -2 - np.arange(phases)
        impedance = Element(
            source.name, (source.buses[0], _SOURCE), np.append(source.nodes[:phases], inside), source.admittance
        )
        self._links[_SOURCE][source.buses[0]] = [impedance]
        pattern_v = base_v * np.exp(-2j * np.pi * np.arange(phases) / phases)
        return Terminal(inside, base_v, np.zeros(phases, dtype=bool), pattern_v), dss.Vsources.PU() * rated_v / base_v

    def _add(self, element: Element) -> None:
        terminal, wired = element.terminal, element.nodes >= 0
        buses = list(dict.fromkeys(element.buses[t] for t in terminal[wired].tolist()))
        if len(buses) > 2:
            self._forks.update(dict.fromkeys(buses, element.name))
        elif len(buses) == 2:
            first = np.array([bus == buses[0] for bus in element.buses])[terminal]
            if np.abs(element.admittance[first][:, ~first]).max() < _OPEN_SIEMENS:
                return
            if element.kind == "line":
                element, charging = split_charging(element)
                for bus in buses:
                    self._shunts[bus].append(charging)
            joined = self._links[buses[0]].setdefault(buses[1], [])
            joined.append(element)
            self._links[buses[1]][buses[0]] = joined
        elif buses and self._neutrals.issuperset(element.nodes.tolist()):
            self._earthing[buses[0]].append(element)
        elif buses and element.kind != "capacitor":
            self._shunts[buses[0]].append(element)

    def _terminal(self, bus: str) -> Terminal:
        nodes = self._nodes[bus]
        may_be_neutral = np.array([node in self._neutrals for node in nodes])
        return Terminal(np.array(nodes), self._base_v[bus], may_be_neutral, np.zeros(len(nodes), dtype=np.complex128))

    def _grow(self, root: Terminal) -> None:
        waiting = [(_SOURCE, _SOURCE, root)]
        for bus, fed_from, terminal in waiting:
            if bus in self._forks:
                raise refusal(f"{self._forks[bus]} joins three or more buses")
            for child, elements in self._links[bus].items():
                if child == fed_from:
                    continue
                if child in self.index:
                    raise refusal(f"{elements[0].name} closes a loop between buses {bus} and {child}")
                elements = elements + self._earthing[child]
                reduced = equivalent(elements, terminal, self._terminal(child))
                if reduced.ratio == 0:
                    self._dead_ends.append((self.index.get(bus, 0), reduced.shunt_pu))
                    continue
                self.index[child] = len(self.branches)
                self.branches.append(Branch(child, self.index.get(bus, -1), terminal, elements, reduced))
                waiting.append((child, bus, reduced.child))
        if not self.branches:
            raise refusal("its source energises no bus")
