"""docs/examples, started as docs/federation.md says. Each must do some good."""

import json
import os
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim.cli.app import main

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "docs" / "examples"


@pytest.fixture
def helics_run(site, port, monkeypatch):
    """Gives the run, and what the recorder captured by topic."""

    def run(scenario, name, script, *words, argument="{config}"):
        place = site()
        monkeypatch.chdir(place.folder)
        monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
        command = f"{name}={shlex.join([sys.executable, '-I', str(EXAMPLES / script)])} {argument}"
        with pytest.raises(SystemExit, match="0"):
            main(["runner", str(scenario), "--out=it", "--guest", command, f"--set=helics.port={port}", *words])
        place.spawn(sys.executable, "-c", "from helics.cli import cli; cli()", "run", "--path=it/runner.json").finish(0)
        recorded = {}
        for line in Path("it/recorded.txt").read_text().splitlines()[1:] if "--record" in words else ():
            recorded.setdefault(line.split()[1], []).append(json.loads(line.split()[-1].strip('"')))
        return cosim.load(next(Path("runs").iterdir())), recorded

    return run


def passed(result):
    return json.loads((result.folder / "validation.json").read_text())["passed"]


def test_the_transmission_source_sags_with_our_load(helics_run, port):
    words = "--record", "--set=time.steps=12", f"--set=helics.broker=127.0.0.1:{port}"
    result, recorded = helics_run(EXAMPLES / "transmission.yaml", "transmission", "transmission.py", *words)
    steps = result.steps
    np.testing.assert_allclose(recorded["feeder/load"], 1000 * steps[["substation_kw", "substation_kvar"]])
    np.testing.assert_allclose(recorded["transmission/voltage"], steps.source_pu, atol=1e-6)
    drop_pu = (0.1 * steps.substation_kw + 0.6 * steps.substation_kvar)[:-1] / 100_000  # RP + XQ, to first order
    np.testing.assert_allclose(steps.source_pu, [1, *(1 - drop_pu)], atol=2e-4)
    assert drop_pu.min() > 0.003 and passed(result)
    # The controller's model follows it.
    assert (result.predicted_voltages - result.voltages)[1:].abs().median().max() < 2e-4


def test_the_depot_charges_without_the_sag_of_full_power(helics_run):
    result, recorded = helics_run(EXAMPLES / "depot.yaml", "depot", "depot.py", "--record")
    np.testing.assert_allclose(recorded["depot/kw"], result.loads.depot, atol=1e-6)
    np.testing.assert_allclose(recorded["feeder/depot_voltages"], result.voltages[["680.1", "680.2", "680.3"]])
    assert result.loads.depot.sum() * 180 / 3600 == pytest.approx(1500) and passed(result)
    full_power = cosim.Simulation(EXAMPLES / "depot.yaml", overrides={"helics": None}).step()
    assert full_power.grid.v_pu.min() < 0.945 < 0.95 < result.summary["v_min_pu"]


def test_the_outside_controller_is_steady_and_lowers_the_voltage_on_frames_and_on_vectors(helics_run, port):
    settings = {"controller.policy": "none", "time.steps": 40}
    words = [f"--set={key}={value}" for key, value in settings.items()]
    single_port = "--set=helics.core=zmq_ss"
    frames, _ = helics_run(
        "ieee13", "controller", "outside_controller.py", *words, single_port, argument=f"127.0.0.1:{port}"
    )
    vectors, _ = helics_run("ieee13", "controller", "vector_controller.py", *words)
    np.testing.assert_allclose(frames.inverters.q_kvar, vectors.inverters.q_kvar, atol=1e-3)
    idle = cosim.run("ieee13", overrides=settings | {"run.engine": "local"}, report=False).summary
    assert frames.summary["policy"] == "outside" and frames.summary["steps_out"] < idle["steps_out"] / 2
    assert frames.inverters.groupby("inverter").q_kvar.diff().abs().max() < 200
    assert frames.summary["tap_moves"] <= idle["tap_moves"] + 8
