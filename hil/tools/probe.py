"""Looking at one device from the command line."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from math import isnan
from typing import Any

from hil.errors import BenchError, DeviceError
from hil.sunspec.device import Device
from hil.transport.modbus import ModbusLink, Session
from hil.transport.traffic import TrafficLog


@contextmanager
def open_session(
    settings: Mapping[str, Any], *, armed: bool = False, traffic: TrafficLog | None = None
) -> Iterator[Session]:
    link = ModbusLink(settings["address"])
    session = Session(
        link,
        settings["unit"],
        name=settings["address"],
        timeout_s=settings["timeout_s"],
        traffic=traffic or TrafficLog(),
        armed=armed,
    )
    session.gap_s = settings["overrides"]["request_gap_s"] or 0.0
    try:
        yield session
    except DeviceError as error:
        raise BenchError(f"{settings['address']}: {error}") from error
    finally:
        link.close()


def probe(settings: Mapping[str, Any]) -> dict[str, Any]:
    """What a lab engineer needs to know before arming, as plain data. The session cannot write."""
    with open_session(settings) as session:
        device = Device(session, settings, revert_s=0)
    survey = device.survey
    control, measured = survey.control, asdict(survey.measurement) if survey.measurement else {}
    return {
        "address": settings["address"],
        "unit": settings["unit"],
        "identity": survey.identity,
        "base": survey.chain.base,
        "models": [model.id for model in survey.chain.models],
        "profile": survey.profile.name,
        "min_interval_s": survey.profile.min_interval_s,
        "ratings": {key: value or None for key, value in asdict(survey.ratings).items()},
        "measurement": {k: None if isinstance(v, float) and isnan(v) else v for k, v in measured.items()},
        "control": survey.method,
        "read_only": survey.p is None,
        "resolution": {c.function.value: c.count_worth(control) for c in survey.channels if control},
        "revert_timers_s": {c.function.timer: control.raw(c.function.timer) for c in survey.channels if control},
        "conflicts": survey.conflicts,
        "warnings": survey.warnings,
        "obstacles": device.obstacles(),
    }


def describe(report: Mapping[str, Any], options: Mapping[str, Any]) -> str:
    """A probe's report as text, ending in the lines for a scenario. ``options`` are the keys that the user chose."""
    identity, ratings, measured = report["identity"], report["ratings"], report["measurement"]
    rows = [
        ("Device", f"{identity['manufacturer']} {identity['model']}, version {identity['version']}"),
        ("Serial", identity["serial"] or "none"),
        ("Models", f"{', '.join(map(str, report['models']))} at register {report['base']}"),
        ("VendorProfile", report["profile"]),
        ("Rated", _amounts(ratings, w="W", va="VA", var_inject="var injecting", var_absorb="var absorbing")),
        ("Now", f"{_amounts(measured, p_w='W', q_var='var', v_v='V')}; state {measured.get('state', 'unknown')}"),
        ("Control", report["control"]),
    ]
    if not report["read_only"]:
        steps = (f"{worth:g} {unit}" for worth, unit in zip(report["resolution"].values(), ("W", "var"), strict=False))
        timers = (f"{name} {'absent' if s is None else f'at {s} s'}" for name, s in report["revert_timers_s"].items())
        rows += [("Resolution", ", ".join(steps)), ("Timers", ", ".join(timers))]
        rows.append(("Conflicts", ", ".join(report["conflicts"]) or "none"))
    if report["min_interval_s"]:
        rows.append(("Step", f"at least {report['min_interval_s']:g} s"))
    rows += [("Warning", warning) for warning in report["warnings"]]
    rows += [("Cannot arm", obstacle) for obstacle in report["obstacles"]]
    lines = [f"{label:<12}{text}" for label, text in rows]
    if not report["read_only"]:
        lines += ["", "For the scenario:", "", snippet({**options, "serial": identity["serial"]})]
    return "\n".join(lines)


def snippet(options: Mapping[str, Any]) -> str:
    # JSON is YAML, and always quotes text, so a device's serial cannot become a number or another key.
    keys = "".join(f"\n      {key}: {json.dumps(value, ensure_ascii=False)}" for key, value in options.items())
    return f"hil:\n  devices:\n    - inverter: NAME  # the scenario's inverter that it stands for{keys}"


def _amounts(values: Mapping[str, Any], **units: str) -> str:
    known = [f"{values[key]:g} {unit}" for key, unit in units.items() if values.get(key) is not None]
    return ", ".join(known) or "not reported"
