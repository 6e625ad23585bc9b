"""The controller's own model of the feeder, which may be wrong, and which holds no load that its meters cannot see."""

from dataclasses import replace

import numpy as np

from cosim.scenario.schema import Scenario
from cosim.simulation.case import Stream, random_stream
from cosim.simulation.method import controls_are_automatic
from eem.policies.registry import POLICIES, policy_spec
from feeders.errors import FeederError
from feeders.export.network import LoadingLimits, network_arrays
from feeders.export.radial import reduce_to_single_phase
from feeders.layout import Layout
from feeders.names import listing
from feeders.reader.master import Feeder, open_feeder
from feeders.topology.circuit import Circuit
from feeders.topology.storage import set_storage_aside

_KEY = "controller.feeder_commands"
_LEAST_IMPEDANCE = 0.1  # of the true one, so that the tail of a wide error leaves no line at or below zero


def model_arrays_of(scenario: Scenario, circuit: Circuit, layout: Layout) -> dict[str, np.ndarray]:
    """``circuit`` is the true one, solved at the first step's load. Raises FeederError."""
    limits, line_amps = scenario.limits, scenario.limits.line_amps
    percents = limits.line_loading_percent, limits.transformer_loading_percent, limits.unbalance_percent
    is_users = scenario.controller.policy not in POLICIES
    if not (is_users or policy_spec(scenario.controller.policy).needs_model):
        return {}
    if scenario.has_wrong_model or scenario.meters != "all":
        taken = {"takes_over_pv": circuit.takes_over_pv, "takes_over_storage": circuit.takes_over_storage}
        load_kw, circuit = circuit.load_kw, Circuit(_believed(scenario), **taken)
        true, layout = layout, _same_equipment(circuit, layout)
        followed = ["converters", "shaped_sources", "switches"] + ["reactive_loads"] * (scenario.meters == "all")
        layout = replace(layout, **{name: getattr(true, name) for name in followed})
        # Unmetered loads start from their ratings, lowered as far as a weak feeder needs to have a solution.
        _solve_near(circuit, load_kw if scenario.meters == "all" else np.array([load.kw for load in layout.loads]))
    if is_users or scenario.controller.model == "unbalanced":
        return network_arrays(
            circuit, layout, LoadingLimits(line_amps, *percents), automatic=controls_are_automatic(scenario)
        )
    # The circuit's own engine has had its loads changed by now, and the reduction reads the loads' ratings.
    dss = _believed(scenario).dss
    if circuit.takes_over_pv:
        dss.Text.Command("batchedit pvsystem..* enabled=no")
    if circuit.takes_over_storage:
        set_storage_aside(dss)
    monitored, loads = [voltage.name for voltage in layout.voltages], [load.name for load in layout.loads]
    buses = [unit.bus for unit in layout.inverters]
    return reduce_to_single_phase(dss, buses, monitored, loads, line_amps, layout.element_columns)


def _believed(scenario: Scenario) -> Feeder:
    controller, shared = scenario.controller, scenario.feeder.commands
    try:
        feeder = open_feeder(scenario.feeder.model, (*shared, *controller.feeder_commands))
    except FeederError as error:
        place = error.key.partition("[")[2].rstrip("]")
        raise FeederError(str(error), f"{_KEY}[{int(place) - len(shared)}]" if place else _KEY) from None
    if controller.impedance_error:
        random = random_stream(scenario.seed, Stream.IMPEDANCE, 0)
        for line in feeder.dss.Lines:
            line.Length(line.Length() * max(random.normal(1, controller.impedance_error), _LEAST_IMPEDANCE))
    return feeder


def _same_equipment(circuit: Circuit, true: Layout) -> Layout:
    """The layout of the controller's circuit, whose measurements and commands must be the plant's."""
    believed = replace(circuit.layout(true.inverters, true.voltages), meters=true.meters)

    def names(layout: Layout) -> list[str]:
        regulators = [f"transformer.{unit.transformer}" for unit in layout.regulators]
        return [
            *(f"load.{load.name}" for load in layout.loads),
            *regulators,
            *(f"capacitor.{n}" for n in layout.capacitor_steps),
        ]

    needed = (*true.voltages, *true.meters, *(leg for unit in true.inverters for leg in unit.legs))
    energised = {voltage.bus for bus in circuit.buses.values() for voltage in bus.voltages()}
    if lost := sorted({voltage.bus for voltage in needed} - energised):
        raise FeederError(f"they cut bus {listing(lost)} off in the controller's model", _KEY)
    if names(believed) != names(true):
        differing = listing(sorted(set(names(believed)) ^ set(names(true))))
        rule = "the controller's model must have the plant's loads, regulators and capacitors"
        raise FeederError(f"{rule}, but differs in {differing}; change their values instead, as with kvar=0.001", _KEY)
    return believed


def _solve_near(circuit: Circuit, load_kw: np.ndarray) -> None:
    for share in (1.0, 0.5, 0.25):
        try:
            return circuit.solve_at(share * load_kw)
        except FeederError:
            continue
    raise FeederError("the controller's model has no power flow, even at a quarter of its load", "controller")
