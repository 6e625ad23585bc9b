"""The controller federate: forecasts and last step's measurements in, setpoints out."""

import sys
import time
from collections.abc import Mapping
from functools import partial

from cosim.simulation.case import Case
from cosim.simulation.checkpoint import Checkpoints
from cosim.simulation.control_loop import ControlLoop
from cosim.simulation.deadline import TimedControl
from cosim.simulation.policy_thread import PolicyThread
from cosim.simulation.user_class import import_for_good
from cosim.supervision.job import Job
from eem.types import Floats, StepInputs
from federates.process.supervisor_link import SupervisorLink, in_background
from federates.transport.link import FORECAST, MEASUREMENTS, SETPOINTS, command_fields, inputs_of, joined


def run(job: Job, supervisor: SupervisorLink) -> None:
    del sys.argv[1:]  # a user's code may parse them
    if ":" in job.case.policy.name:
        sys.path += job.import_path
        if not job.case.controller:
            import_for_good(job.case.policy.name, job.case.module_folders)
    if not job.case.scenario.has_deadline:
        _run_steps(job, supervisor, None)
        return
    thread = PolicyThread()
    supervisor.other_work = lambda: thread.work
    in_background(supervisor.conclude, partial(_run_steps, job, supervisor, thread))
    thread.serve()  # until the supervisor ends the process


def _run_steps(job: Job, supervisor: SupervisorLink, thread: PolicyThread | None) -> None:
    with joined("controller", job, supervisor, publishes=[SETPOINTS], reads=[FORECAST, MEASUREMENTS]) as link:
        for step in link.steps():
            began = time.perf_counter()
            measured, forecast = link.read(MEASUREMENTS, step - 1).fields, inputs_of(link.read(FORECAST, step))
            if step == job.steps.start:
                build = partial(_built, job, supervisor, forecast, measured)
                loop, checkpoints = thread.submit(build).result() if thread else build()
                timed = thread and TimedControl(loop, thread, job.case.scenario.wall_step_s or 0.0)
            if not thread or thread.is_idle:
                # Before the step, when the journal is known to hold all that this state has seen.
                checkpoints.save_if_due(step)
            true = job.case.metered(measured) if step > job.case.start else None
            if timed:
                slack_s = measured["slack_s"].item() if step > job.steps.start else 0.0
                command, result = timed.step(forecast, true, slack_s)
            else:
                command, result = loop.step(forecast, true)
            fields = command_fields(command) | result.as_fields()
            link.publish(SETPOINTS, step, fields | {"controller_ms": 1000 * (time.perf_counter() - began)})


def _built(
    job: Job, supervisor: SupervisorLink, first: StepInputs, limits: Mapping[str, Floats]
) -> tuple[ControlLoop, Checkpoints]:
    loop = ControlLoop(_modelled(job.case, first), limits)
    checkpoints = Checkpoints(job.folder, loop)
    checkpoints.catch_up(job.case, job.first_step, lambda replayed: supervisor.mark("working", replayed))
    return loop, checkpoints


def _modelled(case: Case, first: StepInputs) -> Case:
    if first.source_pu is None or not case.model_arrays:
        return case
    from cosim.simulation.driven_source import modelled_at_source  # noqa: PLC0415 (it starts OpenDSS)

    return modelled_at_source(case, first.source_pu)
