"""The JSON files with which ``helics run`` starts one or several scenarios, and their guests."""

import json
import re
import shlex
import shutil
import sys
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from cosim.scenario.errors import Problem, ScenarioError
from cosim.simulation.case import Case
from cosim.supervision.job import Endpoint, own_federates, slot_s

RUNNER = "runner.json"
RECORDER = "recorder"
CONFIG_MARK = "{config}"
_FILE_NAME = re.compile(r"\w[\w.-]*")  # `helics run` names a log after each federate
_UNITS = {"source_pu": "pu", "load_kw": "kW", "available_kw": "kW"}
_SPARE_ITERATIONS = 50  # HELICS's own limit, on top of our rounds


def runner_files(
    cases: Sequence[Case], own_words: Sequence[str], commands: Mapping[str, str], folder: Path, *, record: bool
) -> dict[str, Any]:
    """Each file's content by its name. ``own_words`` follow ``eem-cosim``; ``commands`` start guests by name."""
    first = cases[0]
    guests, unnamed = expected_guests(cases, commands)
    _check(cases, guests, record)
    files = {f"{name}.json": _guest(cases, name, alone=len(guests) == 1) for name in guests}
    started = {
        name: command.replace(CONFIG_MARK, shlex.quote(str(folder / f"{name}.json")))
        for name, command in commands.items()
    }
    if record:
        topics = [item.settings.topic for case in cases for item in case.coupling.outputs]
        topics += [item.settings.topic for case in cases for item in case.coupling.inputs]
        files[f"{RECORDER}.json"] = {"tag": list(dict.fromkeys(topics))}
        # It takes its connection from the command line only, and its topics from a file only.
        words = [f"--{key.replace('_', '')}={value}" for key, value in _connection(first, RECORDER).items()]
        words += ["--input", str(folder / f"{RECORDER}.json"), "--output", str(folder / "recorded.txt")]
        started[RECORDER] = shlex.join([_program("helics_recorder"), *words])
        guests.append(RECORDER)
    count = len({*_own_names(cases), *(_federate_name(first, name) for name in guests)}) + unnamed
    fewest_own = min(len(own_federates(case.scenario)) for case in cases)
    awaited = count - fewest_own if unnamed else json.dumps(guests, ensure_ascii=False)
    own = [sys.executable, "-m", "cosim", *own_words, "--set", f"helics.guests={awaited}"]
    started = {"eem-cosim": shlex.join(own)} | started
    broker = Endpoint.of(first.scenario.helics)
    if broker.is_stock and broker.host.startswith("127."):  # one on another host is started there
        options = [f"--federates={count}", f"--coretype={broker.core}", f"--local_interface=tcp://{broker.host}"]
        started["broker"] = shlex.join([_program("helics_broker"), *options, f"--port={broker.port}"])
    federates = [
        {"name": name, "host": "localhost", "directory": str(Path.cwd()), "exec": command}
        for name, command in started.items()
    ]
    return {RUNNER: {"name": first.scenario.name, "federates": federates}} | files


def expected_guests(cases: Sequence[Case], commands: Mapping[str, str]) -> tuple[list[str], int]:
    """The names of those that are none of these runs' own, and how many more a ``helics.guests`` counts."""
    own = _own_names(cases)
    named = [name for case in cases for name in case.scenario.helics.guest_names if name not in own]
    guests = list(dict.fromkeys([*named, *commands]))
    counted = max(case.scenario.helics.guest_count + len(own_federates(case.scenario)) for case in cases)
    return guests, max(counted - len(own) - len(guests), 0)


def _own_names(cases: Sequence[Case]) -> set[str]:
    return {case.scenario.helics.prefix + role for case in cases for role in own_federates(case.scenario)}


def _federate_name(case: Case, guest: str) -> str:
    return case.scenario.helics.prefix * (guest == "controller") + guest


def _check(cases: Sequence[Case], guests: Sequence[str], record: bool) -> None:
    helics, taken = cases[0].scenario.helics, ("runner", "broker", "eem-cosim", *[RECORDER] * record)
    problems = [
        Problem("--guest", f"{name!r} cannot name a guest's files; choose a plain name that is not {', '.join(taken)}")
        for name in guests
        if not _FILE_NAME.fullmatch(name) or name.lower() in taken
    ]
    if len(cases) > 1 and "controller" in guests:
        problems.append(Problem("--guest", "of several feeders, start one that has an outside controller by hand"))
    if not (helics.is_open or guests or len(cases) > 1):
        problems.append(Problem("helics", "the scenario meets no other federate; see docs/federation.md"))
    if not (helics.broker or helics.port):
        problems.append(Problem("helics.port", "the guests' files need the port beforehand, so it cannot be 0"))
    if problems:
        raise ScenarioError(problems)


def _connection(case: Case, name: str) -> dict[str, Any]:
    helics, limit_s = case.scenario.helics, case.scenario.run.start_timeout_s
    address = helics.broker or f"127.0.0.1:{helics.port}"
    # It may well start before the broker does.
    options = f"--federates=1 --broker_address=tcp://{address} --networktimeout={min(limit_s, 2e6):.0f}s"
    return {"name": _federate_name(case, name), "core_type": helics.core or "zmq", "core_init_string": options}


def _guest(cases: Sequence[Case], name: str, *, alone: bool) -> dict[str, Any]:
    """Of several guests, each publishes the topics that begin with its name."""
    outputs = {item.settings.topic: item for case in cases for item in case.coupling.outputs}
    subscriptions = [item.settings for case in cases for item in case.coupling.inputs]
    units = {
        item.topic: "" if item.scale is not None else _UNITS.get(item.target, "")
        for item in subscriptions
        if name != "controller" and item.topic not in outputs and (alone or item.topic.partition("/")[0] == name)
    }
    step_s = min(case.step_s for case in cases)
    rounds = [case.scenario.helics.iterate.max_rounds for case in cases if case.scenario.helics.iterate]
    config = _connection(cases[0], name) | {
        "period": step_s,
        "offset": slot_s(step_s) if name == "controller" else 0,
        "uninterruptible": True,
        "publications": [{"key": key, "type": "double", "unit": unit, "global": True} for key, unit in units.items()],
        "subscriptions": [
            {"key": key, "type": item.kind, "unit": item.unit, "required": True} for key, item in outputs.items()
        ],
    }
    return config | ({"max_iterations": max(rounds) + _SPARE_ITERATIONS} if rounds else {})


def _program(name: str) -> str:
    """The program itself. What pip puts on the path is a wrapper, and killing that leaves the program running."""
    package = find_spec("helics")  # found, but not imported
    folder = Path(package.origin).parent / "install" / "bin" if package and package.origin else None
    return shutil.which(name, path=folder) or name
