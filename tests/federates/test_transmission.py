"""Several feeders under one transmission model, and the boundary voltage settled within each step."""

import importlib.util
import json
import os
import shlex
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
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
from federates.transport.roster import blame_for_broker
from feeders.reader.master import open_feeder
from feeders.replay import Replay

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "docs" / "examples"
NAMES = ("town", "suburb", "valley")

# A source that sags with the sum of the feeders' loads, by ``gain`` pu for each MW. It publishes only changes.
SAGGING = """
import json, sys
import helics as h

port, names, steps, gain, iterates, period_s, waits = json.loads(sys.argv[1])
info = h.helicsCreateFederateInfo()
h.helicsFederateInfoSetCoreTypeFromString(info, "zmq")
address = f"--broker_address=tcp://127.0.0.1 --brokerport={port} --local_interface=tcp://127.0.0.1"
h.helicsFederateInfoSetCoreInitString(info, address + " --networktimeout=90s")
h.helicsFederateInfoSetTimeProperty(info, h.HELICS_PROPERTY_TIME_PERIOD, period_s)
h.helicsFederateInfoSetFlagOption(info, h.HELICS_FLAG_WAIT_FOR_CURRENT_TIME_UPDATE, waits)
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

# A price that takes longer to work out than the rounds take.
SLOW_MARKET = """
import sys, time
import helics as h

info = h.helicsCreateFederateInfo()
h.helicsFederateInfoSetCoreTypeFromString(info, "zmq")
address = f"--broker_address=tcp://127.0.0.1 --brokerport={sys.argv[1]} --local_interface=tcp://127.0.0.1"
h.helicsFederateInfoSetCoreInitString(info, address + " --networktimeout=90s")
federate = h.helicsCreateValueFederate("market", info)
price = h.helicsFederateRegisterGlobalTypePublication(federate, "market/price", "double", "")
h.helicsFederateEnterExecutingMode(federate)
for time_s in range(0, 150, 30):
    time.sleep(0.3)
    h.helicsPublicationPublishDouble(price, 0.3 + time_s / 1000)
    h.helicsFederateRequestTime(federate, time_s + 30)
h.helicsFederateDisconnect(federate)
"""


def coupled(port, name, **more):
    publish = [{"topic": "{name}/load", "quantity": "substation_power"}]
    subscribe = [{"topic": "transmission/voltage", "target": "source_pu"}]
    return {"name": name, "port": port, "guests": ["transmission"], "publish": publish, "subscribe": subscribe} | more


def sagging(place, port, names, steps, gain=0.005, iterates=True, period_s=30, waits=False):
    orders = json.dumps([port, names, steps, gain, iterates, period_s, waits])
    return place.spawn(sys.executable, "-I", "-c", SAGGING, orders)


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
    place, steps = site(), int(os.environ.get("TRANSMISSION_STEPS", 2))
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


def test_a_step_that_runs_out_of_rounds_or_that_the_guest_skips_is_marked(site, port):
    place = site(time={"steps": 4}, helics=coupled(port, "a", iterate={"max_rounds": 2, "tolerance_pu": 1e-7}))
    sagging(place, port, ["a"], 4, 0.05, period_s=60)
    result = place.run()
    check = validate(result)["boundary"]
    assert check.status == "warning" and "4 steps did not settle" in check.message and "must iterate" in check.message
    assert not result.steps.boundary_settled.any()
    assert result.steps.boundary_gap_pu.isna().tolist() == [True, False, True, False]


def test_a_guest_that_would_wait_for_the_rounds_to_end_is_refused(site, port):
    place = site(helics=coupled(port, "a", iterate=True))
    sagging(place, port, ["a"], 4, waits=True)
    with pytest.raises(cosim.RunFailed, match="'transmission': with its flag wait_for_current_time_update"):
        place.run()


def test_with_a_lab_device_and_a_slow_second_guest_the_recorded_voltage_answers_the_recorded_load(site, port):
    section = coupled(port, "a", iterate=True, guests=2)
    section["subscribe"].append({"topic": "market/price", "target": "grid_price"})
    hil = {"devices": [{"inverter": "big", "address": "emulated"}]}
    place = site(time={"steps": 4, "warm_up_s": 60}, helics=section, hil=hil, run={"step_timeout_s": 20})
    sagging(place, port, ["a"], 4, 0.02)
    place.spawn(sys.executable, "-I", "-c", SLOW_MARKET, port)
    result = place.run()
    np.testing.assert_allclose(result.steps.source_pu, 1 - 0.02 * result.steps.substation_kw / 1000, atol=1.2e-5)
    np.testing.assert_allclose(result.steps.grid_price, [0.33, 0.36, 0.39, 0.42])
    checks = validate(result)
    assert checks["boundary"].status == checks["guests"].status == checks["replay"].status == "passed"


def test_a_feeder_that_is_killed_whole_is_named_in_the_summary(site, port):
    sound = site(helics=coupled(port, "sound"), controller={"policy": "none"})
    broken = site(helics=coupled(port, "broken"))
    broken.misbehave(5, "time.sleep(600)")
    guest = sagging(sound, port, ["sound", "broken"], 40, iterates=False)
    running = sound.command("feeders", sound.scenario, broken.scenario, "--out", "all")
    running.until(broken.has_reached_mischief)
    next(each for each in running.process.children() if str(broken.scenario) in each.cmdline()).kill()
    running.finish(3, "the feeder 'broken' failed")
    guest.finish(0, "the feeder 'broken' failed")
    table = pd.read_csv(sound.folder / "all" / "feeders.csv", index_col="feeder")
    assert table.cause["sound"].startswith("stopped, because the feeder 'broken' failed")
    assert table.steps["broken"] == 5 and table.steps["sound"] in (5, 6)


def test_a_feeder_that_raises_is_named_and_the_other_keeps_the_steps_that_it_has_alone(site, port):
    section = coupled(port, "sound", guests=["transmission", "broken/grid"])
    sound = site(helics=section, controller={"policy": "volt_var"})
    broken = site(helics=coupled(port, "broken", broker=f"127.0.0.1:{port}"))
    broken.misbehave(5, "1 / 0")
    guest = sagging(sound, port, ["sound", "broken"], 40, iterates=False)
    with ThreadPoolExecutor() as pool, pytest.raises(cosim.RunFailed, match="the feeder 'broken' failed") as failure:
        pool.submit(broken.run)
        sound.run()
    guest.finish(0, "the feeder 'broken' failed")

    result = failure.value.result
    assert result.summary["tables_written"] and len(result.steps) in (5, 6)
    case = drafts.read(sound.scenario).prepare()
    grid, control = GridLoop(at_source(case, float(result.steps.source_pu[0]))), ControlLoop(case)
    for step, source_pu in enumerate(result.steps.source_pu):
        actual = case.coupling.apply(case.inputs.at(step), [source_pu])
        alone = grid.step(actual, control.step(actual, None)[0])
        np.testing.assert_array_equal(alone.v_pu, result.voltages.drop(columns="step").iloc[step])


def test_a_lost_broker_is_laid_to_the_feeder_that_it_belongs_to():
    assert blame_for_broker("north/eem-cosim", "south") == "stopped, because the feeder 'north' failed: "
    assert not any(blame_for_broker(name, "south") for name in ("south/eem-cosim", "eem-cosim", "a/stock", None))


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
    parts = [first.command("broker", first.scenario, "--listen", address)]
    for role in ("player", "controller", "grid"):
        parts.append(first.command("federate", role, first.scenario, "--broker", address, "--out", role))
    second.run()
    for part in parts:
        part.finish(0)
    second.assert_same_tables(cosim.load(first.folder / "grid"))
