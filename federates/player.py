"""The player: publishes each step's true load, sun and prices, and the controller's forecast of them."""

import time

import numpy as np

from cosim.supervision.job import Job
from eem.types import StepInputs
from federates.process.supervisor_link import SupervisorLink
from federates.transport.link import ACTUAL, FORECAST, joined

# The player needs no input, so only the grid's word keeps it from queueing the whole run in the others' memory.
ACKNOWLEDGE_EVERY = 32
LEAD_STEPS = 2 * ACKNOWLEDGE_EVERY


def run(job: Job, supervisor: SupervisorLink) -> None:
    case, acknowledged, before = job.case, job.steps.start, None
    with joined("player", job, supervisor, publishes=[ACTUAL, FORECAST], reads=[]) as link:
        for step in link.steps():
            began = time.perf_counter()
            driven = link.guest_values.read(max(step, 0))
            actual = case.coupling.apply(case.inputs.at(step), driven)
            link.publish_inputs(FORECAST, case.forecast(actual, before if step > case.start else actual))
            before = actual
            if case.scenario.meters != "all":  # any federate can read any topic, so the grid looks the loads up itself
                actual = StepInputs(step, np.zeros(0), actual.available_kw, actual.grid_price, actual.feed_in_price)
            note = {"notes": link.guest_values.notes()} if step == case.steps - 1 else None
            link.publish_inputs(ACTUAL, actual, note, driven=driven, player_ms=1000 * (time.perf_counter() - began))
            while step - acknowledged >= LEAD_STEPS:
                supervisor.mark("waiting", step)
                acknowledged = int(link.hear(0.02) or acknowledged)
