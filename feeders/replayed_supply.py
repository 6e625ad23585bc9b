"""The places that a moved switch has left with no conducting path to a source, found apart from the simulator."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from feeders.opendss.ties import tie_to_ground


class ReplayedSupply:
    """Build it before any switch has moved: a node with no path even then, as a neutral, is not an outage."""

    def __init__(self, dss: Any, layout: Mapping[str, Any], load_numbers: Sequence[int]) -> None:
        self._dss = dss
        self._tied = set(layout.get("isolated_nodes", ()))
        self._at_start = _reached(dss) if layout.get("switches") else set()
        of_load = {load.Idx(): _nodes(dss) for load in dss.Loads} if self._at_start else {}
        self._places = [
            *(voltage["nodes"] for voltage in layout["voltages"]),
            *(of_load.get(number, []) for number in load_numbers),
            *([node for leg in unit["legs"] for node in leg["nodes"]] for unit in layout["inverters"]),
        ]
        self._first_load = len(layout["voltages"])
        self.unsupplied = np.zeros(len(self._places), dtype=bool)  # each voltage, load and inverter, in that order

    def follow_switches(self, closed_loads: np.ndarray) -> None:
        """Also ties to ground each node that now floats, as not even a neighbouring wire is coupled to it."""
        dss = self._dss
        floating = {node.lower() for node in dss.Circuit.AllNodeNames()} - _reached(dss, coupled=True) - self._tied
        tie_to_ground(dss, sorted(floating))
        self._tied |= floating
        lost = self._at_start - _reached(dss)
        self.unsupplied = np.array([not lost.isdisjoint(nodes) for nodes in self._places])
        self.unsupplied[self._first_load + np.flatnonzero(~closed_loads)] = True


def _nodes(dss: Any) -> list[str]:
    """Of the active element, terminal after terminal. Ground is node 0 of a bus."""
    element = dss.CktElement
    buses = [bus.partition(".")[0].lower() for bus in element.BusNames()]
    return [f"{buses[place // element.NumConductors()]}.{node}" for place, node in enumerate(element.NodeOrder())]


def _paths(dss: Any, coupled: bool) -> Iterator[tuple[str, str]]:
    """The pairs of nodes that the active element joins: along each wire of a line, and ``coupled`` across them too."""
    nodes = _nodes(dss)
    size = len(nodes)
    siemens = np.abs(np.array(dss.CktElement.YPrim()).view(complex)).reshape(size, size)
    by_wire = not coupled and dss.CktElement.Name().lower().startswith("line.")
    for one, other in ((n, n + size // 2) for n in range(size // 2)) if by_wire else combinations(range(size), 2):
        if siemens[one, other] > 1e-10 and not (nodes[one].endswith(".0") or nodes[other].endswith(".0")):
            yield nodes[one], nodes[other]


def _reached(dss: Any, coupled: bool = False) -> set[str]:
    dss.Solution.BuildYMatrix(2, False)
    neighbours = defaultdict(list)
    more = dss.Circuit.FirstPDElement()
    while more:
        for one, other in _paths(dss, coupled):
            neighbours[one].append(other)
            neighbours[other].append(one)
        more = dss.Circuit.NextPDElement()
    waiting = [node for _ in dss.Vsources for node in _nodes(dss)]
    reached = set()
    while waiting:
        if (node := waiting.pop()) not in reached:
            reached.add(node)
            waiting += neighbours[node]
    return reached
