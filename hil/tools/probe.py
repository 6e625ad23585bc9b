"""Looking at one device from the command line."""

import json
from collections.abc import Mapping
from math import isnan
from typing import Any

from hil.readings import alarm_names
from hil.run.admission import meter_obstacles
from hil.safety.records import Records
from hil.sunspec.measurement import DeviceMeasurement
from hil.tools.connection import open_device


def probe(settings: Mapping[str, Any], records: Records | None = None) -> dict[str, Any]:
    """What a lab engineer needs to know before arming, as plain data. The session cannot write."""
    with open_device(settings, records) as device:
        obstacles, metered = device.obstacles() + meter_obstacles(device), device.metered()
    survey, control = device.survey, device.survey.control
    return {
        "address": settings["address"],
        "unit": settings["unit"],
        "identity": survey.identity,
        "base": survey.chain.base,
        "models": [model.id for model in survey.chain.models],
        "profile": survey.profile.name,
        "min_interval_s": survey.profile.min_interval_s,
        "ratings": {key: value or None for key, value in vars(survey.ratings).items()},
        "measurement": _plain(survey.measurement),
        "meter": {key: value for key, value in _plain(metered).items() if key in ("p_w", "q_var", "problem")},
        "control": survey.method,
        "read_only": survey.p is None,
        "resolution": {c.function.value: c.count_worth(control) for c in survey.channels if control},
        "revert_timers_s": {c.function.timer: control.raw(c.function.timer) for c in survey.channels if control},
        "ramp_s": {c.function.value: c.ramp_s for c in survey.channels},
        "conflicts": survey.conflicts,
        "warnings": device.warnings(),
        "obstacles": obstacles,
    }


def _plain(measured: DeviceMeasurement | None) -> dict[str, Any]:
    if measured is None:
        return {}
    values = {key: None if isinstance(x, float) and isnan(x) else x for key, x in vars(measured).items()}
    del values["phases_v"]
    return values | {
        "state": measured.state.name.lower().replace("_", " "),
        "alarms": alarm_names(measured.alarms or 0),
    }


def describe(report: Mapping[str, Any], options: Mapping[str, Any]) -> str:
    """A probe's report as text, ending in the lines for a scenario. ``options`` are the keys that the user chose."""
    identity, ratings, measured = report["identity"], report["ratings"], report["measurement"]
    rows = [
        ("Device", f"{identity['manufacturer']} {identity['model']}, version {identity['version']}"),
        ("Serial", identity["serial"] or "none"),
        ("Models", f"{', '.join(map(str, report['models']))} at register {report['base']}"),
        ("Profile", report["profile"]),
        ("Rated", _amounts(ratings, w="W", va="VA", var_inject="var injecting", var_absorb="var absorbing")),
        ("Now", f"{_amounts(measured, p_w='W', q_var='var', v_v='V')}; state {measured.get('state', 'unknown')}"),
        ("Control", report["control"]),
    ]
    if measured.get("alarms"):
        rows.append(("Alarms", measured["alarms"]))
    if report["meter"]:
        rows.append(("Meter", _amounts(report["meter"], p_w="W", q_var="var")))
    if not report["read_only"]:
        steps = (f"{worth:g} {unit}" for worth, unit in zip(report["resolution"].values(), ("W", "var"), strict=False))
        timers = (f"{name} {'absent' if s is None else f'at {s} s'}" for name, s in report["revert_timers_s"].items())
        rows += [("Resolution", ", ".join(steps)), ("Timers", ", ".join(timers))]
        ramps = (f"{name} over {s:.3g} s" for name, s in report["ramp_s"].items() if s)
        rows.append(("Ramps", ", ".join(ramps) or "none reported"))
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
