"""Exports that were once misread. Each gives its right values, or an error whose advice leads to them."""

import re

import numpy as np
import pytest
import yaml

from cosim.profiles.build import build_profile
from cosim.scenario.errors import ScenarioError
from cosim.scenario.loading import load_scenario

# For each case: its right values by step, and the choices that only its owner can make.
CASES = {
    "utc_in_preamble": ({0: 0.090}, {"time_column": "time"}),
    "open_meteo": ({0: 0.0896}, {}),
    "running_total": ({0: 0, 5: 0.56 / 4.97, 11: 1}, {"scale": {"normalize": True}}),
    "cams": ({4: 0.8}, {}),
    "state_changes": ({0: 0.16, 1: 0.16}, {"scale": 1 / 3000}),
    "index_column": ({0: 0.67, 1: 0.5}, {}),
    "pvgis_components": ({0: 0.7958, 1: 0.8095}, {}),
    "asleep_at_night": ({0: 0, 23: 0}, {"scale": {"normalize": True}}),
    "two_registers": ({0: 1, 1: 1}, {"where": {"where": {"Register": ["Offtake Day", "Offtake Night"]}}}),
}


def following_advice(path, choices, bare):
    """The values, after doing just what each error says. Where it offers a choice, its key must be in ``choices``."""
    scenario = yaml.safe_load(path.read_text())
    ((name, source),) = scenario["profiles"].items()
    source = ({} if bare else source) | {"file": str(path.parent / source["file"])}
    for _ in range(4):
        loaded = load_scenario(scenario | {"profiles": {name: source}})
        try:
            profile = build_profile(loaded, f"profiles.{name}", ["a"])
        except ScenarioError as error:
            (problem,) = error.problems
            key = problem.key.rpartition(".")[2]
            if key in choices:
                source |= choices[key] if isinstance(choices[key], dict) else {key: choices[key]}
            else:
                source[key] = yaml.safe_load(re.search(rf"set {key} to ([\w.]+)", problem.message)[1])
        else:
            return np.array([profile.at(step)[0] for step in range(loaded.time.steps)])
    pytest.fail(f"the advice goes round in circles, at {source}")


@pytest.mark.parametrize("bare", [False, True], ids=["as written", "from the file alone"])
@pytest.mark.parametrize("case", CASES)
def test_the_right_values(shared, case, bare):
    right, choices = CASES[case]
    values = following_advice(shared / "cases" / "files" / case / "s.yaml", choices, bare)
    if case == "two_registers" and bare:
        values *= 4  # kWh in a quarter of an hour, as its note says
    assert values[list(right)] == pytest.approx(list(right.values()), abs=0.002)


def test_an_epw_from_pvgis_peaks_at_noon(shared):
    assert following_advice(shared / "cases" / "files" / "pvgis_epw" / "s.yaml", {}, bare=True).argmax() == 12 - 6
