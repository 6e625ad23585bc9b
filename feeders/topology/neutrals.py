"""Which node of a bus its customers' voltage is taken against, whatever number the model gives it."""

from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from feeders.topology.elements import Element, active_nodes
from feeders.topology.graph import components

_GROUND = -1
_EARTHS = ("line", "reactor", "fault")


def find_neutrals(
    dss: Any, elements: list[Element], names: list[str], supplied: np.ndarray, is_low: Callable[[int], bool]
) -> dict[str, int]:
    """By bus, for those whose neutral is not ground. ``is_low`` tells whether a node has next to no voltage.

    Where a bus has wye loads, it is the node that they return to. Elsewhere it is the wire that leads to most of them.
    """
    wires: list[tuple[str, int, int]] = [
        (kind, pair[0], pair[1])
        for element in elements
        if (kind := element.kind) in _EARTHS and len(element.buses) == 2
        for pair in element.nodes.reshape(2, -1).T.tolist()
        if all(node == _GROUND or is_low(node) for node in pair)
    ]
    whole = components((first, second) for _, first, second in wires)
    run = components((first, second) for kind, first, second in wires if kind == "line" and min(first, second) >= 0)

    def can_be_neutral(node: int) -> bool:
        """A phase beyond an open switch has no voltage either, but nothing earths it."""
        earthed = node in whole and whole[node] == whole.get(_GROUND)
        return is_low(node) and bool(supplied[node] or earthed or int(names[node].rpartition(".")[2]) > 3)

    returns: dict[str, Counter[int]] = defaultdict(Counter)
    for load in dss.Loads:
        first, *_, last = active_nodes(dss).tolist()
        single = dss.CktElement.NumPhases() == 1
        if (single or not load.IsDelta()) and first >= 0 and (last == _GROUND or can_be_neutral(last)):
            returns[names[first].rpartition(".")[0]][last] += 1
    served = Counter(run.get(node, node) for nodes in returns.values() for node in nodes if node != _GROUND)
    carried = defaultdict(list)
    for node in filter(can_be_neutral, run):
        carried[names[node].rpartition(".")[0]].append(node)
    chosen = {bus: max(sorted(nodes), key=lambda node: served[run[node]]) for bus, nodes in carried.items()}
    chosen |= {bus: max(nodes, key=lambda node: (node != _GROUND, nodes[node])) for bus, nodes in returns.items()}
    return {bus: int(names[node].rpartition(".")[2]) for bus, node in chosen.items() if node != _GROUND}
