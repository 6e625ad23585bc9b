"""Putting a device back as it was found, after a run that never released it or that left it at safe values."""

from collections.abc import Callable, Mapping
from typing import Any

from hil.clock import Clock
from hil.errors import BenchError, BenchRefusal
from hil.safety.lock import device_key
from hil.safety.records import Records
from hil.sunspec.bounds import P
from hil.sunspec.device import Device
from hil.sunspec.found import is_own, key_of
from hil.sunspec.release import plan
from hil.tools.connection import open_device, release_to_the_end
from hil.transport.traffic import TrafficLog


def restore(
    settings: Mapping[str, Any],
    records: Records,
    say: Callable[[str], None],
    *,
    armed: bool,
    traffic: TrafficLog | None = None,
    clock: Clock | None = None,
) -> None:
    """``settings`` need only lead to the device: how it was commanded is in its record."""
    with open_device(settings, records, armed=False, traffic=traffic, clock=clock) as device:
        serial, record = device.identity["serial"], device.custody.earlier
        if settings["serial"] is not None and (obstacles := device.serial_obstacles()):
            raise BenchRefusal(f"{settings['address']} is not restored: {obstacles[0]}")
    if record is None:
        say(f"Nothing to restore: {records.folder} has no record of serial {serial!r}.")
        return
    route = {key: settings[key] for key in ("address", "unit")}
    settings = {**settings, **record.settings, **route, "safe": {"p_pct": None, "q_pct": None}}
    settings["timeout_s"] = max(settings["timeout_s"], device.settings["timeout_s"])
    with open_device(settings, records, armed=armed, traffic=traffic, clock=clock) as device:
        if device.survey.p is None or device_key(device.custody.record.identity) != device_key(record.identity):
            raise BenchError(f"{settings['address']} does not show the controls of serial {serial!r}; try again later")
        device.resurvey()
        _take_over(device, say)
        if armed:
            release_to_the_end(device, say)
            say(f"Restored: serial {serial!r} is as {record.writer} found it.")
            return
        for index in range(len(device.survey.channels)):
            device.send(device.control.model, plan(device, index))
        for model_id in device.custody.record.curves:
            say(f"Would put back the curve of model {model_id}")


def _take_over(device: Device, say: Callable[[str], None]) -> None:
    custody, survey = device.custody, device.survey
    device.look(inherit=False)
    present, earlier = device.bounds.standing, custody.earlier
    if earlier is None:
        return
    for index, channel in enumerate(survey.channels):
        key, f = key_of(device.control, channel), channel.function
        old, now = earlier.parked.get(key) or earlier.found.get(key), custody.found[index]
        if old is None:
            continue
        marks = [function for function in (earlier.found.get(key), earlier.parked.get(key)) if function]
        is_set = present[index].amount is not None and not present[index].is_inferred
        is_new = now.points[f.value] != old.points[f.value]
        if is_set and is_new and not any(is_own(function, now, survey, channel) for function in marks):
            say(f"{f.value} has since been set to {now.points[f.value]:g} by somebody else, and is left so.")
            continue
        if index == P and is_set and abs((now.output or 0) - (present[P].amount or 0)) < device.tolerance:
            device.written[P] = present[P].amount or 0  # the output must be seen to leave it
        custody.found[index] = custody.record.found[key] = old
        device.touched |= {(device.control.model.id, name) for name in (f.value, f.enable)}
    device.downloads.carry_over()
    custody.is_kept, custody.earlier = True, None
