"""Volt-var and volt-watt for lab devices, which learn each voltage a step late.

A simulated inverter settles within the step. Taken straight from the last voltage, a device's Q would swing ever wider
once the loop gain, the feeder's sensitivity times the curve's slope, passes 1. So each step goes only part of the way.
"""

import numpy as np

from cosim.simulation.case import Case
from cosim.simulation.failures import BadInput
from eem.devices.curves import VoltVarCurves
from eem.types import Floats
from feeders.opendss.engine import one_at_a_time
from feeders.reader.master import open_feeder
from feeders.simulator import FeederSimulator

_PROBE = 0.05  # of an inverter's kVA: far above the power flow's rounding, and still linear


class SampledCurves:
    """Arrays have one value for each lab device."""

    def __init__(self, case: Case) -> None:
        settings, self._chosen = case.scenario.controller.curves, case.device_inverters
        self._curves = VoltVarCurves(case.fleet(), settings.volt_var, settings.volt_watt)
        self._on_device = np.array([device.curves == "device" for device in case.scenario.hil.devices])
        # 1 / (1 + gain) would land at once. The factor of 2 keeps it calm with a device that answers two steps late.
        self.share = 1 / (1 + 2 * self._loop_gain(case))
        self._v_pu = np.ones(len(self._chosen))
        self.setpoints = self._at(self._v_pu)  # the ceilings, and Q

    def step(self, v_pu: Floats, unavailable: Floats) -> Floats:
        """Move ``setpoints`` on. Gives the grid simulators' voltages, smoothed where a device has the curves."""
        known_pu = np.where(np.isfinite(v_pu), v_pu, self._v_pu)
        self._v_pu = self._v_pu + self.share * (known_pu - self._v_pu)
        moved = self.setpoints + np.isfinite(v_pu) * self.share * (self._at(known_pu) - self.setpoints)
        moved[1, unavailable > 0] = 0  # what a tripped device does not give must not build up
        self.setpoints = np.where(self._on_device, self._at(self._v_pu), moved)
        return np.where(self._on_device, self._v_pu, v_pu)

    def _at(self, v_pu: Floats) -> Floats:
        terminal_pu = np.ones(len(self._curves.fleet.names))
        terminal_pu[self._chosen] = v_pu
        return np.array(self._curves.setpoints(terminal_pu))[:, self._chosen]

    @one_at_a_time
    def _loop_gain(self, case: Case) -> Floats:
        """At each device, from all the devices together on the steepest parts of their curves."""
        curves, feeder = self._curves, case.scenario.feeder
        corners = np.unique([v_pu for v_pu, _ in (*curves.volt_var, *(curves.volt_watt or ()))])
        values = np.array([self._at(np.full(len(self._chosen), v_pu)) for v_pu in corners])
        slopes = np.abs(np.diff(values, axis=0) / np.diff(corners)[:, None, None]).max(axis=0, initial=0)

        simulator = FeederSimulator(open_feeder(feeder.model, feeder.commands).dss, case.layout)
        simulator.set_loads(case.inputs.at(0).load_kw)
        idle, gain = np.zeros((2, len(curves.fleet.names))), np.zeros(len(self._chosen))
        idle_pu = simulator.solve(*idle).inverter_v_pu[self._chosen]
        for quantity, device in np.argwhere(slopes):
            powers, inverter = idle.copy(), self._chosen[device]
            powers[quantity, inverter] = probe = _PROBE * curves.fleet.kva[inverter]
            moved_pu = simulator.solve(powers[0], powers[1]).inverter_v_pu[self._chosen] - idle_pu
            gain += np.abs(moved_pu) / probe * slopes[quantity, device]
        if not np.isfinite(gain).all():
            raise BadInput("cannot tune volt_var for the lab devices, as the feeder does not solve without its PV")
        return gain
