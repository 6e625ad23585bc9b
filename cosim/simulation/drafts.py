"""Where a scenario comes from: a file, the name of a bundled one, or a mapping."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim.packages import ROOT
from cosim.scenario.errors import Problem, ScenarioError
from feeders.names import suggestion

if TYPE_CHECKING:
    from cosim.scenario.schema import Scenario
    from cosim.simulation.case import Case

Source = str | PathLike[str] | Mapping[str, Any]
Overrides = Sequence[str] | Mapping[str, Any]

_CONFIGS = ROOT / "configs"


def bundled() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_CONFIGS.glob("*.yaml"))}


def locate(source: str | PathLike[str]) -> Path:
    """A file of that name comes before a bundled scenario."""
    path = Path(source).expanduser()
    if path.is_file():
        return path.absolute()
    if str(source) in bundled():
        return bundled()[str(source)]
    fix = (
        "" if path.suffix or len(path.parts) > 1 else f", nor a bundled scenario; {suggestion(str(source), bundled())}"
    )
    raise ScenarioError([Problem("scenario", f"there is no file {source}{fix}")])


@dataclass(frozen=True)
class Draft:
    """A scenario that has been read, with its problems so far. Its feeder and profiles have not been opened."""

    scenario: "Scenario"
    problems: Sequence[Problem]
    module_folders: tuple[str, ...]

    def prepare(self) -> "Case":
        from cosim.simulation.prepare import prepare

        return prepare(self.scenario, self.module_folders, self.problems)


def read(source: Source, overrides: Overrides = ()) -> Draft:
    from cosim.scenario.loading import read_scenario

    found = source if isinstance(source, Mapping) else locate(source)
    scenario, problems = read_scenario(found, overrides)
    if scenario is None:
        raise ScenarioError(problems)
    folders = [Path.cwd()] if isinstance(found, Mapping) else [found.parent, Path.cwd()]
    return Draft(scenario, problems, tuple(dict.fromkeys(map(str, folders))))
