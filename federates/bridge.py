"""The bridge federate: sends setpoints to lab inverters, and hands the grid what they measurably gave."""

import json
import logging
import time
from dataclasses import asdict, replace
from math import isnan, nan
from pathlib import Path
from typing import Any

from federates.errors import BadInput, Failure
from federates.job import Job
from federates.lifeline import Lifeline
from federates.link import ACTUAL, DELIVERED, SETPOINTS, Link, joined
from federates.pacing import Pacer
from hil.bench import Bench, BenchError, BenchRefusal, DeviceReading, PlantRating, StepCommand
from hil.readings import READING_FIELDS, Quality
from hil.traffic import TRAFFIC_LOG


class _TrafficTail:
    """What the bench has logged since the last step, for a run folder that is on another host."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._sent = path.stat().st_size if path and path.exists() else 0

    def note(self) -> dict[str, Any]:
        if self._path is None:
            return {}
        with self._path.open("rb") as file:
            file.seek(self._sent)
            data = file.read()
        lines = data[: data.rfind(b"\n") + 1]
        self._sent += len(lines)
        return {"traffic": lines.decode()}


def run(job: Job, lifeline: Lifeline) -> None:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    case, remote = job.case, job.broker.across_hosts
    inverters = [case.layout.inverters[number] for number in case.device_inverters]
    plants = {
        device["inverter"]: PlantRating(inverter.kw, inverter.kva, inverter.overload)
        for device, inverter in zip(case.settings["hil"]["devices"], inverters, strict=True)
    }
    log_dir = job.folder / "logs" if remote else job.folder
    traffic = _TrafficTail(log_dir / TRAFFIC_LOG if remote else None)
    bench = Bench(
        case.settings["hil"],
        plants,
        armed=job.armed,
        step_s=case.step_s,
        wall_step_s=case.wall_step_s,
        log_dir=log_dir,
        # The main thread may be waiting for a setpoint that never comes.
        on_watchdog=lambda reason: lifeline.fail(f"stopped: {reason}", "peer"),
    )
    lifeline.before_exit(lambda: lifeline.report("released", failures=bench.release()))
    try:
        devices = [asdict(info) for info in bench.start()]
        lifeline.report("devices", devices=devices, release_timeout_s=bench.release_timeout_s)
        # The three subscribe in a ring. Any shorter loop makes HELICS spin while it waits for the third.
        with joined("bridge", job, lifeline, publishes=[DELIVERED], reads=[ACTUAL, SETPOINTS]) as link:
            link.advance(job.first_step - 1)
            link.publish(DELIVERED, job.first_step - 1, {}, {"devices": devices})
            _exchange_steps(link, bench, job, lifeline, traffic, [device["mode"] for device in devices])
            unreleased = bench.release()
            if remote:
                link.advance(case.steps)
                link.publish(DELIVERED, case.steps, {}, {"unreleased": unreleased} | traffic.note())
    except BenchRefusal as error:
        raise BadInput(f"refused to start: {error}") from None
    except BenchError as error:
        raise Failure(f"stopped: {error}") from None


def _exchange_steps(
    link: Link, bench: Bench, job: Job, lifeline: Lifeline, traffic: _TrafficTail, modes: list[str]
) -> None:
    case = job.case
    pacer, chosen, count = Pacer(case.wall_step_s, lifeline), case.device_inverters, len(case.layout.inverters)
    for step in link.steps():
        setpoints = link.read(SETPOINTS, step)
        command = StepCommand(
            step=step,
            p_set_kw=setpoints.numbers("p_set_kw", count)[chosen],
            q_set_kvar=setpoints.numbers("q_set_kvar", count)[chosen],
            available_kw=link.read(ACTUAL, step).numbers("available_kw", count)[chosen],
            v_pu=_voltages(link, step - 1) if job.drives_grid_simulator else [nan] * len(chosen),
        )
        if step == job.first_step:
            lifeline.report("writing")
        timing = {"pacing_error_ms": nan, "overrun": nan} | pacer.wait(step)
        began = time.perf_counter()
        readings = bench.exchange(replace(command, late_s=pacer.late_s))
        timing["bridge_ms"] = 1000 * (time.perf_counter() - began)
        fields: dict[str, Any] = {**setpoints.fields, **timing, "devices": list(map(_row, readings, modes))}
        link.publish(DELIVERED, step, fields, traffic.note())


def _voltages(link: Link, step: int) -> list[float]:
    """At the devices' inverters. The grid tells them before it publishes that step, so the wait is short."""
    while not (text := link.hear(0.001)):
        pass
    told = json.loads(text)
    if told["step"] != step:
        raise Failure(f"was told the voltages of step {told['step']}, not of step {step}")
    return told["v_pu"]


def _row(reading: DeviceReading, mode: str) -> list[float]:
    """With no measurement to hold, the grid simulates the inverter. That must never pass for a device's output."""
    if isnan(reading.p_kw + reading.q_kvar) and mode != "dry_run":
        reading = replace(reading, quality=Quality.SIMULATED)
    return [getattr(reading, name) for name in READING_FIELDS]
