"""The controller federate: forecasts and last step's measurements in, setpoints out."""

import sys
import time

from cosim.simulation.case import Case
from cosim.simulation.checkpoint import Checkpoints
from cosim.simulation.control_loop import ControlLoop
from cosim.simulation.user_class import import_for_good
from cosim.supervision.job import Job
from eem.types import StepInputs
from federates.process.supervisor_link import SupervisorLink
from federates.transport.link import FORECAST, MEASUREMENTS, SETPOINTS, command_fields, inputs_of, joined


def run(job: Job, supervisor: SupervisorLink) -> None:
    del sys.argv[1:]  # a user's code may parse them
    if ":" in job.case.policy.name:
        sys.path += job.import_path
        if not job.case.controller:
            import_for_good(job.case.policy.name, job.case.module_folders)
    with joined("controller", job, supervisor, publishes=[SETPOINTS], reads=[FORECAST, MEASUREMENTS]) as link:
        for step in link.steps():
            began = time.perf_counter()
            measured, forecast = link.read(MEASUREMENTS, step - 1).fields, inputs_of(link.read(FORECAST, step))
            if step == job.first_step:
                loop = ControlLoop(_modelled(job.case, forecast), measured)
                checkpoints = Checkpoints(job.folder, loop)
                checkpoints.catch_up(job.case, step, lambda replayed: supervisor.mark("working", replayed))
            # Before the step, when the journal is known to hold all that this state has seen.
            checkpoints.save_if_due(step)
            command, result = loop.step(forecast, job.case.metered(measured) if step else None)
            fields = command_fields(command) | result.as_fields()
            link.publish(SETPOINTS, step, fields | {"controller_ms": 1000 * (time.perf_counter() - began)})


def _modelled(case: Case, first: StepInputs) -> Case:
    if first.source_pu is None or not case.model_arrays:
        return case
    from cosim.simulation.driven_source import modelled_at_source  # noqa: PLC0415 (it starts OpenDSS)

    return modelled_at_source(case, first.source_pu)
