"""How the voltages at the lab devices answer their powers, by power flows of the feeder."""

import numpy as np

from cosim.simulation.case import Case
from eem.types import Floats
from feeders.opendss.engine import one_at_a_time
from feeders.reader.master import open_feeder
from feeders.simulator import FeederSimulator

_PROBE = 0.05  # of an inverter's kVA: far above the power flow's rounding, and still linear


@one_at_a_time
def voltage_sensitivity(case: Case) -> Floats:
    """(2, n, n): at [c, j, i], the pu at device i for each kW (c = 0) or kvar (c = 1) of device j.

    It is taken at the first step's load with no PV, and is NaN if that does not solve.
    """
    feeder = case.scenario.feeder
    chosen = case.device_inverters
    simulator = FeederSimulator(open_feeder(feeder.model, feeder.commands).dss, case.layout)
    simulator.set_loads(case.inputs.at(0).load_kw)
    idle = np.zeros((2, len(case.layout.inverters)))
    idle_pu = simulator.solve(idle[0], idle[1]).inverter_v_pu[chosen]
    sensitivity = np.zeros((2, len(chosen), len(chosen)))
    for quantity, device in np.ndindex(2, len(chosen)):
        powers = idle.copy()
        powers[quantity, chosen[device]] = probe = _PROBE * case.layout.inverters[chosen[device]].kva
        sensitivity[quantity, device] = (simulator.solve(powers[0], powers[1]).inverter_v_pu[chosen] - idle_pu) / probe
    return sensitivity
