"""The voltages that a feeder's regulators hold by themselves."""

import numpy as np

from feeders.layout import GROUND, Layout, Voltage
from feeders.opendss.engine import library
from feeders.opendss.properties import each_enabled
from feeders.topology.circuit import Circuit
from feeders.topology.elements import as_complex, node_order


def has_switching_controls(circuit: Circuit) -> bool:
    return any(True for kind in ("RegControl", "CapControl") for _ in each_enabled(circuit.dss, kind))


def regulated_voltages(circuit: Circuit, layout: Layout) -> tuple[list[tuple[str, Voltage]], dict[Voltage, float]]:
    """Each regulator with each monitored voltage at its output, and every monitored voltage in pu, with no inverters.

    It leaves the taps where they have moved. Both are empty where the controls find no rest.
    """
    dss = circuit.dss
    try:
        dss.Text.Command("set controlmode=static")
        dss.Solution.SolveSnap()
    except library().DSSException:
        return [], {}
    if not dss.Solution.Converged():
        return [], {}
    names = node_order(dss)
    volts = dict(zip(names, as_complex(dss.Circuit.YNodeVArray()), strict=True)) | {GROUND: 0j}
    elements = {element.name.partition(".")[2]: element for element in circuit.elements if element.kind != "line"}
    found = []
    for regulator in (each for each in layout.regulators if each.transformer in elements):
        element = elements[regulator.transformer]
        own = {names[node] for node in element.nodes[element.terminal == regulator.winding - 1] if node >= 0}
        found += [(regulator.transformer, voltage) for voltage in layout.voltages if voltage.nodes[0] in own]
    return found, {v: float(np.abs(volts[v.nodes[0]] - volts[v.nodes[1]])) / v.base_v for v in layout.voltages}
