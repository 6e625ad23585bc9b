"""Where a scenario comes from: a file, the name of a bundled one, or a mapping."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim import startup
from cosim.packages import ROOT
from cosim.scenario.errors import Problem, ScenarioError
from feeders.names import suggestion

if TYPE_CHECKING:
    from cosim.scenario.schema import Scenario
    from cosim.simulation.case import Case
    from cosim.simulation.given_controller import GivenController
    from cosim.simulation.given_tables import GivenTables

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
    controller: "GivenController | None" = None
    tables: "GivenTables | None" = None
    notes: tuple[str, ...] = ()

    def prepare(self) -> "Case":
        from cosim.simulation.given_controller import has_module
        from cosim.simulation.prepare import prepare

        policy, problems = self.scenario.controller.policy, list(self.problems)
        if not (self.controller or has_module(policy)):
            problems.append(
                Problem("controller.policy", f"{policy} is in no module; give it to cosim.run as controller=")
            )
        try:
            case = prepare(self.scenario, self.module_folders, problems)
        except ScenarioError as error:
            if self.tables is None:
                raise
            raise ScenarioError(Problem(it.key, self.tables.unnamed(it.message)) for it in error.problems) from None
        return replace(case, controller=self.controller, notes=(*case.notes, *self.notes))


def read(source: Source, overrides: Overrides = (), controller: Any = None) -> Draft:
    """A mapping, and overrides that are one, may hold a controller and DataFrames."""
    with startup.importing():
        from cosim.simulation.python_values import PythonValues
        from cosim.simulation.user_class import home_folders

    found = source if isinstance(source, Mapping) else locate(source)
    values = PythonValues(found, overrides, controller)
    policy = values.scenario.controller.policy
    folders = [Path.cwd()] if isinstance(found, Mapping) else [found.parent, Path.cwd()]
    names = tuple(dict.fromkeys(map(str, folders)))
    names += home_folders(policy, names) if ":" in policy else ()
    return Draft(values.scenario, values.problems, names, values.controller, values.tables, tuple(values.notes))
