"""The loads beside which a plant could be connected."""

from contextlib import suppress

from feeders.errors import FeederError
from feeders.layout import Load
from feeders.topology.circuit import Circuit
from feeders.topology.pv_systems import connection_of


def customers(circuit: Circuit) -> list[tuple[Load, str]]:
    """Each load that has a rating and a supply, with its bus and phases as a scenario would write them."""
    connections = [connection_of(circuit.dss.CktElement) for _ in circuit.dss.Loads]
    found = []
    for load, connection in zip(circuit.loads, connections, strict=True):
        with suppress(FeederError):
            if load.kw > 0 and circuit.connect(connection):
                found.append((load, connection))
    return found
