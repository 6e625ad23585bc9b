"""The grid federate: solves each step, records it, and publishes the measurements."""

import json
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from eem.policies.base import Forecast
from eem.problem import Status
from federates.case import Case
from federates.errors import BadInput, Failure
from federates.frames import Frame, FrameError
from federates.grid_loop import GridLoop
from federates.job import Job
from federates.journal import JOURNAL, Fields, JournalReader, JournalWriter
from federates.lifeline import Lifeline
from federates.link import ACTUAL, DELIVERED, MEASUREMENTS, SETPOINTS, Link, joined
from federates.pacing import Pacer
from federates.player import ACKNOWLEDGE_EVERY
from federates.record import journal_fields
from feeders.engine import vocabulary

_MEASURED = ("v_pu", "inverter_v_pu", "p_kw", "q_kvar", "available_kw", "load_kw", "taps", "capacitors")
_LIMITS = ("s_max_kva", "p_max_kw", "q_min_kvar", "q_max_kvar")
_REPLAY_TOLERANCE_PU = 1e-6

vocabulary()  # starts OpenDSS while the supervisor is still preparing the job


def run(job: Job, lifeline: Lifeline) -> None:
    case, fields = job.case, journal_fields(job.case)
    loop = GridLoop(case)
    last = _catch_up(job, loop, fields, lifeline)
    commands_topic = DELIVERED if case.device_inverters else SETPOINTS
    pacer = Pacer(None if case.device_inverters else case.wall_step_s, lifeline)
    try:
        journal = JournalWriter(job.folder / JOURNAL)
        with joined("grid", job, lifeline, publishes=[MEASUREMENTS], reads=[ACTUAL, commands_topic]) as link:
            _shake_hands(link, job, last)
            finished = time.perf_counter()
            for step in link.steps():
                timing = pacer.wait(step)
                began = time.perf_counter()
                told = link.read(ACTUAL, step).fields
                commands = _checked(link.read(commands_topic, step), fields)
                prices = told["grid_price"].item(), told["feed_in_price"].item()
                result = loop.step(Forecast(step, told["load_kw"], told["available_kw"], *prices), commands)
                previous, finished = finished, time.perf_counter()
                timing |= {"grid_ms": 1000 * (finished - began), "step_ms": 1000 * (finished - previous)}
                journal.append({"solver_status": Status.UNOPTIMISED} | commands | told | result | timing)
                link.publish(MEASUREMENTS, step, {name: result[name] for name in _MEASURED})
                if step % ACKNOWLEDGE_EVERY == 0:
                    link.tell("player", str(step))
            journal.close()
    except OSError as error:
        raise Failure(f"could not write to {job.folder}: {error.strerror}") from None


def _checked(frame: Frame, fields: Fields) -> dict[str, np.ndarray]:
    """An outside controller may leave out all but the setpoints, and add fields of its own."""
    for name in ("p_set_kw", "q_set_kvar"):
        frame.numbers(name, *fields[name][1])
    known = {name: values for name, values in frame.fields.items() if name in fields}
    for name, values in known.items():
        if values.shape != fields[name][1]:
            raise FrameError(f"step {frame.step}: {name} needs {fields[name][1][0]} values, but has {len(values)}")
    if "solver_status" in known and not 0 <= known["solver_status"].item() <= max(Status):
        raise FrameError(f"step {frame.step}: solver_status must be from 0 to {max(Status):d}")
    return known


def _shake_hands(link: Link, job: Job, last: Mapping[str, Any]) -> None:
    case, step = job.case, job.first_step - 1
    fleet = case.fleet()
    limits = {name: getattr(fleet, name).copy() for name in _LIMITS}
    link.advance(step)
    if case.device_inverters:
        devices = link.read(DELIVERED, step).note["devices"]
        (job.folder / "devices.json").write_text(json.dumps(devices, indent=1), encoding="utf-8")
        for inverter, device in zip(case.device_inverters, devices, strict=True):
            for name, values in limits.items():
                values[inverter] = min(values[inverter], device[name], key=abs)
    link.publish(MEASUREMENTS, step, {name: last[name] for name in _MEASURED} | limits, _names(case))


def _names(case: Case) -> dict[str, Any]:
    layout = case.layout
    groups = {"inverters": layout.inverters, "voltages": layout.voltages, "loads": layout.loads}
    return {"steps": case.steps} | {key: [item.name for item in items] for key, items in groups.items()}  # type: ignore[attr-defined]


def _catch_up(job: Job, loop: GridLoop, fields: Fields, lifeline: Lifeline) -> Mapping[str, Any]:
    """Solve the recorded steps again, which leaves OpenDSS exactly as it was. Gives the last of them."""
    last = {name: np.full(fields[name][1], np.nan) for name in _MEASURED}
    last |= {"taps": loop.plant.taps, "capacitors": loop.plant.capacitors}
    for step, last in enumerate(JournalReader(job.folder / JOURNAL).rows(0, job.first_step)):
        lifeline.mark("working", step)
        v_pu = loop.step(job.case.inputs.at(step), last)["v_pu"]
        if not np.allclose(v_pu, last["v_pu"], rtol=0, atol=_REPLAY_TOLERANCE_PU, equal_nan=True):
            raise BadInput(f"cannot resume, because step {step} no longer solves to its recorded voltages")
    return last
