"""``time.warm_up_s``. On constant inputs, a warm-up must equal the first steps of a longer run."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import cosim
from cosim.cli.app import app
from cosim.gym.environment import EemCosimEnv
from cosim.validation.verdict import validate

LOCAL = {"engine": "local"}
CHANNEL = {"voltage_noise_pu": 0.002, "power_noise": 0.02, "delay_steps": 2, "loss": 0.2}
BATTERY = {"name": "store", "bus": "680", "kw": 0, "battery": {"kw": 300, "kwh": 100, "soc": 0.6}}
LINE = """
new circuit.line basekv=12.47 bus1=src mvasc3=2000 mvasc1=2000
new line.a bus1=src bus2=a r1=5 x1=5 r0=9 x0=14 c1=0 c0=0 length=1
new load.a bus1=a kv=12.47 kw=600 kvar=200
set voltagebases=[12.47]
calcvoltagebases
"""


@pytest.fixture
def line(tmp_path):
    (tmp_path / "line.dss").write_text(LINE)
    return {
        "time": {"step_s": 60, "steps": 4},
        "feeder": {"model": str(tmp_path / "line.dss")},
        "inverters": [{"name": "pv", "bus": "a", "kw": 4000, "kva": 4400}],
        "profiles": {"load": 0.4, "pv": 0.9},
        "limits": {"average": [0.95, 1.05], "instant": [0.92, 1.06], "window_s": 240},
        "channel": {"delay_steps": 1},
        "run": LOCAL,
    }


@pytest.mark.parametrize("policy", ["eem_window", "primal_dual", "hindsight"])
def test_a_warm_up_of_a_window_equals_the_first_window_of_a_longer_run(line, policy):
    common = {"controller.policy": policy, "controller.period_s": 120}
    warmed = list(cosim.Simulation(line, overrides=common | {"time.warm_up_s": 240}))
    longer = list(cosim.Simulation(line, overrides=common | {"time.steps": 8}))
    assert [result.step for result in warmed] == [0, 1, 2, 3]
    np.testing.assert_array_equal([each.grid.v_pu for each in warmed], [each.grid.v_pu for each in longer[4:]])
    assert longer[0].grid.v_pu.max() > 1.06


def test_after_a_part_of_a_window_the_controller_keeps_the_recorded_windows(line, tmp_path):
    sun = pd.DataFrame(
        {"pv": [0.1, 0.1, 0.1, 0.1, 1, 1, 1, 1]}, pd.date_range("2024-06-01 12:00", periods=8, freq="min")
    )
    overrides = {"time.steps": 8, "time.warm_up_s": 100, "profiles.pv": sun, "channel.delay_steps": 0}
    result = cosim.run(line, out=tmp_path / "run", overrides=overrides | {"controller.policy": "hindsight"})
    # A window that began two steps early would spend the slack of the dark steps 2 and 3 in the bright 4 and 5.
    assert np.sqrt(np.mean(result.voltages["a.1"][4:] ** 2)) == pytest.approx(1.05, abs=5e-4)
    assert "warmed up for 120 s" in " ".join(result.summary["notes"])
    assert not (result.folder / "warm_up.bin").exists()


def test_nothing_trips_blows_or_drains_before_step_0(line, tmp_path):
    commands = [
        "new fuse.f monitoredobj=line.a ratedcurrent=60",
        "new storage.own bus1=a kv=12.47 kwrated=50 kva=50 kwhrated=100 %stored=80 state=discharging",
    ]
    inverters = [line["inverters"][0] | {"kw": 9000, "kva": 9000, "standard": "ieee1547"}, BATTERY | {"bus": "a"}]

    class Capped:
        def __init__(self, setup):
            self.command = cosim.Command([500, 300], [0, 0], battery_kw=[np.nan, 120])

        def decide(self, forecast, measurement):
            return self.command

    def run(name, **more):
        overrides = {"feeder.commands": commands, "inverters": inverters, "controller.policy": "none"} | more
        return cosim.run(line, out=tmp_path / name, overrides=overrides, controller=Capped, report=False)

    cold, prompt = run("cold"), run("prompt", **{"channel.delay_steps": 0})
    warmed = run("warmed", **{"time.warm_up_s": 300})
    assert cold.inverters.tripped_kw.max() > 0
    for table in ("inverters", "elements"):
        pd.testing.assert_frame_equal(getattr(warmed, table), getattr(prompt, table), atol=0.01)
    assert validate(warmed).passed


def test_both_engines_agree_and_a_broken_run_resumes(site):
    sections = {
        "time": {"steps": 6, "warm_up_s": 100},
        "channel": CHANNEL,
        "controller": {"forecast": "persistence"},
        "hil": {"devices": [{"inverter": "big", "address": "emulated"}]},
    }
    local, federated = site(run=LOCAL, **sections), site(**sections).run()
    assert local.run().devices.p_measured_kw.equals(federated.devices.p_measured_kw)
    local.assert_same_tables(federated, but=["devices"])
    assert validate(federated)["delivery"].status == "passed" and len(federated.devices) == 6
    traffic = (federated.folder / "device_traffic.jsonl").read_text().splitlines()
    assert -4 in {json.loads(entry).get("step") for entry in traffic}

    del sections["hil"]
    unbroken = site(run=LOCAL, **sections).run()
    for step, run in ((-2, LOCAL), (3, LOCAL), (3, {})):
        place = site(run=run, **sections)
        place.misbehave(step, "1 / 0")
        with pytest.raises(cosim.RunFailed) as failure:
            place.run()
        assert failure.value.result.summary["steps"] == max(step, 0)
        place.misbehave(None, None)
        cosim.resume(place.out, report=False)
        place.assert_same_tables(unbroken)


def test_an_agent_first_sees_the_warm_ups_last_measurement(line):
    environment = EemCosimEnv(line, {"time.warm_up_s": 60})
    seen, _ = environment.reset()
    np.testing.assert_allclose(seen["p"], 0.9 * 4000 / 4400, rtol=1e-4)
    assert seen["window_left"] == 1
    assert [environment.step([0, 0])[2] for _ in range(4)] == [False, False, False, True]


def test_a_step_of_delay_does_not_cut_the_hosting_capacity(line, tmp_path):
    (tmp_path / "s.yaml").write_text(json.dumps(line))

    words = ["hosting", str(tmp_path / "s.yaml"), "--policies", "dem", "--tolerance-pct", "25", "--jobs", "1"]
    done = CliRunner().invoke(app, [*words, "--out", str(tmp_path / "out")])
    assert done.exit_code == 0, done.output
    delayed_kw = pd.read_csv(tmp_path / "out" / "hosting.csv").capacity_kw[0]
    # Without a warm-up, a much smaller plant would already fail in step 0.
    plant = {"name": "pv", "bus": "a", "kw": 0.7 * delayed_kw}
    assert cosim.Simulation(line, overrides={"inverters": [plant]}).step().grid.v_pu.max() > 1.06


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"time.start": "12:01", "limits.window_align": "clock"}, "starts inside a window"),
        ({"helics.guests": ["controller"]}, "no steps before step 0"),
        ({"time.warm_up_s": 1e7}, "at most 600000"),
    ],
)
def test_a_warm_up_that_can_have_no_meaning_is_refused(line, overrides, cause):
    with pytest.raises(cosim.ScenarioError, match=cause):
        cosim.Simulation(line, overrides={"time.warm_up_s": 60} | overrides)
