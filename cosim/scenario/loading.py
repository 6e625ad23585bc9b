"""Reading and writing scenarios."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from cosim.scenario.checks import cross_check
from cosim.scenario.errors import Problem, ScenarioError
from cosim.scenario.feeder import BUNDLED_FEEDERS
from cosim.scenario.fields import absolute_path
from cosim.scenario.overrides import Overrides, apply_overrides, plain_copy
from cosim.scenario.schema import Scenario
from cosim.scenario.sources import SOURCE_KEYS
from cosim.scenario.text import UnreadableError, decode, read_bytes
from cosim.scenario.validation import NO_FEEDER, validate
from cosim.scenario.yaml_text import dump_yaml, parse_yaml

MAX_SCENARIO_MB = 2
_PATH_KEYS = ("feeder.model", "hil.devices.emulator.dump", *(f"{source}.file" for source in SOURCE_KEYS))


def read_scenario(
    source: str | Path | Mapping[str, Any], *overrides: Overrides
) -> tuple[Scenario | None, list[Problem]]:
    """A scenario and all its problems. No other file is opened.

    With problems, the scenario has stand-ins for the bad values (see ``Scenario.is_guessed``) and serves only to check
    the feeder and the profiles. It is None if the text cannot be parsed or names no feeder.
    """
    try:
        data, problems = (plain_copy(source), []) if isinstance(source, Mapping) else _read_file(Path(source))
    except UnreadableError as error:
        return None, [Problem("scenario", str(error) if isinstance(source, Mapping) else error.at(source))]
    for changes in overrides:
        problems += apply_overrides(data, changes)
    _resolve_paths(data, Path.cwd())
    # A section with all its lines commented out has its defaults.
    data = {key: value for key, value in data.items() if value is not None or key not in Scenario.model_fields}
    scenario, invalid = validate(data)
    problems += invalid + (cross_check(scenario) if scenario else [])
    return (scenario if scenario and scenario.feeder.model != NO_FEEDER else None), problems


def load_scenario(source: str | Path | Mapping[str, Any], overrides: Overrides = ()) -> Scenario:
    """A valid scenario, or a ``ScenarioError`` with all its problems."""
    scenario, problems = read_scenario(source, overrides)
    if scenario is None or problems:
        raise ScenarioError(problems)
    return scenario


def dump_scenario(scenario: Scenario) -> str:
    """YAML that reads back equal, with the defaults written out."""
    data = scenario.model_dump(mode="json")
    for section, name in (key.split(".") for key in SOURCE_KEYS):
        if isinstance(source := data[section][name], dict):
            data[section][name] = {key: value for key, value in source.items() if value not in (None, [], {})}
    return dump_yaml(data)


def _read_file(path: Path) -> tuple[dict[str, Any], list[Problem]]:
    path = absolute_path(path.parent, Path.cwd()) / path.name
    data, problems = parse_yaml(decode(read_bytes(path, MAX_SCENARIO_MB)))
    if not isinstance(data, dict):
        found = "the file is empty" if data is None else "this is not a scenario"
        raise UnreadableError(f"{found}; it needs keys such as feeder and inverters (see `eem-cosim examples`)")
    if data.get("name") in (None, ""):
        data["name"] = path.stem
    _resolve_paths(data, path.parent)
    return data, problems


def _profile_files(given: Any, folder: Path) -> Any:
    """One path, or a list. A * in a file's name stands for every match, so that the run records which it read."""
    typed = given if isinstance(given, list) else [given]
    if not all(isinstance(each, str) and each.strip() for each in typed):
        return given
    paths: list[str] = []
    for path in (absolute_path(each, folder) for each in typed):
        matches = []
        with suppress(OSError, ValueError):
            matches = sorted(path.parent.glob(path.name)) if "*" in path.name and not path.exists() else []
        paths += map(str, matches or [path])
    return paths[0] if len(paths) == 1 else paths


def _resolve_paths(data: dict[str, Any], folder: Path) -> None:
    for key in _PATH_KEYS:
        *sections, name = key.split(".")
        parents: list[Any] = [data]
        for section in sections:
            children = [parent.get(section) for parent in parents if isinstance(parent, dict)]
            parents = [item for child in children for item in (child if isinstance(child, list) else [child])]
        for parent in parents:
            if isinstance(parent, dict) and name == "file" and name in parent:
                parent[name] = _profile_files(parent[name], folder)
            elif isinstance(parent, dict) and isinstance(path := parent.get(name), str) and path.strip():
                bundled = name == "model" and path.lower() in BUNDLED_FEEDERS
                parent[name] = path.lower() if bundled else str(absolute_path(path, folder))
