"""The player: publishes each step's true load, sun and prices, and the controller's forecast of them."""

import time

import numpy as np

from cosim.simulation.case import Case
from cosim.supervision.job import Job
from eem.types import Floats, StepInputs
from federates.guests.values import GuestValues
from federates.process.supervisor_link import SupervisorLink
from federates.transport.link import ACTUAL, FORECAST, joined

# The player needs no input, so only the grid's word keeps it from queueing the whole run in the others' memory.
ACKNOWLEDGE_EVERY = 32
LEAD_STEPS = 2 * ACKNOWLEDGE_EVERY


def run(job: Job, supervisor: SupervisorLink) -> None:
    case, acknowledged, before = job.case, job.steps.start, None
    iterates = case.scenario.helics.iterate is not None
    with joined("player", job, supervisor, publishes=[ACTUAL, FORECAST], reads=[]) as link:
        for step in link.steps():
            began = time.perf_counter()
            driven = _driven(case, link.guest_values, step)
            actual = case.coupling.apply(case.inputs.at(step), driven)
            if iterates:  # the guests' values are then the last step's already
                before = case.coupling.apply(case.inputs.at(step - 1), driven)
            link.publish_inputs(FORECAST, case.forecast(actual, before if step > case.start else actual))
            before = actual
            if case.scenario.meters != "all":  # any federate can read any topic, so the grid looks the loads up itself
                actual = StepInputs(step, np.zeros(0), actual.available_kw, actual.grid_price, actual.feed_in_price)
            judges = None if iterates or step < case.steps - 1 else link.guest_values
            note = {"guests": judges.findings()} if judges else None
            link.publish_inputs(ACTUAL, actual, note, driven=driven, player_ms=1000 * (time.perf_counter() - began))
            while step - acknowledged >= LEAD_STEPS:
                supervisor.mark("waiting", step)
                acknowledged = int(link.hear(0.02) or acknowledged)


def _driven(case: Case, values: GuestValues | None, step: int) -> Floats:
    """Where the grid iterates, it takes a step's values itself. Those that are known here only serve the forecast."""
    if values is None:
        return np.zeros(0)
    if case.scenario.helics.iterate is None:
        return values.read(max(step, 0))
    values.receive(step)
    return values.latest(case.coupling.assumed(case.inputs.at(step)))
