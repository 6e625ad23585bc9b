"""The bridge federate: sends setpoints to lab inverters, and hands the grid what they measurably gave."""

import logging
import time
from dataclasses import asdict, astuple

from federates.errors import BadInput, Failure
from federates.job import Job
from federates.lifeline import Lifeline
from federates.link import ACTUAL, DELIVERED, MEASUREMENTS, SETPOINTS, Link, joined
from federates.pacing import Pacer
from hil.bench import Bench, BenchError, BenchRefusal, PlantRating, StepCommand


def run(job: Job, lifeline: Lifeline) -> None:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    case = job.case
    inverters = [case.layout.inverters[number] for number in case.device_inverters]
    plants = {
        device["inverter"]: PlantRating(inverter.kw, inverter.kva, inverter.overload)
        for device, inverter in zip(case.settings["hil"]["devices"], inverters, strict=True)
    }
    bench = Bench(
        case.settings["hil"],
        plants,
        armed=job.armed,
        step_s=case.step_s,
        wall_step_s=case.wall_step_s,
        log_dir=job.folder,
    )
    lifeline.before_exit(lambda: lifeline.report("released", failures=bench.release()))
    try:
        devices = [asdict(info) for info in bench.start()]
        lifeline.report("devices", devices=devices, release_timeout_s=bench.release_timeout_s)
        # The grid hears the setpoints only through the bridge. With both links, HELICS spins while a device settles.
        with joined("bridge", job, lifeline, publishes=[DELIVERED], reads=[ACTUAL, SETPOINTS, MEASUREMENTS]) as link:
            link.advance(job.first_step - 1)
            link.publish(DELIVERED, job.first_step - 1, {}, {"devices": devices})
            _exchange_steps(link, bench, job, lifeline)
            bench.release()
    except BenchRefusal as error:
        raise BadInput(f"refused to start: {error}") from None
    except BenchError as error:
        raise Failure(f"stopped: {error}") from None


def _exchange_steps(link: Link, bench: Bench, job: Job, lifeline: Lifeline) -> None:
    case = job.case
    pacer, chosen, count = Pacer(case.wall_step_s, lifeline), case.device_inverters, len(case.layout.inverters)
    for step in link.steps():
        setpoints = link.read(SETPOINTS, step)
        command = StepCommand(
            step=step,
            p_set_kw=setpoints.numbers("p_set_kw", count)[chosen],
            q_set_kvar=setpoints.numbers("q_set_kvar", count)[chosen],
            available_kw=link.read(ACTUAL, step).numbers("available_kw", count)[chosen],
            v_pu=link.read(MEASUREMENTS, step - 1).fields["inverter_v_pu"][chosen],
        )
        timing = pacer.wait(step)
        began = time.perf_counter()
        if step == job.first_step:
            lifeline.report("writing")
        readings = [astuple(reading) for reading in bench.exchange(command)]
        timing["bridge_ms"] = 1000 * (time.perf_counter() - began)
        link.publish(DELIVERED, step, {**setpoints.fields, **timing, "devices": readings})
