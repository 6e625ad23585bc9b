"""The first release read a model as a snapshot, with every load on the profile. A run that it began ends that way."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.profiles.build import build_profile
from cosim.simulation.case import Case
from cosim.simulation.controller_model import model_arrays_of
from feeders.layout import Inverter, Load, Voltage
from feeders.opendss.engine import one_at_a_time
from feeders.reader.master import open_feeder
from feeders.topology.circuit import Circuit


@one_at_a_time
def as_recorded(case: Case, recorded: Mapping[str, Any]) -> Case:
    """``recorded`` is the run's layout.json. One of a later release leaves the case as it is."""
    if "schedule" in recorded:
        return case
    scenario = case.scenario
    circuit = Circuit(
        open_feeder(scenario.feeder.model, scenario.feeder.commands), takes_over_pv=case.layout.takes_over_pv
    )
    inverters = [Inverter(**unit | {"legs": _voltages(unit["legs"])}) for unit in recorded["inverters"]]
    loads = tuple(Load(**load) for load in recorded["loads"])
    layout = replace(
        circuit.layout(inverters, _voltages(recorded["voltages"])), loads=loads, converters=(), switches=()
    )
    inputs = replace(
        case.inputs,
        load=build_profile(scenario, "profiles.load", [load.name for load in loads]),
        pv=build_profile(scenario, "profiles.pv", [unit.name for unit in inverters]),
        rated_load_kw=np.array([load.kw for load in loads], dtype=np.float64),
        load_kvar=None,
    )
    circuit.solve_at(inputs.at(0).load_kw)
    arrays = model_arrays_of(scenario, circuit, layout)
    return replace(case, layout=layout, inputs=inputs, model_arrays=arrays, element_forecast=None)


def _voltages(recorded: list[dict[str, Any]]) -> tuple[Voltage, ...]:
    return tuple(Voltage(item["name"], tuple(item["nodes"]), item["base_v"]) for item in recorded)
