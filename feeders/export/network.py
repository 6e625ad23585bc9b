"""A circuit's admittance matrix, loads and meters as per-unit arrays, for a model that runs without OpenDSS.

The keys are the fields of the controller's ``Network``. Voltages are per unit of each node's base; power is in MVA.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from feeders.export.elements import Followed
from feeders.export.relays import Mode, read_relays
from feeders.layout import GROUND, Layout, Switch, Voltage
from feeders.simulator import read_controls, set_capacitor
from feeders.topology.circuit import Circuit
from feeders.topology.elements import Element, active_element, active_nodes, as_complex, node_order

_VA_BASE = 1e6
_OF_LIMIT = 0.997  # validation allows a percentage nothing, and the solver keeps one only to 0.1%
# For each OpenDSS load model, the exponents of P and Q in the voltage. Models 4 and 8 carry their own.
_EXPONENTS = {1: (0, 0), 2: (2, 2), 3: (0, 2), 5: (1, 1), 6: (0, 0), 7: (0, 2)}
_CONSTANT_POWER = (0, 0, 0, 0, 0, 0, 0.05, 0.1, 10, 0)


class _Nodes:
    """Numbers the energised nodes. Ground and every other node become -1."""

    def __init__(self, circuit: Circuit) -> None:
        names = node_order(circuit.dss)
        self.count = int(circuit.energised.sum())
        self.number = np.append(np.where(circuit.energised, np.cumsum(circuit.energised) - 1, -1), -1)
        base_v = np.array([circuit.buses[name.rpartition(".")[0]].base_v for name in names])
        self.base_v = np.append(base_v[circuit.energised], 0.0)
        self.by_name = {GROUND: -1} | dict(zip(names, self.number.tolist(), strict=False))

    def pairs(self, voltages: Sequence[Voltage]) -> tuple[np.ndarray, np.ndarray]:
        """Each voltage's two nodes, and the ratio of their base to its own."""
        ends = np.array([[self.by_name[node] for node in v.nodes] for v in voltages], dtype=np.intp).reshape(-1, 2)
        return ends, self.base_v[ends[:, 0]] / np.array([voltage.base_v for voltage in voltages])


@dataclass(frozen=True)
class LoadingLimits:
    line_amps: Mapping[str, float] = field(default_factory=dict)
    line_percent: float | None = None
    transformer_percent: float | None = None
    unbalance_percent: float | None = None


def network_arrays(
    circuit: Circuit, layout: Layout, limits: LoadingLimits, *, automatic: bool = False
) -> dict[str, np.ndarray]:
    nodes = _Nodes(circuit)
    taps, capacitors = read_controls(circuit.dss, layout)
    legs = [leg for inverter in layout.inverters for leg in inverter.legs]
    meter_nodes, meter_scale = nodes.pairs(layout.voltages)
    inverter_nodes, inverter_scale = nodes.pairs(legs)
    sensor_nodes, sensor_scale = nodes.pairs(layout.meters)
    switched = _switched_elements(circuit, layout)
    return {
        "start_load_kw": circuit.load_kw,
        "taps": taps,
        "capacitors": capacitors,
        "meter_nodes": meter_nodes,
        "meter_scale": meter_scale,
        "sensor_nodes": sensor_nodes,
        "sensor_scale": sensor_scale,
        "inverter_nodes": inverter_nodes,
        "inverter_scale": inverter_scale,
        "inverter_of_leg": np.repeat(np.arange(len(layout.inverters)), [len(unit.legs) for unit in layout.inverters]),
        **_sources(circuit, nodes),
        **_consumers(circuit, layout, nodes),
        **_limited_phasors(circuit, layout, nodes, limits, switched),
        **_relay_rows(read_relays(circuit.dss, circuit.elements, layout).modes if automatic else [], layout, nodes),
        **_admittance(circuit, layout, nodes, capacitors, switched),
        **_switch_rows(circuit, layout, nodes, switched),
    }


def _switched_elements(circuit: Circuit, layout: Layout) -> dict[str, int]:
    """A number for each line, transformer or reactor that a fuse or a switch can open."""
    passive = {element.name for element in circuit.elements if element.kind not in ("capacitor", "vsource")}
    names = dict.fromkeys(switch.element for switch in layout.switches if switch.element in passive)
    return {name: number for number, name in enumerate(names)}


def _switch_rows(circuit: Circuit, layout: Layout, nodes: _Nodes, switched: dict[str, int]) -> dict[str, np.ndarray]:
    """Each such element as it is when closed. A conductor that leads to a node outside the model carries nothing."""
    dss = circuit.dss
    switches, conductors, values = [], [], [np.zeros(0, dtype=np.complex128)]
    for name, number in switched.items():
        own = [switch for switch in layout.switches if switch.element == name]
        element, phases = _as_closed(dss, name, own)
        for switch in own:
            column = layout.element_columns.index(f"{switch.control}.open")
            first = element.terminal.tolist().index(switch.terminal - 1)
            switches.append((column, number, first, phases, switch.open_at_start))
        places, siemens = nodes.number[element.nodes], element.admittance
        for loose in np.flatnonzero((places < 0) & (element.nodes >= 0)):
            siemens = siemens - np.outer(siemens[:, loose], siemens[loose]) / (siemens[loose, loose] or 1)
        conductors += [(number, *each) for each in zip(places, _tap_tags(element, layout), strict=True)]
        values.append((siemens * np.outer(nodes.base_v[places], nodes.base_v[places]) / _VA_BASE).ravel())
    return {
        "switches": np.array(switches, dtype=np.intp).reshape(-1, 5),
        "switched_conductors": np.array(conductors, dtype=np.intp).reshape(-1, 3),
        "switched_values": np.concatenate(values),
    }


def _as_closed(dss: Any, name: str, switches: list[Switch]) -> tuple[Element, int]:
    """The element, and its number of phases. It is left as it was found."""
    dss.Circuit.SetActiveElement(name)
    phases = dss.CktElement.NumPhases()
    opened = [
        (switch.terminal, phase)
        for switch in switches
        for phase in range(1, phases + 1)
        if dss.CktElement.IsOpen(switch.terminal, phase)
    ]

    def operate(action: Callable[[int, int], None]) -> Element:
        for conductor in opened:
            action(*conductor)
        if opened:
            dss.Solution.BuildYMatrix(2, False)
            dss.Circuit.SetActiveElement(name)
        return active_element(dss)

    closed = operate(dss.CktElement.Close)
    operate(dss.CktElement.Open)
    return closed, phases


def _admittance(
    circuit: Circuit, layout: Layout, nodes: _Nodes, states: np.ndarray, switched: dict[str, int]
) -> dict[str, np.ndarray]:
    """Entries, each with two tags that name the tap or capacitor step that scales it (0 for none)."""
    parts = []
    for element in circuit.elements:
        if element.kind != "capacitor":
            tags = _tap_tags(element, layout)
            parts.append((element, tags, tags))
    for tag, element in enumerate(_capacitor_steps(circuit, layout, states), start=1 + len(layout.regulators)):
        parts.append((element, np.full(len(element.nodes), tag), np.zeros(len(element.nodes), np.intp)))

    def flatten(by_row: list[np.ndarray], by_column: list[np.ndarray]) -> np.ndarray:
        rows = np.concatenate([values.repeat(len(values)) for values in by_row])
        columns = np.concatenate([values[None].repeat(len(values), axis=0).ravel() for values in by_column])
        return np.column_stack([rows, columns])

    conductors = [element.nodes for element, *_ in parts]
    places = nodes.number[flatten(conductors, conductors)]
    siemens = np.concatenate([element.admittance.ravel() for element, *_ in parts])
    kinds, sizes = np.array([part[0].kind for part in parts]), [len(each) ** 2 for each in conductors]
    keep = (places >= 0).all(axis=1) & (siemens != 0)
    return {
        "y_places": places[keep],
        "y_values": (siemens * nodes.base_v[places].prod(axis=1) / _VA_BASE)[keep],
        "y_tags": flatten([part[1] for part in parts], [part[2] for part in parts])[keep],
        "y_is_source": np.repeat(kinds == "vsource", sizes)[keep],
        "y_line": np.repeat(np.where(kinds == "line", np.cumsum(kinds == "line") - 1, -1), sizes)[keep],
        "y_switched": np.repeat([switched.get(part[0].name, -1) for part in parts], sizes)[keep],
    }


def _tap_tags(element: Element, layout: Layout) -> np.ndarray:
    """For each conductor. A tap scales the rows and the columns of its winding."""
    tags = np.zeros(len(element.nodes), dtype=np.intp)
    for tag, regulator in enumerate(layout.regulators if element.kind == "transformer" else (), start=1):
        if element.name == f"transformer.{regulator.transformer}":
            tags[element.terminal == regulator.winding - 1] = tag
    return tags


def _relay_rows(modes: list[Mode], layout: Layout, nodes: _Nodes) -> dict[str, np.ndarray]:
    readings = list(dict.fromkeys(each for mode in modes for each in (mode.reading, mode.selector or mode.reading)))
    places, values, tags = [], [], []
    signals = [(reading.element, signal) for reading in readings for pair in reading.pairs for signal in pair]
    for row, (element, signal) in enumerate(signals):
        columns, tap_tags = nodes.number[element.nodes], _tap_tags(element, layout)
        by_current = signal.amps * element.admittance[signal.conductor]
        for conductor in np.flatnonzero(columns >= 0):
            column = columns[conductor]
            places += [(row, column)] * 2
            values += [part[conductor] * nodes.base_v[column] for part in (signal.volts, by_current)]
            tags += [(signal.per_tap * tap_tags.max(), 0), (tap_tags[signal.conductor], tap_tags[conductor])]
    numbers = [[mode.position, *map(readings.index, (mode.reading, mode.selector or mode.reading))] for mode in modes]
    return {
        "relay_places": np.array(places, dtype=np.intp).reshape(-1, 2),
        "relay_values": np.array(values, dtype=np.complex128),
        "relay_tags": np.array(tags, dtype=np.intp).reshape(-1, 2),
        "relay_of_pair": np.array([n for n, reading in enumerate(readings) for _ in reading.pairs], dtype=np.intp),
        "relay_offset": np.array([reading.offset for reading in readings], dtype=np.float64),
        "relay_modes": np.array(numbers, dtype=np.intp).reshape(-1, 3),
        "relay_settings": np.array([mode.settings for mode in modes], dtype=np.float64).reshape(-1, 7),
    }


def _capacitor_steps(circuit: Circuit, layout: Layout, states: np.ndarray) -> list[Element]:
    """Each step of each bank, as the engine builds it alone. That need not be its share of the rated kvar."""
    dss, banks = circuit.dss, layout.capacitors
    found = {}
    for step in range(max(banks.values(), default=0)):
        closed = {name: [int(number == step) for number in range(steps)] for name, steps in banks.items()}
        if len(states) > len(banks) or not states.all():
            for name, alone in closed.items():
                set_capacitor(dss, name, alone)
            dss.Solution.BuildYMatrix(2, False)
        for name in banks:
            dss.Capacitors.Name(name)
            found[name, step] = active_element(dss)
    remaining = iter(states)
    for name, steps in banks.items():
        set_capacitor(dss, name, [int(next(remaining)) for _ in range(steps)])
    return [found[name, step] for name, steps in banks.items() for step in range(steps)]


def _sources(circuit: Circuit, nodes: _Nodes) -> dict[str, np.ndarray]:
    """Norton currents, from the present solution: what an element's admittance does not explain of its current."""
    dss = circuit.dss
    volts = np.append(as_complex(dss.Circuit.YNodeVArray()), 0)
    amps = np.zeros(nodes.count + 1, dtype=np.complex128)
    for element in (element for element in circuit.elements if element.kind == "vsource"):
        dss.Circuit.SetActiveElement(element.name)
        norton = element.admittance @ volts[element.nodes] - as_complex(dss.CktElement.Currents())
        np.add.at(amps, nodes.number[element.nodes], norton)
    return {
        "source_current": (amps * nodes.base_v)[:-1] / _VA_BASE,
        "start_voltage": volts[:-1][circuit.energised] / nodes.base_v[:-1],
    }


def _leg_conductors(phases: int, conductors: int, delta: bool) -> list[tuple[int, int]]:
    return [(phase, (phase + 1) % conductors if delta else conductors - 1) for phase in range(phases)]


def _consumers(circuit: Circuit, layout: Layout, nodes: _Nodes) -> dict[str, np.ndarray]:
    """One row for each leg of each load, and of each generator or machine that the scenario does not control."""
    dss = circuit.dss
    rows: list[tuple[Any, ...]] = []

    def add(delta: bool, kv: float, owner: int, per_kw: complex, fixed_kva: complex, shape: Sequence[float]) -> None:
        places, phases = active_nodes(dss), dss.CktElement.NumPhases()
        leg_v = 1000 * kv / (math.sqrt(3) if phases > 1 and not delta else 1)
        for first, second in _leg_conductors(phases, len(places), delta):
            ends = nodes.number[places[[first, second]]]
            # A leg with an end on a node that nothing else joins carries no current.
            if ends[0] != ends[1] and all(
                end >= 0 or places[c] < 0 for end, c in zip(ends, (first, second), strict=True)
            ):
                scale = nodes.base_v[ends.max()] / leg_v
                rows.append((ends, scale, owner, per_kw / phases / 1000, fixed_kva / phases / 1000, shape))

    followed = Followed(layout.element_columns)
    for owner, (load, active) in enumerate(zip(layout.loads, dss.Loads, strict=True)):
        column, first = f"load.{load.name}.kvar", len(rows)
        per_kw, fixed_kvar = complex(1, load.kvar_per_kw), load.constant_kvar
        if column in followed:
            per_kw, fixed_kvar = 1 + 0j, circuit.load_kw[owner] * load.kvar_per_kw + load.constant_kvar
        add(active.IsDelta(), active.kV(), owner, per_kw, 1j * fixed_kvar, _load_shape(dss))
        for row in range(first, len(rows)):
            followed.add(row, column, 1j / dss.CktElement.NumPhases(), fixed_kvar)

    def add_as_it_is(high: int, low: int, across_v: complex, drawn_kva: complex) -> bool:
        """A leg that draws the power that it does in the present solution."""
        ends = nodes.number[[high, low]]
        if is_live := ends[0] != ends[1] and abs(across_v) > 0:
            rows.append((ends, nodes.base_v[ends.max()] / abs(across_v), -1, 0j, drawn_kva / 1000, _CONSTANT_POWER))
        return bool(is_live)

    conductors = {converter.name: list(converter.conductors) for converter in layout.converters}
    for name in circuit.other_converters():
        dss.Circuit.SetActiveElement(name)
        places, volts, amps = (
            active_nodes(dss),
            *map(as_complex, (dss.CktElement.Voltages(), dss.CktElement.Currents())),
        )
        # Each conductor is taken against the last, as it is recorded; or else against ground.
        places, volts = np.append(places, -1), np.append(volts, 0)
        *highs, last = conductors.get(name, range(len(places)))
        low, low_v = places[last], volts[last]
        for leg, high in enumerate(highs, start=1):
            drawn_kva = (volts[high] - low_v) * amps[high].conjugate() / 1000
            if add_as_it_is(places[high], low, volts[high] - low_v, drawn_kva):
                followed.add_converter(len(rows) - 1, name, f".{leg}" * (len(highs) > 1), drawn_kva)
                followed.add(len(rows) - 1, f"{name}.multiplier", drawn_kva, 1.0)
    ends, scale, owners, per_kw_mva, fixed_mva, shapes = zip(*rows, strict=True) if rows else ([],) * 6
    return {
        "load_nodes": np.array(ends, dtype=np.intp).reshape(-1, 2),
        "load_scale": np.array(scale, dtype=np.float64),
        "load_of_leg": np.array(owners, dtype=np.intp),
        "load_mva_per_kw": np.array(per_kw_mva, dtype=np.complex128),
        "load_fixed_mva": np.array(fixed_mva, dtype=np.complex128),
        "load_shape": np.array(shapes, dtype=np.float64).reshape(-1, 10),
        **followed.arrays(dss),
    }


def _load_shape(dss: Any) -> tuple[float, ...]:
    """(exponent, Z share, I share) of P and of Q; the low, minimum and maximum voltage; the exponent at the edges."""
    load = dss.Loads
    model = int(load.Model())
    band = (float(dss.Properties.Value("vlowpu")), load.Vminpu(), load.Vmaxpu())
    if model == 8:
        zip_shares = load.ZipV()
        return (0, zip_shares[0], zip_shares[1], 0, zip_shares[3], zip_shares[4], *band, math.nan)
    p_exponent, q_exponent = (load.CVRwatts(), load.CVRvars()) if model == 4 else _EXPONENTS[model]
    return (p_exponent, 0, 0, q_exponent, 0, 0, *band, {2: 2, 5: 1}.get(model, 0))


def _limited_phasors(
    circuit: Circuit, layout: Layout, nodes: _Nodes, limits: LoadingLimits, switched: dict[str, int]
) -> dict[str, np.ndarray]:
    """Entries of the matrix that gives each limited current, and each bus's negative sequence, over its limit."""
    rows: list[tuple[np.ndarray, np.ndarray, int, np.ndarray]] = []  # columns, values, own tag and the columns' tags
    amps = {f"line.{name.lower()}": limit for name, limit in limits.line_amps.items()}
    percents = {"line": limits.line_percent, "transformer": limits.transformer_percent}
    percents["autotrans"] = limits.transformer_percent
    owners = []
    for element in circuit.elements:
        limit_a = amps.get(element.name, np.inf)
        if percent := percents.get(element.kind):
            circuit.dss.Circuit.SetActiveElement(element.name)
            limit_a = min(limit_a, _OF_LIMIT * percent / 100 * circuit.dss.CktElement.NormalAmps() or np.inf)
        if np.isfinite(limit_a):
            columns, tags = nodes.number[element.nodes], _tap_tags(element, layout)
            for conductor in np.flatnonzero((element.terminal == 0) & (columns >= 0)):
                values = element.admittance[conductor] * nodes.base_v[columns] / limit_a
                rows.append((columns, values, tags[conductor], tags))
                owners.append(switched.get(element.name, -1))
    currents, references = len(rows), []
    if limits.unbalance_percent:
        volts = np.append(as_complex(circuit.dss.Circuit.YNodeVArray())[circuit.energised], 0)
        for columns in _three_phases(layout, nodes):
            turns = np.exp(2j * np.pi / 3 * np.outer([1, 2], np.arange(3)))
            negative, positive = turns[np.argsort(np.abs(turns @ volts[columns]))]  # whichever way the phases turn
            rows.append((columns, negative / (_OF_LIMIT * limits.unbalance_percent / 100), 0, np.zeros(3, np.intp)))
            references.append((columns, positive))
    entries = [
        (row, column, value, own, tag)
        for row, (columns, values, own, tags) in enumerate(rows)
        for column, value, tag in zip(columns, values, tags, strict=True)
        if column >= 0
    ]
    return {
        "line_places": np.array([entry[:2] for entry in entries], dtype=np.intp).reshape(-1, 2),
        "line_values": np.array([entry[2] for entry in entries], dtype=np.complex128),
        "line_tags": np.array([entry[3:] for entry in entries], dtype=np.intp).reshape(-1, 2),
        "line_switched": np.array(owners + [-1] * len(references), dtype=np.intp),
        "sequence_nodes": np.array([columns for columns, _ in references], dtype=np.intp).reshape(
            len(rows) - currents, 3
        ),
        "sequence_weights": np.array([weights for _, weights in references], dtype=np.complex128).reshape(-1, 3),
    }


def _three_phases(layout: Layout, nodes: _Nodes) -> list[np.ndarray]:
    """The nodes of each monitored bus that has all three."""
    seen = {node for voltage in layout.voltages for node in voltage.nodes}
    buses = ([f"{bus}.{phase}" for phase in "123"] for bus in dict.fromkeys(v.bus for v in layout.voltages))
    return [np.array([nodes.by_name[name] for name in names]) for names in buses if seen.issuperset(names)]
