"""Fuses, relays, reclosers and switch controls, and the nodes that they or the model leave with no supply."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from feeders.layout import GROUND, Layout, Switch
from feeders.opendss.batch import Batch, LoadBatch, load_names
from feeders.opendss.properties import each_enabled, flag, number, text
from feeders.opendss.ties import tie_to_ground
from feeders.opendss.voltages import forget_solution
from feeders.topology.buses import energised_nodes
from feeders.topology.elements import active_nodes, node_order, passive_elements

SWITCH_CONTROLS = ("Fuse", "Relay", "Recloser", "SwtControl")


class Switches:
    """Follows them through a run, and stops the inverters that they cut off and the loads that they open.

    ``owner`` is each leg's inverter.
    """

    def __init__(self, dss: Any, layout: Layout, loads: LoadBatch, legs: Batch, owner: np.ndarray) -> None:
        self._loads = loads
        self._dss, self._layout, self._legs, self._owner = dss, layout, legs, owner
        self.open = [switch.open_at_start for switch in layout.switches]
        self.cut_off = np.zeros(len(layout.inverters), dtype=bool)
        self._tied, self._powers = set(layout.isolated_nodes), (np.zeros(len(owner)), np.zeros(len(owner)))
        on_element = defaultdict(list)
        self._named: dict[str, list[int]] = defaultdict(list)
        for place, switch in enumerate(layout.switches):
            on_element[switch.element].append(place)
        for switch in layout.switches:
            self._named[switch.control.partition(".")[2]] += on_element[switch.element]
        self._never_supplied = unsupplied_nodes(dss)[1] if layout.switches else set()  # neutrals, mostly
        self._places = _places(dss, layout) if layout.switches else []
        self.unsupplied = np.zeros(layout.unsupplied_size)  # a bit for each of those places, eight to a value

    def set_legs(self, kw: np.ndarray, kvar: np.ndarray) -> None:
        self._powers = kw, kvar
        if np.count_nonzero(self.cut_off):
            kw, kvar = np.array(self._powers) * ~self.cut_off[self._owner]
        self._legs.set_power(kw, kvar)

    def follow(self, name: str) -> None:
        """After a control of this name, in any class, may have acted."""
        before = self.open.copy()
        for place in self._named.get(name, ()):
            switch = self._layout.switches[place]
            self.open[place] = open_phases(self._dss, switch.element, switch.terminal)
        if self.open == before:
            return
        opened = {switch.element for switch, phases in zip(self._layout.switches, self.open, strict=True) if phases}
        is_open = np.array([f"load.{load.name}" in opened for load in self._layout.loads], dtype=bool)
        self._loads.disconnect(is_open)  # before the matrix is next built
        floating, dead = unsupplied_nodes(self._dss)
        tie_to_ground(self._dss, [node for node in floating if node not in self._tied])
        self._tied.update(floating)
        dead -= self._never_supplied
        is_out = np.array([not dead.isdisjoint(nodes) for nodes in self._places])
        is_out[len(self._layout.voltages) :][: len(is_open)] |= is_open
        self.unsupplied = np.packbits(is_out).astype(float)
        self.cut_off = is_out[len(is_out) - len(self.cut_off) :]
        self.set_legs(*self._powers)
        forget_solution(self._dss, self._dss.Circuit.NumNodes() + 1)
        self._dss.Solution.BuildYMatrix(2, False)
        if is_open.any():
            _forget_open_loads_currents(self._dss)


def _forget_open_loads_currents(dss: Any) -> None:
    """The engine goes on injecting an open load's last current, until it is asked for that of a newer solution."""
    dss.Solution.SolveNoControl()
    for _ in dss.Loads:
        if dss.CktElement.IsOpen(1, 0):
            dss.CktElement.Currents()


def _places(dss: Any, layout: Layout) -> list[Sequence[str]]:
    """The nodes of each monitored voltage, each load and each inverter, in that order."""
    nodes = [*node_order(dss), GROUND]
    names = load_names(dss)
    of_load = {names[load.Idx() - 1]: [nodes[node] for node in active_nodes(dss)] for load in dss.Loads}
    return [
        *(voltage.nodes for voltage in layout.voltages),
        *(of_load[load.name] for load in layout.loads),
        *([node for leg in unit.legs for node in leg.nodes] for unit in layout.inverters),
    ]


def set_normal_states(dss: Any) -> None:
    """Open the normally open switches, as OpenDSS does when a time series begins. One with a Delay takes its time."""
    for _ in each_enabled(dss, "SwtControl"):
        waits = flag(dss, "lock") or (number(dss, "delay") > 0 and '"Delay":' in dss.Element.ToJSON())
        if text(dss, "action").startswith("o") and not waits:
            dss.Properties.Value("state", "open")


def read_switches(dss: Any) -> tuple[Switch, ...]:
    found = [
        (f"{kind.lower()}.{name}", text(dss, "switchedobj"), int(number(dss, "switchedterm")))
        for kind in SWITCH_CONTROLS
        for name in each_enabled(dss, kind)
    ]
    return tuple(Switch(*row, open_phases(dss, *row[1:])) for row in found if row[1])


def open_phases(dss: Any, element: str, terminal: int) -> int:
    """As a sum: 1 for the first conductor, 2 for the second, 4 for the third. A control's own State lags behind."""
    dss.Circuit.SetActiveElement(element)
    return sum(dss.CktElement.IsOpen(terminal, phase + 1) << phase for phase in range(dss.CktElement.NumPhases()))


def unsupplied_nodes(dss: Any) -> tuple[list[str], set[str]]:
    """Those that nothing joins to a source; and those with no conducting path, though a neighbour may induce volts."""
    dss.Solution.BuildYMatrix(2, False)
    elements, names = passive_elements(dss), np.array(node_order(dss))
    joined, supplied = (energised_nodes(elements, len(names), by_induction=each) for each in (True, False))
    return names[~joined].tolist(), set(names[~supplied].tolist())
