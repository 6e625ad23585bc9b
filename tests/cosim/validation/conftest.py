"""A few real runs, made once. Tests change copies of them."""

import json
import shutil

import pandas as pd
import pytest

import cosim
from cosim.validation.verdict import validate

MASTER = """
new circuit.small basekv=12.47 pu=1.0 bus1=source mvasc3=2000 mvasc1=2000
new transformer.reg phases=3 windings=2 buses=[source head] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
new regcontrol.reg transformer=reg winding=2 vreg=121 band=1 ptratio=60 ctprim=200 r=4
new line.trunk bus1=head bus2=mid r1=0.3 x1=0.5 r0=0.8 x0=1.6 length=3 units=km normamps=300
new line.spur bus1=mid bus2=end r1=0.5 x1=0.5 r0=1.0 x0=1.6 length=3 units=km normamps=100
new capacitor.bank bus1=mid kv=12.47 kvar=300 states=[0]
new capcontrol.bank element=line.spur capacitor=bank type=current ctratio=1 ctphase=1 onsetting=12 offsetting=8
redirect loads.dss
set voltagebases=[12.47]
calcvoltagebases
"""
LOADS = """
new load.shop bus1=mid kv=12.47 kw=1200 kvar=300 vminpu=0.01 vlowpu=0.001
new load.pump bus1=end.1.2 phases=1 conn=delta kv=12.47 kw=200 kvar=80 model=2
new load.farm bus1=end.3 phases=1 kv=7.2 kw=300 kvar=100
"""
CONTROLLER = """
import numpy as np

class Quits:
    def __init__(self, setup):
        pass

    def decide(self, forecast, measurement):
        if forecast.step == 9:
            raise RuntimeError("gave up")
        return forecast.available_kw, np.zeros(len(forecast.available_kw))
"""
STEPS = 24


def write_small_scenario(folder, load):
    """Steps of a minute from 12:00, in windows of six. The sun covers the load of bus end from step 12 on."""
    (folder / "master.dss").write_text(MASTER)
    (folder / "loads.dss").write_text(LOADS)
    (folder / "quitter.py").write_text(CONTROLLER)
    times = [f"12:{minute:02}" for minute in range(STEPS)]
    pd.DataFrame({"time": times, "load": load}).to_csv(folder / "load.csv", index=False)
    pd.DataFrame({"time": times, "sun": [0.3] * 12 + [1.0] * 12}).to_csv(folder / "sun.csv", index=False)
    scenario = {
        "name": "</title></script><img src=x onerror=alert(1)>",
        "time": {"start": "12:00", "step_s": 60, "steps": STEPS},
        "feeder": {"model": "master.dss", "controls": "auto"},
        "inverters": [
            {"name": "=1+1", "bus": "end.3", "kw": 400, "overload": 1.1},
            {"name": "<a href='//x'>b</a></script>", "bus": "mid", "kw": 900},
        ],
        "profiles": {"load": {"file": "load.csv", "scale": 1}, "pv": {"file": "sun.csv"}},
        "limits": {"average": [0.95, 1.05], "instant": [0.93, 1.07], "window_s": 360},
        "controller": {"policy": "dem"},
        "run": {"engine": "local"},
    }
    (folder / "small.yaml").write_text(json.dumps(scenario))
    return folder / "small.yaml"


@pytest.fixture(scope="session")
def good_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("good")
    scenario = write_small_scenario(folder, [1.0] * 12 + [0.2] * 12)
    return cosim.run(scenario, out=folder / "run", report=False).folder


@pytest.fixture(scope="session")
def broken_run(tmp_path_factory):
    """Step 3 has no solution, and the user's controller, which predicts nothing, raises in step 9."""
    folder = tmp_path_factory.mktemp("broken")
    scenario = write_small_scenario(folder, [1, 1, 1, 4] + [1] * 20)
    overrides = {"controller.policy": "quitter:Quits", "feeder.controls": "fixed"}
    overrides["feeder.commands"] = "edit load.shop kw=10000 kvar=2500"
    with pytest.raises(cosim.RunFailed, match="gave up"):
        cosim.run(scenario, out=folder / "run", overrides=overrides, report=False)
    return folder / "run"


@pytest.fixture(scope="session")
def device_run(tmp_path_factory):
    """The paper's policy, which has duals, with an emulator in the loop, on a feeder with coordinates."""
    overrides = {
        "time.steps": 20,
        "controller.policy": "eem",
        "hil.devices": [{"inverter": "pv114", "address": "emulated"}],
        "run.engine": "local",
    }
    return cosim.run("ieee123", out=tmp_path_factory.mktemp("device"), overrides=overrides, report=False).folder


class Copy:
    """A run folder that a test may damage."""

    def __init__(self, original, folder):
        self.folder = shutil.copytree(original, folder)

    def table(self, name):
        return pd.read_parquet(self.folder / f"{name}.parquet")

    def save(self, name, frame):
        frame.to_parquet(self.folder / f"{name}.parquet", row_group_size=7)

    def change(self, name, steps, column, change, inverter=None):
        frame = self.table(name)
        rows = frame.step.isin(steps) & (True if inverter is None else frame.inverter == inverter)
        frame.loc[rows, column] = change(frame.loc[rows, column]) if callable(change) else change
        self.save(name, frame)

    def edit_summary(self, **values):
        path = self.folder / "summary.json"
        path.write_text(json.dumps(json.loads(path.read_text()) | values))

    def edit_scenario(self, old, new):
        path = self.folder / "scenario.yaml"
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    def validate(self):
        return validate(cosim.load(self.folder))


@pytest.fixture
def copy_of(tmp_path):
    return lambda run: Copy(run, tmp_path / "copy")


@pytest.fixture
def good(good_run, copy_of):
    return copy_of(good_run)


@pytest.fixture
def command(capsys):
    """Runs the command line here, and gives its exit code and all that it printed."""
    from cosim.cli.app import app

    def call(*words):
        with pytest.raises(SystemExit) as stop:
            app([str(word) for word in words])
        return stop.value.code, "".join(capsys.readouterr())

    return call
