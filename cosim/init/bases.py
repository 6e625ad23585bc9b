"""Open a model whose voltage bases may be missing or wrong."""

from contextlib import suppress

import numpy as np

from feeders.errors import FeederError
from feeders.reader.master import open_feeder
from feeders.reader.voltage_bases import VoltageBases
from feeders.topology.circuit import Circuit

_ANY_BASE = ("Set VoltageBases=[1]",)
_FAR_PU = 0.08  # from 1 pu with no load; a base for the next standard level is further off than this
_BETTER_PU = 0.05


class _RatedBases(VoltageBases):
    def commands(self) -> tuple[str, ...]:
        return f"Set VoltageBases=[{self._rated_kv()}]", "CalcVoltageBases"


def open_with_bases(model: str) -> tuple[Circuit, tuple[str, ...]]:
    """The circuit, and the commands that gave it bases from its equipment's ratings, if its own do not suit it."""
    try:
        feeder = open_feeder(model)
    except FeederError as error:
        try:
            commands = _RatedBases(open_feeder(model, _ANY_BASE).dss).commands()
        except FeederError:
            raise error from None
        return Circuit(open_feeder(model, commands), takes_over_pv=True), commands
    circuit = Circuit(feeder, takes_over_pv=True)
    as_given_pu = _offsets_pu(circuit)
    if as_given_pu.max(initial=0) > _FAR_PU:
        with suppress(FeederError):
            commands = _RatedBases(circuit.dss).commands()
            rated = Circuit(open_feeder(model, commands), takes_over_pv=True)
            gain_pu = as_given_pu - _offsets_pu(rated)
            if gain_pu.max() > _BETTER_PU > -gain_pu.min():
                return rated, commands
    return circuit, ()


def _offsets_pu(circuit: Circuit) -> np.ndarray:
    """For each bus, how far its highest voltage is from 1 pu with no load."""
    buses = circuit.buses.values()
    return np.array([abs(max(map(bus.no_load_pu, bus.voltages()), default=1) - 1) for bus in buses])
