"""Several feeders under one transmission model, and the boundary voltage settled within each step."""

import importlib.util
import json
import os
import shlex
import signal
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.cli.app import main
from cosim.simulation import drafts
from cosim.simulation.control_loop import ControlLoop
from cosim.simulation.driven_source import at_source
from cosim.simulation.grid_loop import GridLoop
from cosim.supervision.feeder_group import read_feeders
from cosim.validation.verdict import validate
from eem.devices.device import Command
from feeders.reader.master import open_feeder
from feeders.replay import Replay

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "docs" / "examples"
NAMES = ("town", "suburb", "valley")

# A source that sags with the sum of the feeders' loads, by ``gain`` pu for each MW. It publishes only changes.
SAGGING = """
import json, sys
import helics as h

port, names, steps, gain, iterates = json.loads(sys.argv[1])
info = h.helicsCreateFederateInfo()
h.helicsFederateInfoSetCoreTypeFromString(info, "zmq")
address = f"--broker_address=tcp://127.0.0.1 --brokerport={port} --local_interface=tcp://127.0.0.1"
h.helicsFederateInfoSetCoreInitString(info, address + " --networktimeout=90s")
h.helicsFederateInfoSetTimeProperty(info, h.HELICS_PROPERTY_TIME_PERIOD, 30)
federate = h.helicsCreateValueFederate("transmission", info)
voltage = h.helicsFederateRegisterGlobalTypePublication(federate, "transmission/voltage", "double", "pu")
loads = [h.helicsFederateRegisterSubscription(federate, name + "/load") for name in names]
[h.helicsInputSetDefaultComplex(load, 0, 0) for load in loads]
h.helicsFederateEnterExecutingMode(federate)
time_s, told = 0, 0
while time_s <= 30 * steps:
    load_mw = sum(h.helicsInputGetComplex(load).real for load in loads) / 1e6
    if abs(1 - gain * load_mw - told) > 1e-6:
        h.helicsPublicationPublishDouble(voltage, told := 1 - gain * load_mw)
    request = h.HELICS_ITERATION_REQUEST_ITERATE_IF_NEEDED if iterates else h.HELICS_ITERATION_REQUEST_NO_ITERATION
    time_s, _ = h.helicsFederateRequestTimeIterative(federate, time_s + 30, request)
h.helicsFederateDisconnect(federate)
"""


def coupled(port, name, **more):
    publish = [{"topic": "{name}/load", "quantity": "substation_power"}]
    subscribe = [{"topic": "transmission/voltage", "target": "source_pu"}]
    return {"name": name, "port": port, "guests": ["transmission"], "publish": publish, "subscribe": subscribe} | more


def sagging(place, port, names, steps, gain=0.005, iterates=True):
    return place.spawn(sys.executable, "-I", "-c", SAGGING, json.dumps([port, names, steps, gain, iterates]))


def direct_fixed_point(results, step, voltages_pu):
    """PYPOWER and the validation's own OpenDSS circuits in one loop, at the recorded loads, inverters and taps."""
    voltages = dict.fromkeys(results, 1.0)
    for _ in range(8):
        loads_va = {}
        for name, (result, replay) in results.items():
            inverters = result.inverters.query(f"step == {step}")
            rows = (table.drop(columns="step").to_numpy()[step] for table in (result.loads, result.controls))
            replay.set_source(voltages[name])
            solved = replay.solve(next(rows), inverters.p_kw.to_numpy(), inverters.q_kvar.to_numpy(), next(rows))
            loads_va[name] = 1000 * complex(solved.substation_kw, solved.substation_kvar)
        voltages = voltages_pu(loads_va)
    return voltages


def test_the_examples_boundary_voltages_are_the_two_solvers_fixed_point_from_step_0(site, port, monkeypatch, capsys):
    pytest.importorskip("pypower")
    place, steps = site(), int(os.environ.get("TRANSMISSION_STEPS", 4))
    monkeypatch.chdir(place.folder)
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    guest = f"transmission={shlex.join([sys.executable, '-I', str(EXAMPLES / 'case9.py')])} {{config}}"
    words = ["--out=it", "--guest", guest, f"--set=helics.port={port}", f"--set=time.steps={steps}"]
    with pytest.raises(SystemExit, match="0"):
        main(["runner", *(str(EXAMPLES / f"{name}.yaml") for name in NAMES), *words])
    assert "--no-kill-on-error" in capsys.readouterr().out
    place.spawn(sys.executable, "-c", "from helics.cli import cli; cli()", "run", "--path=it/runner.json").finish(0)

    (folder,) = Path("runs").iterdir()
    table, results = pd.read_csv(folder / "feeders.csv", index_col="feeder"), {}
    for name in NAMES:
        result, feeder = cosim.load(folder / name), drafts.read(EXAMPLES / f"{name}.yaml").scenario.feeder
        results[name] = result, Replay(open_feeder(feeder.model, feeder.commands), result.layout)
        assert table.cost[name] == pytest.approx(result.steps.cost.sum()) and table.validation[name] == "passed"
        assert result.steps.boundary_settled.all() and result.steps.boundary_rounds.min() >= 2
    specification = importlib.util.spec_from_file_location("example", EXAMPLES / "case9.py")
    specification.loader.exec_module(example := importlib.util.module_from_spec(specification))
    recorded = pd.DataFrame({name: result.steps.source_pu for name, (result, _) in results.items()})
    direct = pd.DataFrame([direct_fixed_point(results, step, example.voltages_pu) for step in range(steps)])
    print(f"The largest error is {(recorded - direct).abs().max().max():.1e} pu.")
    np.testing.assert_allclose(recorded, direct, atol=1e-4, rtol=0)
    assert (recorded.iloc[0] - pd.Series(example.voltages_pu(dict.fromkeys(NAMES, 0j)))).abs().min() > 1e-3
    # The controller's model follows a voltage that it hears of a step late.
    valley = results["valley"][0]
    assert (valley.predicted_voltages - valley.voltages)[1:].abs().max().max() < 2e-3


@pytest.mark.parametrize(
    ("iterate", "guest_iterates", "finding"),
    [
        ({"max_rounds": 2, "tolerance_pu": 1e-7}, True, "4 steps did not settle"),
        (True, False, "it must iterate"),
        (None, True, "'transmission' asks to iterate"),
    ],
)
def test_a_boundary_that_is_not_settled_is_never_silent(site, port, iterate, guest_iterates, finding):
    place = site(time={"steps": 4, "warm_up_s": 60}, helics=coupled(port, "a", iterate=iterate))
    sagging(place, port, ["a"], 4, 0.05, guest_iterates)
    result = place.run()
    if iterate is None:
        assert finding in " ".join(result.summary["notes"]) and "boundary_rounds" not in result.steps
        return
    check = validate(result)["boundary"]
    assert check.status == "warning" and finding in check.message and not result.steps.boundary_settled.any()
    assert result.steps.boundary_gap_pu.isna().all() != guest_iterates


def test_with_a_lab_device_the_recorded_voltage_answers_the_recorded_load(site, port):
    hil = {"devices": [{"inverter": "big", "address": "emulated"}]}
    place = site(time={"steps": 6, "warm_up_s": 60}, helics=coupled(port, "a", iterate=True), hil=hil)
    sagging(place, port, ["a"], 6, 0.02)
    result = place.run()
    np.testing.assert_allclose(result.steps.source_pu, 1 - 0.02 * result.steps.substation_kw / 1000, atol=1.2e-5)
    checks = validate(result)
    assert checks["boundary"].status == checks["guests"].status == checks["replay"].status == "passed"


@pytest.mark.parametrize("fault", ["1 / 0", "time.sleep(600)"])
def test_a_feeder_that_fails_is_named_and_the_other_keeps_the_steps_that_it_has_alone(site, port, fault):
    sound = site(helics=coupled(port, "sound"), controller={"policy": "volt_var"})
    broken = site(helics=coupled(port, "broken"))
    broken.misbehave(5, fault)
    guest = sagging(sound, port, ["sound", "broken"], 40, iterates=False)
    running = sound.command("feeders", sound.scenario, broken.scenario, "--out", "all")
    if "sleep" in fault:  # all of it is killed, so that no process of its own can tell
        running.until(broken.has_reached_mischief)
        next(each for each in running.process.children() if str(broken.scenario) in each.cmdline()).kill()
    running.finish(3, "the feeder 'broken' failed")
    guest.finish(0, "the feeder 'broken' failed")

    table = pd.read_csv(sound.folder / "all" / "feeders.csv", index_col="feeder")
    assert table.cause["sound"].startswith("stopped, because the feeder 'broken' failed")
    assert table.steps["broken"] == 5 and table.steps["sound"] in (5, 6)
    result = cosim.load(sound.folder / "all" / "sound")
    assert result.summary["tables_written"]
    case = drafts.read(sound.scenario).prepare()
    grid, control = GridLoop(at_source(case, float(result.steps.source_pu[0]))), ControlLoop(case)
    for step, source_pu in enumerate(result.steps.source_pu):
        actual = case.coupling.apply(case.inputs.at(step), [source_pu])
        alone = grid.step(actual, control.step(actual, None)[0])
        np.testing.assert_array_equal(alone.v_pu, result.voltages.drop(columns="step").iloc[step])


def test_no_control_acts_in_a_trial(site):
    case = drafts.read(site(helics=coupled(1, "a")).scenario).prepare()
    grid, idle = GridLoop(case), Command(np.zeros(2), np.zeros(2))
    low = case.coupling.apply(case.inputs.at(0), [0.95])
    before = grid.simulator.taps.copy()
    assert np.array_equal(grid.solve(low, idle, is_trial=True).solution.taps, before)
    assert (grid.solve(low, idle).solution.taps > before).all()


def test_feeders_that_would_clash_are_refused_before_any_starts(site):
    publish = [{"topic": "load", "quantity": "substation_power"}]
    scenarios = [str(site(helics={"port": port, "publish": publish}).scenario) for port in (4000, 4100)]
    with pytest.raises(cosim.ScenarioError) as refusal:
        read_feeders(scenarios, [])
    assert [problem.key for problem in refusal.value.problems] == ["helics.name", "helics.publish", "helics"]
    for section, cause in (
        ({"iterate": True}, "source_pu"),
        (coupled(1, None), "stands for"),
        ({"name": "a/b"}, "letters"),
    ):
        with pytest.raises(cosim.ScenarioError, match=cause):
            drafts.read(site(helics=section).scenario).prepare()


def test_a_killed_relay_is_named_at_once(site, port):
    publish = [{"topic": "load", "quantity": "substation_power"}]
    place = site(helics={"port": port, "core": "zmq_ss", "publish": publish}, run={"step_timeout_s": 600})
    place.misbehave(3, "time.sleep(600)")
    running = place.start()
    running.until(place.has_reached_mischief)
    running.part("grid").children()[0].send_signal(signal.SIGKILL)
    running.finish(3, "the grid lost its relay")
    assert place.load().summary["steps"] == 3


def test_a_named_run_whose_parts_are_started_by_hand_serves_another_on_its_single_port(site, port):
    common = {"time": {"steps": 4}, "controller": {"policy": "none"}}
    first = site(**common, helics={"name": "a", "guests": ["b/grid"]})
    second = site(**common, helics={"name": "b", "broker": f"127.0.0.1:{port}", "core": "zmq_ss"})
    address = f"127.0.0.1:{port}"
    parts = [first.command("broker", first.scenario, "--listen", address), second.start()]
    for role in ("player", "controller", "grid"):
        parts.append(first.command("federate", role, first.scenario, "--broker", address, "--out", role))
    for part in parts:
        part.finish(0)
    second.assert_same_tables(cosim.load(first.folder / "grid"))
