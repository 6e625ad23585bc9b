"""Running, checking and loading, as a user does."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim.cli.app import main
from cosim.simulation.drafts import bundled

PROGRAM = Path(__file__).parents[2] / "run_cosim.py"
LOCAL = {"run.engine": "local"}


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)  # the program's handlers must not outlive the test

    def call(*words):
        with pytest.raises(SystemExit) as stop:
            main(words)
        printed = capsys.readouterr()
        return stop.value.code, printed.out + printed.err

    return call


def test_the_bundled_ieee123_needs_control_and_gets_it(tmp_path):
    words = [sys.executable, PROGRAM, "ieee123", "--set", "time.steps=40"]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    (folder,) = (tmp_path / "runs").iterdir()
    controlled = cosim.load(folder)
    uncontrolled = cosim.run(
        "ieee123", out=tmp_path / "none", overrides=LOCAL | {"time.steps": 40, "controller.policy": "none"}
    )

    assert (uncontrolled.summary["windows_out"], controlled.summary["windows_out"]) == (2, 0)
    assert uncontrolled.summary["v_max_pu"] > 1.05 > 1.031 > controlled.summary["v_max_pu"]
    assert f"{controlled.summary['cost']:,.2f}\n  Windows out  0 of 2" in done.stdout
    assert json.loads((folder / "summary.json").read_text())["status"] == "complete"
    assert (folder / "report.html").is_file()
    assert list(controlled.steps.time[[0, 39]]) == ["10:00:00", "10:19:30"]
    assert controlled.voltages.shape == (40, 276)
    assert len(controlled.inverters) == 4 * 40


def test_cost_and_summary_follow_from_the_tables(tmp_path):
    scenario = {
        "time": {"steps": 7, "step_s": 60},
        "feeder": {"model": "sce56"},
        "inverters": [
            {"name": "a", "bus": 19, "kw": 2500},
            {"name": "b", "bus": "19.2", "kw": 400},
            {"name": "roof", "bus": 52, "kw": 20},
        ],
        "profiles": {"load": {"synthetic": "gaussian"}, "pv": {"synthetic": "gaussian", "mean": 0.8}},
        "prices": {"grid": 0.2, "feed_in": 0.07},
        "limits": {"average": [0.98, 1.02], "window_s": 180},
        "controller": {"policy": "dem"},
    }
    result = cosim.run(scenario, out=tmp_path, overrides=LOCAL, report=False)
    p_kw, available_kw = (result.inverters.pivot(index="step", columns="inverter")[c] for c in ("p_kw", "available_kw"))
    at_19 = next(load["name"] for load in result.layout["loads"] if load["bus"] == "19")
    surplus_kw = p_kw.a + p_kw.b - result.loads[at_19]
    import_kw = result.loads.drop(columns="step").sum(axis=1) + result.steps.losses_kw - p_kw.sum(axis=1)
    np.testing.assert_allclose(result.steps.cost, (0.2 * import_kw + 0.07 * surplus_kw) / 60, atol=1e-4)
    np.testing.assert_allclose(p_kw.roof, available_kw.roof, rtol=1e-5)  # its sun does not cover its own load
    assert result.summary["curtailed_kwh"] == pytest.approx((available_kw - p_kw).sum().sum() / 60, abs=1e-3)
    assert result.summary["curtailed_kwh"] > 10
    assert result.summary["windows"] == 3


def test_a_step_with_no_power_flow_is_counted_and_the_run_recovers(tmp_path):
    """On HELICS, whose frames must carry the NaNs."""
    (tmp_path / "load.csv").write_text("time,load\n12:00:00,0.5\n12:00:30,15\n12:01:00,0.5\n")
    scenario = {
        "time": {"start": "12:00", "steps": 3},
        "feeder": {"model": "sce56"},
        "inverters": [{"name": "pv", "bus": "19", "kw": 2000}],
        "profiles": {"load": {"file": tmp_path / "load.csv", "scale": 1}, "pv": 0.5},
        "controller": {"policy": "dem"},
    }
    result = cosim.run(scenario, out=tmp_path / "run")
    assert list(result.steps.flow_status) == ["converged", "unconverged", "converged"]
    assert list(result.steps.solver_status) == ["optimal", "fallback", "optimal"]
    assert (result.summary["unconverged_steps"], result.summary["fallback_steps"]) == (1, 1)
    assert result.voltages.iloc[1, 1:].isna().all()
    assert result.steps.cost[2] == pytest.approx(result.steps.cost[0], abs=1e-3)


@pytest.mark.parametrize("verb", ["check", "run"])
def test_every_problem_is_listed_at_once(command, tmp_path, verb):
    (tmp_path / "bad.yaml").write_text(
        """
        feeder: {model: ieee123}
        inverters:
          - {name: a, bus: "1144", kw: 100}
          - {name: b, bus: "114.2", kw: 100}
          - {name: c, bus: "610.1", kw: 100}
        profiles: {pv: {file: sun.csv}}
        limits: {average: [1.02, 0.98], exclude: [nowhere], line_amps: {l1144: 100}}
        controler: {policy: dem}
        """
    )
    code, text = command(verb, "bad.yaml")
    assert code == 2
    for expected in (
        "inverters[0].bus: there is no bus '1144'; did you mean '114'",
        'inverters[1].bus: bus 114 has no phase 2; use "114.1"',
        'inverters[2].bus: bus 610 has no neutral; connect between two phases: "610.1.2"',
        "write [0.98, 1.02]",
        "limits.exclude[0]: no bus matches 'nowhere'",
        "limits.line_amps.l1144: there is no such line; did you mean 'l114'",
        "sun.csv",
        "did you mean 'controller'",
    ):
        assert expected in text
    assert not (tmp_path / "runs").exists()


def test_the_idle_delta_secondary_is_left_out_with_a_note_unless_asked_for(command):
    assert "275 monitored voltages.\nNote: Not monitored" in command("check", "ieee123")[1]
    assert "278 monitored" in command("check", "ieee123", "--set", 'limits.buses=["*"]')[1]
    assert "278 monitored" in command("check", "ieee123", "--set", "inverters.0.bus=610")[1]


def test_examples_are_listed_and_copied_but_never_over_a_file(command, tmp_path):
    code, text = command("examples")
    assert (code, [line.split()[0] for line in text.splitlines()]) == (0, list(bundled()))
    assert command("examples", "sce56")[0] == 0
    assert command("check", "sce56.yaml")[0] == 0
    (tmp_path / "sce56.yaml").write_text("mine")
    assert command("examples", "sce56")[0] == 2
    assert (tmp_path / "sce56.yaml").read_text() == "mine"
    code, text = command("ieee132")
    assert code == 2
    assert "did you mean 'ieee1" in text


def test_a_run_replaces_only_a_run_and_only_when_told(tmp_path):
    quick = LOCAL | {"time.steps": 1, "controller.policy": "none"}
    (tmp_path / "notes.txt").write_text("mine")
    cosim.run("sce56", out=tmp_path, overrides=quick, report=False)
    with pytest.raises(cosim.RunFolderError, match="already holds a run"):
        cosim.run("ieee13", out=tmp_path, overrides=quick)
    assert cosim.load(tmp_path).summary["name"] == "sce56"
    assert cosim.run("ieee13", out=tmp_path, overrides=quick, overwrite=True, report=False).summary["name"] == "ieee13"
    assert (tmp_path / "notes.txt").read_text() == "mine"

    (tmp_path / "work").mkdir()
    (tmp_path / "work" / "scenario.yaml").write_text("mine")
    with pytest.raises(cosim.RunFolderError, match="would replace"):
        cosim.run("sce56", out=tmp_path / "work", overrides=quick, overwrite=True)
    assert (tmp_path / "work" / "scenario.yaml").read_text() == "mine"
