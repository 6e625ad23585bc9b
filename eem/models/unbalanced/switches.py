"""A network after fuses or switches have opened or closed."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from eem.models.unbalanced.impedance import factorised
from eem.models.unbalanced.network import Network
from eem.models.unbalanced.power_flow import incidence
from eem.types import LIVE_PU, Complexes, Ints

_LEAK_PU = 1e-6  # from each node to ground, so that one which nothing joins has a voltage


def with_switches(network: Network, open_phases: Ints) -> tuple[Network, Ints]:
    """The network with these phases open at each switch, and the monitored voltages that then have no supply.

    ``open_phases`` adds up 1 for a switch's first conductor, 2 for its second and 4 for its third. A node is dead if,
    with the loads as impedances, less than half of its first voltage is left in that voltage's own direction. What is
    connected to a dead node draws nothing, and is moved to the source, as no power flow can divide by its voltage.
    """
    changed = np.unique(network.switches[open_phases != network.switches[:, 4], 1])
    if not len(changed):
        return network, changed
    network = _with_entries(network, changed, open_phases)
    before = network.start_voltage
    after = _linear_solution(network)
    is_dead = np.append(
        (np.abs(before) > LIVE_PU / 2) & ((after * before.conj()).real < LIVE_PU * np.abs(before) ** 2), False
    )
    at_source = np.array([np.abs(network.source_current).argmax(), -1])

    def moved(nodes: Ints) -> Ints:
        return np.where(is_dead[nodes].any(axis=1, keepdims=True), at_source, nodes)

    supplied = np.count_nonzero(is_dead[network.load_nodes], axis=1) == 0
    # The matrix of an opened element's currents no longer holds, and a bus that lacks a phase has no unbalance.
    unlimited = np.isin(network.line_switched, changed)
    unlimited[len(unlimited) - len(network.sequence_nodes) :] = is_dead[network.sequence_nodes].any(axis=1)
    network = replace(
        network,
        start_voltage=after,
        load_nodes=moved(network.load_nodes),
        inverter_nodes=moved(network.inverter_nodes),
        sensor_nodes=moved(network.sensor_nodes),
        load_mva_per_kw=network.load_mva_per_kw * supplied,
        load_fixed_mva=network.load_fixed_mva * supplied,
        element_mva=network.element_mva * supplied[network.element_places[:, 0]],
        line_values=network.line_values * ~unlimited[network.line_places[:, 0]],
    )
    return network, np.flatnonzero(is_dead[network.meter_nodes].any(axis=1))


def _with_entries(network: Network, changed: Ints, open_phases: Ints) -> Network:
    """These elements' admittance entries, made afresh. An open conductor carries nothing, so it is eliminated."""
    kept = ~np.isin(network.y_switched, changed)
    nodes = np.arange(len(network.source_current))
    places = [network.y_places[kept], np.column_stack([nodes, nodes])]
    values = [network.y_values[kept], np.full(len(nodes), _LEAK_PU)]
    tags = [network.y_tags[kept], np.zeros((len(nodes), 2), np.intp)]
    sizes = np.bincount(network.switched_conductors[:, 0])
    matrices = np.split(network.switched_values, np.cumsum(sizes**2))
    for element in changed.tolist():
        matrix = matrices[element].reshape(sizes[element], -1)
        for (_, owner, first, phases, _), bits in zip(network.switches.tolist(), open_phases.tolist(), strict=True):
            for conductor in (first + phase for phase in range(phases) if owner == element and bits >> phase & 1):
                matrix = _eliminated(matrix, conductor)
        _, node, tag = network.switched_conductors[network.switched_conductors[:, 0] == element].T
        pairs = np.argwhere(np.outer(node >= 0, node >= 0))
        places.append(node[pairs])
        values.append(matrix[pairs[:, 0], pairs[:, 1]])
        tags.append(tag[pairs])
    more = sum(map(len, values[1:]))
    return replace(
        network,
        y_places=np.concatenate(places),
        y_values=np.concatenate(values),
        y_tags=np.concatenate(tags),
        y_is_source=np.pad(network.y_is_source[kept], (0, more)),
        y_line=np.pad(network.y_line[kept], (0, more), constant_values=-1),
    )


def _eliminated(matrix: Complexes, conductor: int) -> Complexes:
    """Kron's reduction:  Y - Y[:, k] Y[k, :] / Y[k, k]."""
    pivot = matrix[conductor, conductor]
    return matrix - np.outer(matrix[:, conductor], matrix[conductor]) / pivot if abs(pivot) > _LEAK_PU else matrix


def _linear_solution(network: Network) -> Complexes:
    size = len(network.source_current)
    factors = np.concatenate([np.ones(1 + len(network.taps)), network.capacitors])
    entries = network.y_values * factors[network.y_tags].prod(axis=1), tuple(network.y_places.T)
    legs = incidence(network.load_nodes, network.load_scale, size)
    load_mva = np.append(network.start_load_kw, 0)[network.load_of_leg] * network.load_mva_per_kw
    admittance = sparse.csc_array(entries, shape=(size, size)) + legs.T @ sparse.diags_array(load_mva.conj()) @ legs
    return factorised(admittance.tocsc(), "admittance matrix").solve(network.source_current)
