"""The powers and stored energy of the generators, PV, storage and machines that the scenario does not control."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from feeders.layout import GROUND, Converter, Layout
from feeders.opendss.properties import each_enabled, number, text
from feeders.opendss.source import to_neutral
from feeders.timeseries.shapes import ShapeTable, assigned_shapes, load_shape
from feeders.topology.buses import Bus
from feeders.topology.elements import active_nodes, as_complex, node_order

Floats = NDArray[np.float64]

_KINDS = ("Generator", "PVSystem", "Storage", "IndMach012")


def read_converters(dss: Any, buses: Mapping[str, Bus], energised: np.ndarray) -> tuple[Converter, ...]:
    """Each conductor's power is taken against the last, which gives the terminal currents of any connection exactly."""
    names, found = [*node_order(dss), GROUND], []
    for kind in _KINDS:
        for name in each_enabled(dss, kind):
            if kind in ("PVSystem", "Storage") and text(dss, "controlmode") == "gfm":
                continue  # it is a voltage source
            nodes = active_nodes(dss).tolist()
            joined = [(place, names[node]) for place, node in enumerate(nodes) if node < 0 or energised[node]]
            if len(joined) < 2:
                continue
            conductors, ends = zip(*joined, strict=True)
            bus = dss.CktElement.BusNames()[0].partition(".")[0].lower()
            found.append(Converter(f"{kind.lower()}.{name}", bus, conductors, ends, buses[bus].base_v))
    return tuple(found)


class SourceShapes:
    """What multiplies the set voltage or current of each source that is on a shape. It holds no engine."""

    def __init__(self, dss: Any, layout: Layout) -> None:
        assigned = assigned_shapes(dss) if layout.shaped_sources else {}
        shapes = [load_shape(dss, assigned[name][layout.schedule.shapes]) for name in layout.shaped_sources]
        self._table, self._per_value = ShapeTable(shapes, layout.schedule), np.ones(len(shapes))
        for place, (name, shape) in enumerate(zip(layout.shaped_sources, shapes, strict=True)):
            dss.Circuit.SetActiveElement(name)
            if name.startswith("vsource."):  # its shape stands in for its pu, or is in kV to neutral
                base_kv = to_neutral(number(dss, "basekv"), int(number(dss, "phases")))
                stated = number(dss, "pu") * (base_kv if shape.actual else 1)
            else:
                stated = number(dss, "amps") if shape.actual else 1
            self._per_value[place] = 1 / stated if stated else 0

    def at(self, step: int) -> Floats:
        return self._table.at(max(step, 0)).real * self._per_value


def converter_powers(dss: Any, layout: Layout) -> list[float]:
    """In the order of their columns. Positive is injected."""
    values: list[float] = []
    for converter in layout.converters:
        dss.Circuit.SetActiveElement(converter.name)
        chosen = list(converter.conductors)
        volts, amps = as_complex(dss.CktElement.Voltages())[chosen], as_complex(dss.CktElement.Currents())[chosen]
        kva = (volts[-1] - volts[:-1]) * amps[:-1].conj() / 1000
        values += (np.append(kva.sum(), kva) if len(kva) > 1 else kva).view(np.float64).tolist()
    return values


def stored_kwh(dss: Any, layout: Layout) -> list[float]:
    values = []
    for name in layout.storage:
        dss.Circuit.SetActiveElement(name)
        values.append(number(dss, "kwhstored"))
    return values
