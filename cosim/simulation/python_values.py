"""Read a scenario that may hold what no file can: a controller, and DataFrames."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cosim.scenario.errors import Problem, ScenarioError
from cosim.scenario.loading import read_scenario
from cosim.scenario.overrides import Overrides
from cosim.scenario.schema import Scenario
from cosim.scenario.sources import SOURCE_KEYS
from cosim.simulation.given_controller import GivenController
from cosim.simulation.given_tables import GivenTables, is_table

_POLICY = "controller.policy"
_KEYS = (_POLICY, *(f"{key}.file" for key in SOURCE_KEYS))


class PythonValues:
    """Raises ScenarioError where no scenario comes out."""

    def __init__(self, source: Path | Mapping[str, Any], overrides: Overrides, controller: Any) -> None:
        self.tables, self.notes = GivenTables(), list[str]()
        self.controller: GivenController | None = None
        self._source = self._as_plain(source, "")
        self._overrides = [self._as_plain(overrides, "")]
        self._override({} if controller is None else {_POLICY: self._as_plain(controller, _POLICY)})
        if timing := self.tables.row_for_step(self.scenario):
            self._override(timing)
            keys = dict.fromkeys(key.rpartition(".")[0] for key in timing)
            self.notes += [f"The table of {key} has no times, so each of its rows is one step." for key in keys]
        self._settle_controller()

    def _override(self, changes: Mapping[str, Any]) -> None:
        self._overrides.append(changes)
        scenario, self.problems = read_scenario(self._source, *self._overrides)
        if scenario is None:
            raise ScenarioError(self.problems)
        self.scenario: Scenario = scenario

    def _as_plain(self, value: Any, key: str) -> Any:
        try:
            if key == _POLICY and not isinstance(value, str | int | float | Mapping | list | None):
                self.controller = GivenController(value)
                return self.controller.reference
            if key.removesuffix(".file") in SOURCE_KEYS and is_table(value):
                path = self.tables.add(key.removesuffix(".file"), value)
                return {"file": path} if key in SOURCE_KEYS else path
        except ValueError as error:
            raise ScenarioError([Problem(key, str(error))]) from None
        if isinstance(value, Mapping) and (not key or any(wanted.startswith(f"{key}.") for wanted in _KEYS)):
            return {name: self._as_plain(item, f"{key}.{name}".lstrip(".")) for name, item in value.items()}
        return value

    def _settle_controller(self) -> None:
        """It runs in this process, where its state can be looked at, unless the run needs HELICS."""
        module, _, name = (policy := self.scenario.controller.policy).partition(":")
        if self.controller and self.controller.reference != policy:  # a later override has replaced it
            self.controller = None
        if not self.controller and module == "__main__" and isinstance(found := _in_main(name), type):
            self._as_plain(found, _POLICY)
        if not self.controller:
            return
        engine, scenario = self.scenario.run.engine, self.scenario
        if engine == "helics" or (not engine and (scenario.helics.is_open or scenario.hil.has_real_devices)):
            try:
                self.controller = self.controller.packed()
            except ValueError as error:
                self.problems.append(Problem(_POLICY, f"{error}; give a class, and build the rest in its __init__"))
            self.notes.append("The controller ran as a copy, in a process of its own.")
        else:
            self._override({"run.engine": "local"})


def _in_main(name: str) -> Any:
    return getattr(sys.modules.get("__main__"), name, None)
