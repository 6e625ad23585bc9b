"""The grid federate: solves each step, records it, and publishes the measurements."""

import json
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from eem.policies.base import Forecast
from eem.problem import Status
from federates.case import Case
from federates.errors import BadInput, Failure
from federates.frames import Frame, FrameError
from federates.grid_loop import GridLoop
from federates.job import Job
from federates.journal import DEVICES, JOURNAL, Fields, JournalReader, JournalWriter
from federates.lifeline import Lifeline
from federates.link import ACTUAL, DELIVERED, MEASUREMENTS, SETPOINTS, Link, joined
from federates.pacing import Pacer
from federates.player import ACKNOWLEDGE_EVERY
from federates.record import journal_fields
from feeders.engine import vocabulary
from hil.traffic import TRAFFIC_LOG

_MEASURED = ("v_pu", "inverter_v_pu", "p_kw", "q_kvar", "available_kw", "load_kw", "taps", "capacitors")
_LIMITS = ("s_max_kva", "p_max_kw", "q_min_kvar", "q_max_kvar")
_FROM_CONTROLLER = {
    *("p_set_kw", "q_set_kvar", "p_sent_kw", "q_sent_kvar", "solver_status", "v2_dual", "s2_dual", "controller_ms"),
    *("predicted_v_pu", "predicted_substation_kw", "predicted_losses_kw", "predicted_cost", "relaxation_gap"),
}
_FROM_BRIDGE = {"devices", "bridge_ms", "pacing_error_ms", "overrun"}
_REPLAY_TOLERANCE_PU = 1e-6

vocabulary()  # starts OpenDSS while the supervisor is still preparing the job


def run(job: Job, lifeline: Lifeline) -> None:
    case, fields = job.case, journal_fields(job.case)
    loop = GridLoop(case)
    last = _catch_up(job, loop, fields, lifeline)
    bridged = bool(case.device_inverters)
    commands_topic = DELIVERED if bridged else SETPOINTS
    accepted = {name: fields[name] for name in (_FROM_CONTROLLER | _FROM_BRIDGE if bridged else _FROM_CONTROLLER)}
    pacer = Pacer(None if bridged else case.wall_step_s, lifeline)
    try:
        journal = JournalWriter(job.folder / JOURNAL)
        with joined("grid", job, lifeline, publishes=[MEASUREMENTS], reads=[ACTUAL, commands_topic]) as link:
            _shake_hands(link, job, last, lifeline)
            finished = time.perf_counter()
            for step in link.steps():
                timing = pacer.wait(step)
                began = time.perf_counter()
                told = link.read(ACTUAL, step).fields
                frame = link.read(commands_topic, step)
                commands = _checked(frame, accepted)
                prices = told["grid_price"].item(), told["feed_in_price"].item()
                result = loop.step(Forecast(step, told["load_kw"], told["available_kw"], *prices), commands)
                previous, finished = finished, time.perf_counter()
                timing |= {"grid_ms": 1000 * (finished - began), "step_ms": 1000 * (finished - previous)}
                journal.append(commands | told | result | timing)
                if bridged:
                    _keep_traffic(frame, job.folder)
                if job.drives_grid_simulator:
                    _tell_voltages(link, job, step, result)
                link.publish(MEASUREMENTS, step, {name: result[name] for name in _MEASURED})
                if step % ACKNOWLEDGE_EVERY == 0 and step + ACKNOWLEDGE_EVERY < case.steps:
                    link.tell("player", str(step))
            journal.close()
            if bridged and job.broker.across_hosts:
                _hear_of_release(link, job, lifeline)
    except OSError as error:
        raise Failure(f"could not write to {job.folder}: {error.strerror}") from None


def _checked(frame: Frame, fields: Fields) -> dict[str, Any]:
    """An outside controller may leave out all but the setpoints, and add fields of its own."""
    for name in ("p_set_kw", "q_set_kvar"):
        frame.numbers(name, *fields[name][1])
    known = {name: values for name, values in frame.fields.items() if name in fields}
    for name, values in known.items():
        if values.shape != fields[name][1]:
            raise FrameError(f"step {frame.step}: {name} needs {fields[name][1][0]} values, but has {len(values)}")
    if "solver_status" in known and known["solver_status"].item() not in range(len(Status)):
        raise FrameError(f"step {frame.step}: solver_status must be a whole number from 0 to {max(Status):d}")
    defaults = {"solver_status": Status.UNOPTIMISED, "p_sent_kw": known["p_set_kw"], "q_sent_kvar": known["q_set_kvar"]}
    return defaults | known


def _tell_voltages(link: Link, job: Job, step: int, result: Mapping[str, Any]) -> None:
    link.tell("bridge", json.dumps({"step": step, "v_pu": result["inverter_v_pu"][job.case.device_inverters].tolist()}))


def _keep_traffic(frame: Frame, folder: Path) -> None:
    """A bridge on another host sends its log along."""
    if lines := frame.note.get("traffic"):
        with (folder / TRAFFIC_LOG).open("a", encoding="utf-8") as file:
            file.write(lines)


def _hear_of_release(link: Link, job: Job, lifeline: Lifeline) -> None:
    link.advance(job.case.steps)
    frame = link.read(DELIVERED, job.case.steps)
    _keep_traffic(frame, job.folder)
    lifeline.report("released", failures=frame.note["unreleased"])
    if frame.note["unreleased"]:
        raise Failure("ran every step, but the bridge could not release all devices")


def _keep_devices(devices: list[dict[str, Any]], job: Job) -> None:
    """Whole and on the disk before the first step, because it tells ``resume`` whether the run was armed."""
    path = job.folder / DEVICES
    if job.first_step:
        for before, now in zip(json.loads(path.read_bytes()), devices, strict=True):
            if any(before[name] != now[name] for name in _LIMITS):
                raise BadInput(f"cannot resume, because the device of {now['inverter']} now has other limits")
    partial = path.with_suffix(".partial")
    with partial.open("w", encoding="utf-8") as file:
        json.dump(devices, file, indent=1)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def _shake_hands(link: Link, job: Job, last: Mapping[str, Any], lifeline: Lifeline) -> None:
    case, step = job.case, job.first_step - 1
    fleet = case.fleet()
    limits = {name: getattr(fleet, name).copy() for name in _LIMITS}
    if link.has_outside_controller:
        if case.settings["controller"]["policy"] != "none":
            raise BadInput(
                "found an outside controller, so controller.policy must be none; add --set controller.policy=none"
            )
        lifeline.report("outside_controller")
    link.advance(step)
    if case.device_inverters:
        devices = link.read(DELIVERED, step).note["devices"]
        _keep_devices(devices, job)
        if job.broker.across_hosts:
            lifeline.report("devices", devices=devices, release_timeout_s=0)
        for inverter, device in zip(case.device_inverters, devices, strict=True):
            for name, values in limits.items():
                values[inverter] = min(values[inverter], device[name], key=abs)
    if job.drives_grid_simulator:
        _tell_voltages(link, job, step, last)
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
