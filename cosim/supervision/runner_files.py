"""The JSON files with which ``helics run`` starts a scenario and its guests."""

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


def runner_files(
    case: Case, run_words: Sequence[str], commands: Mapping[str, str], folder: Path, *, record: bool
) -> dict[str, Any]:
    """Each file's content by its name. ``run_words`` follow ``eem-cosim run``; ``commands`` start guests by name."""
    helics = case.scenario.helics
    guests = list(dict.fromkeys([*helics.guest_names, *commands]))
    _check(case, guests, record)
    unnamed = max(helics.guest_count - len(guests), 0)
    files = {f"{name}.json": _guest(case, name, alone=len(guests) == 1) for name in guests}
    started = {
        name: command.replace(CONFIG_MARK, shlex.quote(str(folder / f"{name}.json")))
        for name, command in commands.items()
    }
    if record:
        topics = [item.topic for item in helics.publish] + [item.topic for item in helics.subscribe]
        files[f"{RECORDER}.json"] = {"tag": list(dict.fromkeys(topics))}
        # It takes its connection from the command line only, and its topics from a file only.
        words = [f"--{key.replace('_', '')}={value}" for key, value in _connection(case, RECORDER).items()]
        words += ["--input", str(folder / f"{RECORDER}.json"), "--output", str(folder / "recorded.txt")]
        started[RECORDER] = shlex.join([_program("helics_recorder"), *words])
        guests.append(RECORDER)
    awaited = len(guests) + unnamed if unnamed else "[" + ", ".join(f'"{name}"' for name in guests) + "]"
    own = [sys.executable, "-m", "cosim", "run", *run_words, "--set", f"helics.guests={awaited}"]
    started = {"eem-cosim": shlex.join(own)} | started
    broker = Endpoint.of(helics)
    if broker.is_stock and broker.host.startswith("127."):  # one on another host is started there
        count = len({*own_federates(case.scenario), *guests}) + unnamed
        options = [f"--federates={count}", f"--coretype={broker.core}", f"--local_interface=tcp://{broker.host}"]
        started["broker"] = shlex.join([_program("helics_broker"), *options, f"--port={broker.port}"])
    federates = [
        {"name": name, "host": "localhost", "directory": str(Path.cwd()), "exec": command}
        for name, command in started.items()
    ]
    return {RUNNER: {"name": case.scenario.name, "federates": federates}} | files


def _check(case: Case, guests: Sequence[str], record: bool) -> None:
    helics, taken = case.scenario.helics, ("runner", "broker", "eem-cosim", *[RECORDER] * record)
    problems = [
        Problem("--guest", f"{name!r} cannot name a guest's files; choose a plain name that is not {', '.join(taken)}")
        for name in guests
        if not _FILE_NAME.fullmatch(name) or name.lower() in taken
    ]
    if not (helics.is_open or guests):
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
    return {"name": name, "core_type": helics.core or "zmq", "core_init_string": options}


def _guest(case: Case, name: str, *, alone: bool) -> dict[str, Any]:
    """Of several guests, each publishes the topics that begin with its name."""
    units = {
        item.topic: "" if item.scale is not None else _UNITS.get(item.target, "")
        for item in case.scenario.helics.subscribe
        if name != "controller" and (alone or item.topic.partition("/")[0] == name)
    }
    return _connection(case, name) | {
        "period": case.step_s,
        "offset": slot_s(case.step_s) if name == "controller" else 0,
        "uninterruptible": True,
        "publications": [{"key": key, "type": "double", "unit": unit, "global": True} for key, unit in units.items()],
        "subscriptions": [
            {"key": item.settings.topic, "type": item.kind, "unit": item.unit, "required": True}
            for item in case.coupling.outputs
        ],
    }


def _program(name: str) -> str:
    """The program itself. What pip puts on the path is a wrapper, and killing that leaves the program running."""
    package = find_spec("helics")  # found, but not imported
    folder = Path(package.origin).parent / "install" / "bin" if package and package.origin else None
    return shutil.which(name, path=folder) or name
