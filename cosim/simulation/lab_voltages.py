"""The feeder's voltages at the lab devices, as the grid hands them to the bridge."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.scenario.hil import is_per_phase
from cosim.simulation.case import Case
from cosim.simulation.failures import BadInput
from eem.types import Floats


def lab_voltages(case: Case, values: Mapping[str, Any] | None) -> Floats:
    """A row for each device, in pu: its phases' mean, then phases A, B and C. ``values`` are a step's signals.

    The phases repeat the mean unless an instrument has a command for each. All is NaN before the first step.
    """
    if values is None:
        return np.full((len(case.device_inverters), 4), np.nan)
    table = np.repeat(values["inverter_v_pu"][case.device_inverters, None], 4, axis=1)
    for row, columns in phase_columns(case).items():
        table[row, 1:] = values["v_pu"][columns]
    return table


def phase_columns(case: Case) -> dict[int, list[int]]:
    """For each device whose phases are needed, where they are among the monitored voltages."""
    hil = case.scenario.hil
    wanted = {instrument.inverter for instrument in hil.instruments if is_per_phase(instrument.command)}
    columns = {}
    for row, device in enumerate(hil.devices):
        if device.inverter not in wanted:
            continue
        names = [voltage.name for voltage in case.layout.voltages]
        legs = sorted(leg.name for leg in case.layout.inverters[case.device_inverters[row]].legs)
        if len(legs) != 3 or not set(legs) <= set(names):
            raise BadInput(
                f"cannot give {device.inverter} a voltage for each phase: it must be a three-phase inverter, at a bus "
                "that limits.buses and limits.exclude leave monitored. Use {value} in its instrument's command"
            )
        columns[row] = [names.index(leg) for leg in legs]
    return columns
