"""A run that is resumed from the grid's checkpoint solves few steps again, and ends as an unbroken one."""

import numpy as np
import pytest

import cosim
from cosim.results.folder import TABLES
from cosim.results.journal import GRID_CHECKPOINT
from cosim.simulation import checkpoint
from cosim.simulation.grid_loop import GridLoop
from cosim.simulation.simulation import ClosedLoop

BROKEN_AT = 41
SCENARIO = {
    "feeder": {"model": "ieee13"},
    "inverters": [{"name": "farm", "bus": "675", "kw": 2500}],
    "time": {"start": "00:00", "step_s": 1800, "steps": 90},
    "controller": {"policy": "none"},
    "run": {"engine": "local"},
}
AUTO = {"feeder.controls": "auto"}
SWITCHED = "new capcontrol.c capacitor=cap1 element=line.650632 type=kw onsetting=2000 offsetting=1200"


@pytest.fixture
def resumed(tmp_path, monkeypatch):
    """Gives the steps that were solved again."""

    def run(keys, between=lambda folder: None):
        whole = cosim.run(SCENARIO, out=tmp_path / "whole", overrides=keys, report=False)
        step, solve_again, again = ClosedLoop.step, GridLoop.solve_again, []
        with monkeypatch.context() as patch, pytest.raises(cosim.RunFailed):
            patch.setattr(checkpoint, "INTERVAL_S", 0)
            patch.setattr(ClosedLoop, "step", lambda loop: 1 / 0 if loop.next_step == BROKEN_AT else step(loop))
            cosim.run(SCENARIO, out=tmp_path / "broken", overrides=keys, report=False)
        between(tmp_path / "broken")
        monkeypatch.setattr(GridLoop, "solve_again", lambda loop, n, row: again.append(n) or solve_again(loop, n, row))
        folder = cosim.resume(tmp_path / "broken", report=False).folder
        for name in (f"{table}.parquet" for table in TABLES if table != "timing"):
            assert (folder / name).read_bytes() == (whole.folder / name).read_bytes(), name
        assert not list(folder.glob("checkpoint*"))
        return again, whole.summary

    return run


@pytest.mark.parametrize(
    "keys",
    [
        {},
        AUTO,
        AUTO | {"controller.policy": "volt_var", "inverters.0.standard": "ieee1547"},
        AUTO | {"feeder.commands": [SWITCHED]},
        {"feeder.controls": "dispatched", "controller.policy": "dem", "time.steps": 50},
    ],
)
def test_only_the_last_steps_are_solved_again(resumed, keys):
    again, summary = resumed(keys)
    assert len(again) <= 5
    assert summary["tap_moves"] or keys.get("feeder.controls") != "auto"
    assert summary["capacitor_moves"] or "feeder.commands" not in keys


def test_a_model_with_storage_is_solved_again_whole(resumed):
    battery = "new storage.b bus1=671 kv=4.16 kwrated=100 kwhrated=3000 state=discharging"
    assert resumed({"feeder.commands": [battery]})[0] == list(range(BROKEN_AT))


def test_a_checkpoint_that_gives_other_digits_is_passed_over(resumed):
    def spoil(folder):
        with np.load(folder / GRID_CHECKPOINT) as file:
            state = dict(file)
        with (folder / GRID_CHECKPOINT).open("wb") as file:
            np.savez(file, **state | {"volts": state["volts"] * 1.0001})

    assert resumed({}, spoil)[0][-BROKEN_AT:] == list(range(BROKEN_AT))


def test_a_journal_of_curves_that_were_settled_in_exact_trials_resumes(tmp_path, monkeypatch):
    """As an earlier release left it. Today's trials end a little elsewhere, here by more than a replay may differ."""
    keys, step = {"run.engine": "local", "time.steps": 12}, ClosedLoop.step
    with monkeypatch.context() as patch, pytest.raises(cosim.RunFailed):
        patch.setattr("cosim.simulation.grid_loop._TRIAL_SHARE", 0.0)
        patch.setattr(ClosedLoop, "step", lambda loop: 1 / 0 if loop.next_step == 10 else step(loop))
        cosim.run("ieee123_field", out=tmp_path / "broken", overrides=keys, report=False)
    monkeypatch.setattr("cosim.simulation.grid_checkpoint._REPLAY_TOLERANCE_PU", 1e-12)
    monkeypatch.setattr(checkpoint, "_code_version", lambda: "a later release")
    assert cosim.resume(tmp_path / "broken", report=False).summary["status"] == "complete"
