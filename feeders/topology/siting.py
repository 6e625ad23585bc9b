"""Where on a feeder an inverter would move the voltage most."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_array, diags_array
from scipy.sparse.linalg import splu

from feeders.layout import GROUND
from feeders.topology.buses import Bus
from feeders.topology.circuit import Circuit
from feeders.topology.elements import node_order

_MAIN_LEVEL_SHARE = 0.2  # of the buses
_MOST_CANDIDATES = 500
_DISTINCT = 0.05  # of the first site's sensitivity, which a further site must have to itself
_LEAK = 1e-10  # keeps a zone with no ground from making the matrix singular


def weak_sites(
    circuit: Circuit, allowed: set[str], most: int, *, laterals: bool, weakest_pu_per_kw: float = math.inf
) -> dict[str, float]:
    """Buses at the ends of different branches, weakest first, each with its rise in pu for a kW injected there.

    After the weakest, each is the one whose voltage the plants so far leave most to itself. Only with
    ``laterals`` may a site have fewer phases than the main feeder. A bus that rises by more than
    ``weakest_pu_per_kw`` is passed over, unless all do.
    """
    live = [bus for name, bus in circuit.buses.items() if name in allowed and bus.voltages()]
    tried = []
    for candidates in _candidates(live, laterals):
        tried.append((candidates, rise := _rise_pu_per_kw(circuit, candidates)))
        if rise.diagonal().min() <= weakest_pu_per_kw:
            break
    if not tried:
        return {}
    candidates, rise = min(tried, key=lambda level: level[1].diagonal().min())
    strong = np.flatnonzero(rise.diagonal() <= max(weakest_pu_per_kw, rise.diagonal().min()))
    candidates, rise = [candidates[number] for number in strong], rise[np.ix_(strong, strong)]
    own = rise.diagonal()
    chosen = [int(own.argmax())]
    while len(chosen) < most:
        unshared = own - rise[chosen].max(axis=0)
        if unshared.max() <= _DISTINCT * own.max():
            break
        chosen.append(int(unshared.argmax()))
    return {candidates[number].name: max(float(own[number]), 1e-12) for number in chosen}


def _candidates(buses: list[Bus], laterals: bool) -> Iterator[list[Bus]]:
    """Those on the feeder's main level, which is neither its supply nor its services; then each higher level."""
    if not buses:
        return
    counts = Counter(round(bus.base_v) for bus in buses)
    enough = min(max(_MAIN_LEVEL_SHARE * len(buses), 2), max(counts.values()))
    main_v = max(base_v for base_v, count in counts.items() if count >= enough)
    for level in sorted(base_v for base_v in counts if base_v >= main_v):
        found = [bus for bus in buses[1:] if round(bus.base_v) == level]  # the first is the source
        if level == main_v:
            found = found or buses[1:] or buses
        legs = max((len(bus.voltages()) for bus in found), default=0)
        if full := [bus for bus in found if laterals or len(bus.voltages()) == legs]:
            yield full[:: -(-len(full) // _MOST_CANDIDATES)]


def _rise_pu_per_kw(circuit: Circuit, buses: list[Bus]) -> np.ndarray:
    """At each bus, for a kW shared between the phases of each, to first order about the no-load solution."""
    names = node_order(circuit.dss)
    count = len(names)
    place = {GROUND: count} | {name: number for number, name in enumerate(names)}
    conductors = [element.nodes % (count + 1) for element in circuit.elements]
    rows = np.concatenate([nodes.repeat(len(nodes)) for nodes in conductors])
    columns = np.concatenate([np.tile(nodes, len(nodes)) for nodes in conductors])
    siemens = np.concatenate([element.admittance.ravel() for element in circuit.elements])
    live = np.flatnonzero(circuit.energised)
    admittance = coo_array((siemens, (rows, columns)), shape=(count + 1, count + 1)).tocsr()[live][:, live]
    factors = splu((admittance + diags_array(_LEAK * np.abs(admittance.diagonal()))).tocsc())

    amps_per_w = np.zeros((count + 1, len(buses)), dtype=np.complex128)
    for column, bus in enumerate(buses):
        legs = bus.all_legs()
        for leg in legs:
            current = 1 / (len(legs) * bus.phasor_v(leg).conjugate())
            amps_per_w[[place[node] for node in leg.nodes], column] += current, -current
    injected = amps_per_w[live]
    used = injected.any(axis=1)
    volts = np.column_stack([factors.solve(column)[used] for column in injected.T])
    return 1000 * (injected[used].conj().T @ volts).real
