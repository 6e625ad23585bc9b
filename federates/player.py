"""The player: publishes each step's true load, sun and prices, and the controller's forecast of them."""

import time

from cosim.supervision.job import Job
from federates.process.supervisor_link import SupervisorLink
from federates.transport.link import ACTUAL, FORECAST, joined

# The player needs no input, so only the grid's word keeps it from queueing the whole run in the others' memory.
ACKNOWLEDGE_EVERY = 32
LEAD_STEPS = 2 * ACKNOWLEDGE_EVERY


def run(job: Job, supervisor: SupervisorLink) -> None:
    case, acknowledged = job.case, job.first_step
    with joined("player", job, supervisor, publishes=[ACTUAL, FORECAST], reads=[]) as link:
        for step in link.steps():
            began = time.perf_counter()
            actual = case.inputs.at(step)
            link.publish_inputs(FORECAST, case.forecast(actual))
            link.publish_inputs(ACTUAL, actual, player_ms=1000 * (time.perf_counter() - began))
            while step - acknowledged >= LEAD_STEPS:
                supervisor.mark("waiting", step)
                acknowledged = int(link.hear(0.02) or acknowledged)
