"""The bundled scenarios of the paper's experiments."""

import numpy as np
import pytest

from cosim import ScenarioError
from cosim.simulation import drafts


@pytest.mark.parametrize(("name", "steps"), [("paper_gaussian", 120), ("paper_step_size", 60), ("paper_ieee123", 600)])
def test_the_synthetic_ones_are_ready(name, steps):
    assert drafts.read(name).prepare().steps == steps


def test_the_measured_day_says_how_to_give_it_the_data():
    with pytest.raises(ScenarioError) as refusal:
        drafts.read("paper_measured_day").prepare()
    assert all(
        words in str(refusal.value) for words in ("--set profiles.load.file=", "--set profiles.pv.file=", "docs")
    )


@pytest.mark.parametrize(
    ("name", "reference"),
    [
        ("paper_gaussian", "sce56_gaussian"),
        ("paper_measured_day", "sce56_smartstar"),
        ("paper_ieee123", "ieee123_one_plant"),
    ],
)
def test_they_pose_the_problems_of_the_reference_figures(shared, name, reference):
    files = {"load": "smartstar_load_2011-04-02.csv", "pv": "smartstar_pv_2011-08-12.csv"}
    data = {f"profiles.{key}.file": shared / "profiles" / file for key, file in files.items()}
    ours = drafts.read(name, {} if "gaussian" in name else data).prepare()
    theirs = drafts.read(shared / "scenarios" / f"{reference}.yaml").prepare()
    assert all(
        getattr(ours.scenario, key) == getattr(theirs.scenario, key)
        for key in ("time", "inverters", "limits", "controller")
    )
    assert ours.layout.capacitors == theirs.layout.capacitors
    for step in (0, 57, 119):
        for key in ("load_kw", "available_kw", "grid_price", "feed_in_price"):
            np.testing.assert_allclose(*(getattr(case.inputs.at(step), key) for case in (ours, theirs)), rtol=1e-6)
