"""Other people's federates in ours. A run takes seconds, so each shows several things."""

import json
import sys
from pathlib import Path

import helics
import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.validation.verdict import validate

STOCK_BROKER = Path(helics.__file__).parent / "install" / "bin" / "helics_broker"

# Acts as each step begins, by the statement that it is given, and prints what it had read by then.
GUEST = """
import json, os, sys, time
import helics as h

name, port, steps, publishes, reads, statement, core = json.loads(sys.argv[1])
connection = f"--federates=1 --broker_address=tcp://127.0.0.1 --brokerport={port}"
info = h.helicsCreateFederateInfo()
h.helicsFederateInfoSetCoreTypeFromString(info, core)
h.helicsFederateInfoSetCoreInitString(info, connection + " --networktimeout=90s")
h.helicsFederateInfoSetFlagOption(info, h.HELICS_FLAG_UNINTERRUPTIBLE, True)
federate = h.helicsCreateValueFederate(name, info)
out = [h.helicsFederateRegisterGlobalTypePublication(federate, *each) for each in publishes]
inputs = {topic: h.helicsFederateRegisterSubscription(federate, topic) for topic in reads}
h.helicsFederateEnterExecutingMode(federate)
print("{}", flush=True)
for step in range(steps):
    if (step + 1) * 30 > h.helicsFederateGetCurrentTime(federate):
        h.helicsFederateRequestTime(federate, (step + 1) * 30)
    new = {topic: each for topic, each in inputs.items() if h.helicsInputIsUpdated(each)}
    read = {t: [h.helicsInputGetVector(each), h.helicsInputGetInjectionUnits(each)] for t, each in new.items()}
    print(json.dumps(read), flush=True)
    exec(statement)
h.helicsFederateDisconnect(federate)
"""
SOURCE = {"topic": "transmission/voltage", "target": "source_pu"}
VOLTAGE = ["transmission/voltage", "double", "pu"]


def guest(place, name, port, steps, statement="", publishes=(), reads=(), core="zmq"):
    orders = json.dumps([name, port, steps, publishes, reads, statement, core])
    return place.spawn(sys.executable, "-I", "-c", GUEST, orders)


def values_read(command, topic):
    rows = [json.loads(line) for line in command.text.splitlines() if line.startswith("{")]
    read = [row[topic] for row in rows if topic in row]
    return np.array([numbers for numbers, _ in read]), {unit for _, unit in read}


def stock_broker(place, port, federates):
    return place.spawn(STOCK_BROKER, f"-f{federates}", f"--port={port}", "--local_interface=tcp://127.0.0.1")


def test_on_a_stock_broker_a_guest_that_holds_the_source_gives_the_tables_of_a_command(site, port):
    limits = {"average": [0.9, 1.09], "instant": [0.9, 1.12]}
    sections = {"time": {"steps": 8}, "controller": {"policy": "eem_window"}, "limits": limits}
    section = {
        "broker": f"127.0.0.1:{port}",
        "publish": [{"topic": "feeder/load", "quantity": "substation_power"}],
        "subscribe": [SOURCE],
    }
    place = site(**sections, helics=section)
    broker = stock_broker(place, port, 4)
    statement = """
out[0].publish(1.02)
h.helicsFederateRequestTimeIterative(federate, (step + 2) * 30, h.HELICS_ITERATION_REQUEST_ITERATE_IF_NEEDED)
"""
    other = guest(place, "transmission", port, 9, statement, [VOLTAGE], ["feeder/load"])
    result = place.run()
    other.finish(0)
    broker.finish(0)
    assert "'transmission' asks to iterate" in " ".join(result.summary["notes"])

    by_command = site(**sections, feeder={"commands": ["edit vsource.source pu=1.02"]}, run={"engine": "local"}).run()
    place.assert_same_tables(by_command, but=["steps"])
    assert result.steps.drop(columns="source_pu").equals(by_command.steps)
    read, units = values_read(other, "feeder/load")
    np.testing.assert_allclose(read, 1000 * result.steps[["substation_kw", "substation_kvar"]], rtol=1e-12)
    assert units == {"VA"} and validate(result).passed
    result.steps.assign(source_pu=1.021).to_parquet(place.out / "steps.parquet")
    assert validate(place.load())["replay"].status == "failed"


def test_each_kind_of_value_acts_in_its_step_and_a_latecomer_is_served(site, port):
    section = {
        "port": port,
        "guests": 1,
        "publish": [
            {"topic": "pv/s", "quantity": "inverter_power", "element": "big"},
            {"topic": "pv/v", "quantity": "voltage", "element": "675.2"},
        ],
        "subscribe": [
            {"topic": "town/volts", "target": "source_pu"},
            {"topic": "town/load", "target": "load_kw", "element": "671"},
            {"topic": "town/price", "target": "grid_price"},
            {"topic": "town/sun", "target": "available_kw", "element": "small", "default": 50},
            {"topic": "nobody/tariff", "target": "feed_in_price", "default": 0.07},
        ],
    }
    place = site(time={"steps": 8}, helics=section, controller={"forecast": "persistence"})
    place.misbehave(3, "while not (HERE / 'go').exists(): time.sleep(0.01)")
    with (place.folder / "scripted.py").open("a") as file:
        file.write("Scripted.decide = lambda self, f, m, decide=Scripted.decide: ")
        file.write("print(f.load_kw[0], f.source_pu) or decide(self, f, m)\n")
    kinds = ["volts", "complex", "V"], ["load", "double", "MW"], ["price", "double", "$/MWh"], ["sun", "string", ""]
    statement = """
out[0].publish(115e3 / 3**0.5 * (1 - step / 100) * (0.6 + 0.8j)), out[1].publish(0.5 + step / 10)
if step in (0, 4): out[2].publish(100.0 + step)
if step >= 2: out[3].publish(str(100 * step))
"""
    guest(place, "town", port, 8, statement, [[f"town/{name}", *rest] for name, *rest in kinds])
    running = place.start()
    running.until(place.has_reached_mischief)
    assert set(running.listening_hosts()) == {"127.0.0.1"}
    late = guest(place, "scope", port, 9, "time.sleep(6 * (step == 5))", reads=["pv/s", "pv/v"])
    late.until(lambda: "{}" in late.text)
    (place.folder / "go").touch()
    running.finish(0, f"127.0.0.1:{port}", "'scope' joined late", "nobody/tariff never", "first arrived in step 2")
    late.finish(0)

    result, step = place.load(), np.arange(8)
    np.testing.assert_allclose(result.steps.source_pu, 1 - step / 100)
    np.testing.assert_allclose(result.loads["671"], 500 + 100 * step)
    np.testing.assert_allclose(result.steps.grid_price, [0.1] * 4 + [0.104] * 4)
    assert set(result.steps.feed_in_price) == {0.07}
    assert result.inverters.query("inverter == 'small'").available_kw.tolist() == [50, 50, *range(200, 800, 100)]
    told = np.loadtxt(place.out / "logs" / "controller.log")
    np.testing.assert_allclose(told.T, [[500, *(500 + 100 * step[:-1])], 1 - step / 100])
    big = result.inverters.query("inverter == 'big'")
    np.testing.assert_allclose(values_read(late, "pv/s")[0][-3:], 1000 * big[["p_kw", "q_kvar"]][-3:])
    np.testing.assert_allclose(values_read(late, "pv/v")[0][-3:, 0], result.voltages["675.2"][-3:])
    checks = {
        item["name"]: item["status"] for item in json.loads((place.out / "validation.json").read_text())["checks"]
    }
    assert checks["replay"] == checks["power_balance"] == checks["cost"] == "passed"


def test_a_guest_that_dies_is_named_and_no_other_is_left_hanging(site, port):
    publish = [{"topic": "feeder/load", "quantity": "substation_power"}]
    # Only a series from time 0 may end a step early.
    place = site(time={"steps": 6}, helics={"port": port, "guests": 2, "publish": publish, "subscribe": [SOURCE]})
    guest(place, "transmission", port, 40, "out[0].publish(1.0), 1 / (step < 4)", [VOLTAGE], ["feeder/load"])
    bystander = guest(place, "scope", port, 40, reads=["feeder/load"])
    with pytest.raises(cosim.RunFailed, match="the guest 'transmission' has failed or left") as failure:
        place.run()
    assert failure.value.result.summary["steps"] == 5
    assert bystander.process.wait(60) == 1 and "transmission" in bystander.text
    with pytest.raises(cosim.RunFolderError, match="guests"):
        cosim.resume(place.out)


def test_on_the_single_port_a_latecomer_is_served_and_a_guest_that_leaves_early_is_named(site, port):
    publish = [{"topic": "pv/v", "quantity": "voltage", "element": "675.2"}]
    section = {"port": port, "core": "zmq_ss", "guests": 1, "publish": publish, "subscribe": [SOURCE]}
    place = site(time={"steps": 1000}, helics=section)  # the broker may hear of a leaving only some steps later
    place.misbehave(2, "while not (HERE / 'go').exists(): time.sleep(0.01)")
    statement = "while step == 8 and not os.path.exists('fail'): time.sleep(0.01)\nout[0].publish(1 / (step < 8))"
    guest(place, "transmission", port, 40, statement, [VOLTAGE], ["pv/v"], "zmq_ss")
    running = place.start()
    running.until(place.has_reached_mischief)
    late = guest(place, "scope", port, 1000, reads=["pv/v"], core="zmq_ss")
    late.until(lambda: "{}" in late.text)
    (place.folder / "go").touch()
    late.until(lambda: late.text.count("pv/v") >= 3)
    (place.folder / "fail").touch()
    running.finish(3, "the guest 'transmission' has failed or left")
    assert late.process.wait(60) == 1 and "transmission" in late.text
    assert np.isin(values_read(late, "pv/v")[0], place.load().voltages["675.2"]).all()


def test_with_few_meters_no_topic_tells_an_outside_controller_a_load_or_a_voltage(site, port):
    section = {"port": port, "guests": ["controller"], "subscribe": [SOURCE | {"default": 1.01}]}
    place = site(time={"steps": 3}, controller={"policy": "none"}, helics=section)
    typed = ["player/forecast/load_kw", "grid/measurements/load_kw", "grid/measurements/v_pu"]
    statement = """
h.helicsFederateRequestTime(federate, (step + 1) * 30 + 0.001)
frames = [h.helicsInputGetBytes(inputs[topic]) for topic in ("player/actual", "player/forecast", "grid/measurements")]
open("overheard", "ab").write(b"".join(data[4 + int.from_bytes(data[:4], "little") :] for data in frames))
out[0].publish([100.0, 200.0]), out[1].publish([-10.0, -20.0 * step])
"""
    setpoints = [["controller/p_set_kw", "vector", "kW"], ["controller/q_set_kvar", "vector", "kvar"]]
    reads = [*typed, "player/actual", "player/forecast", "grid/measurements"]
    statement += "[h.helicsInputGetBytes(inputs[topic]) for topic in reads[3:]]"
    controller = guest(place, "controller", port, 3, statement, setpoints, reads)
    result = place.run(overrides={"meters": "inverters"})
    controller.finish(0)

    assert result.summary["policy"] == "outside" and set(result.steps.source_pu) == {1.01}
    np.testing.assert_allclose(result.inverters.q_kvar, [-10, 0, -10, -20, -10, -40], atol=0.01)
    overheard = np.fromfile(place.folder / "overheard")
    hidden = pd.concat([result.loads, result.voltages], axis=1).drop(columns=["step", "652.1"]).to_numpy()
    assert result.steps.substation_kw[0] in overheard and not np.isin(hidden, overheard).any()
    for topic in typed:
        read, _ = values_read(controller, topic)
        assert read.size and np.isnan(read).all()


def test_parts_that_are_started_by_hand_join_a_stock_broker_and_name_a_guest_that_never_comes(site, port):
    section = {"broker": f"127.0.0.1:{port}", "guests": ["controller", "depot"]}
    section["subscribe"] = [{"topic": "depot/kw", "target": "load_kw", "element": "671"}]
    place = site(controller={"policy": "none"}, helics=section, run={"start_timeout_s": 8})
    stock_broker(place, port, 4)
    parts = [place.command("federate", name, place.scenario, "--out", name) for name in ("grid", "player")]
    for part in parts:
        part.finish(3, "guest 'depot' never joined", "Nobody publishes depot/kw")
