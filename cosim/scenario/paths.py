"""The files that a scenario names."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from cosim.scenario.feeder import BUNDLED_FEEDERS
from cosim.scenario.schema import Scenario

Change = Callable[[str, Path], Path]  # of a dotted key's path


def with_paths(scenario: Scenario, change: Change) -> Scenario:
    return _changed(scenario, "", change)


def paths_of(scenario: Scenario) -> list[Path]:
    paths: dict[Path, Path] = {}
    with_paths(scenario, lambda _, path: paths.setdefault(path, path))
    return list(paths)


def _changed(value: Any, key: str, change: Change) -> Any:
    if key == "feeder.model":
        return value if value in BUNDLED_FEEDERS else str(change(key, Path(value)))
    if isinstance(value, Path):
        return change(key, value)
    if isinstance(value, tuple):
        return tuple(_changed(item, key, change) for item in value)
    if isinstance(value, BaseModel):
        fields = {name: _changed(item, f"{key}.{name}".lstrip("."), change) for name, item in value}
        return value.model_copy(update={name: item for name, item in fields.items() if item != getattr(value, name)})
    return value
