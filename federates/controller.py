"""The controller federate: forecasts and last step's measurements in, setpoints out."""

import time

from eem.policies.base import Forecast
from federates.checkpoint import Checkpoints
from federates.control_loop import ControlLoop
from federates.job import Job
from federates.lifeline import Lifeline
from federates.link import FORECAST, MEASUREMENTS, SETPOINTS, joined


def run(job: Job, lifeline: Lifeline) -> None:
    with joined("controller", job, lifeline, publishes=[SETPOINTS], reads=[FORECAST, MEASUREMENTS]) as link:
        for step in link.steps():
            began = time.perf_counter()
            measured = link.read(MEASUREMENTS, step - 1).fields
            if step == job.first_step:
                loop = ControlLoop(job.case, measured)
                checkpoints = Checkpoints(job.folder, loop)
                if step:
                    checkpoints.catch_up(job.case, step, lambda replayed: lifeline.mark("working", replayed))
            # Before the step, when the journal is known to hold all that this state has seen.
            checkpoints.save_if_due(step)
            told = link.read(FORECAST, step).fields
            prices = told["grid_price"].item(), told["feed_in_price"].item()
            forecast = Forecast(step, told["load_kw"].copy(), told["available_kw"].copy(), *prices)
            setpoints = loop.step(forecast, measured if step else None)
            link.publish(SETPOINTS, step, setpoints | {"controller_ms": 1000 * (time.perf_counter() - began)})
