"""The controller's forecast of what it does not control: other generators and storage, the source, and load kvar.

It is the last measurement. A forecast other than persistence adds the change that the model's own schedule foretells.
With no meter on them, the model's own generators and storage are taken to keep to that schedule.
"""

from dataclasses import dataclass, replace

import numpy as np

from cosim.profiles.profile import Profile
from cosim.scenario.schema import Scenario
from eem.types import Floats, Measurement
from feeders.layout import Layout
from feeders.opendss.properties import each_enabled, enable
from feeders.reader.master import open_feeder
from feeders.simulator import FeederSimulator
from feeders.timeseries.recorder import SourceShapes
from feeders.timeseries.switches import SWITCH_CONTROLS
from feeders.topology.circuit import Circuit, holds_voltage

_MOST_NODE_STEPS = 1e7  # of the run that finds the schedule: about ten seconds
_UNSCHEDULED = ("InvControl", "ExpControl", *SWITCH_CONTROLS)  # they answer to what the controller does
_STEP_AS_NODES = 300  # what a step costs, whatever the feeder's size


@dataclass(frozen=True)
class ElementForecast:
    scheduled: Floats  # the converters' columns in each step; one row if they are not foreseen
    sources: SourceShapes
    load_kvar: Profile | None
    columns: tuple[slice, slice]  # of the sources and of the loads
    size: int
    foresees: bool

    def at(self, step: int, last: Measurement | None) -> Floats:
        """As the layout's element columns. NaN is what has no forecast, such as a switch."""
        expected = self._expected(step)
        if last is None:
            return expected
        measured = last.elements + (expected - self._expected(step - 1) if self.foresees else 0)
        return np.where(np.isnan(last.elements), expected, measured)

    def _expected(self, step: int) -> Floats:
        step = max(step, 0)  # a warm-up has the inputs of step 0
        values, row = np.full(self.size, np.nan), self.scheduled[min(step, len(self.scheduled) - 1)]
        values[: len(row)], values[self.columns[0]] = row, self.sources.at(step)
        if self.load_kvar:
            values[self.columns[1]] = (kvar := self.load_kvar.at(step))[np.isfinite(kvar)]
        return values


def element_forecast(
    scenario: Scenario, circuit: Circuit, layout: Layout, load: Profile, sun: Profile, load_kvar: Profile | None
) -> ElementForecast | None:
    """None where there is nothing to follow. Adds to the circuit's notes."""
    if not (layout.converters or layout.shaped_sources or layout.reactive_loads):
        return None
    metered, steps = scenario.meters == "all", scenario.time.steps
    foresees = scenario.controller.forecast != "persistence" or not metered
    if not metered:
        circuit.notes.append(
            "With these meters, the controller takes the model's own generators to keep their schedule."
        )
        load_kvar = None
    affordable = steps * (len(circuit.energised) + _STEP_AS_NODES) <= _MOST_NODE_STEPS
    scheduled = np.zeros((1, 0))
    if layout.converters:
        dss = open_feeder(scenario.feeder.model, scenario.feeder.commands).dss
        enable(dss, [f"{kind}.{name}" for kind in _UNSCHEDULED for name in each_enabled(dss, kind)], False)
        simulator = FeederSimulator(dss, replace(layout, switches=()))
        if simulator.follows_time and foresees and not affordable:
            circuit.notes.append(
                "In a run this long, the controller foresees no change in the model's own generators and storage: it "
                f"goes by their {'last measured' if metered else 'first'} powers."
            )
        count = steps if simulator.follows_time and foresees and affordable else 1
        scheduled = _uncontrolled(simulator, layout, range(count), load if metered else None, sun, load_kvar)
    first_source = scheduled.shape[1] + len(layout.storage)
    size = len(layout.element_columns)
    columns = (
        slice(first_source, first_source + len(layout.shaped_sources)),
        slice(size - len(layout.reactive_loads), size),
    )
    return ElementForecast(scheduled, SourceShapes(circuit.dss, layout), load_kvar, columns, size, foresees)


def _uncontrolled(
    simulator: FeederSimulator,
    layout: Layout,
    steps: range,
    load: Profile | None,
    sun: Profile,
    load_kvar: Profile | None,
) -> Floats:
    """The converters' powers beside inverters that give all their sun. What answers to voltage is not foretold.

    Without a ``load``, which the controller may not know, each draws half its rating.
    """
    load_kw = np.array([item.kw for item in layout.loads])
    kw, kva = np.array([(unit.kw, unit.kva) for unit in layout.inverters]).T
    rows = np.zeros((len(steps), sum(len(converter.columns) for converter in layout.converters)))
    for step in steps:
        acts = simulator.begin_step(step, False)
        simulator.set_loads((load.at(step) if load else 0.5) * load_kw, load_kvar.at(step) if load_kvar else None)
        simulator.solve(np.minimum(sun.at(step) * kw, kva), 0 * kw, move_controls=acts)
        powers = simulator.end_step()[: rows.shape[1]]
        rows[step] = powers if np.isfinite(powers.sum()) else rows[step - 1]
    columns = layout.element_columns[: rows.shape[1]]
    holding = tuple(f"generator.{name}.kvar" for name in holds_voltage(simulator.dss))
    held = np.array([column.startswith(holding) for column in columns], dtype=bool)
    return np.where(held, rows[0], rows)
