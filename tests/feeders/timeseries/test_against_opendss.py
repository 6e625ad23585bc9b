"""Runs with no control against OpenDSS's own time-series modes."""

import numpy as np
import pytest

import cosim
from cosim.validation.verdict import validate
from tests.feeders.timeseries.random_models import POINTS, random_model, time_series

IDLE = [{"name": "idle", "bus": "b", "kw": 1}]
MODES = ("daily", "yearly", "duty")


def scenario(master, step_s, steps, inverters=IDLE):
    return {
        "feeder": {"model": str(master), "controls": "auto"},
        "inverters": inverters,
        "time": {"start": "00:00", "step_s": step_s, "steps": steps},
        "profiles": {"load": "from_feeder", "pv": "from_feeder" if inverters == "from_feeder" else 0},
        "limits": {"average": [0.8, 1.2], "instant": [0.8, 1.2]},
        "controller": {"policy": "none"},
        "run": {"engine": "local"},
    }


def mixed(folder, seed):
    """One in three has steps of a second, shorter than every delay."""
    mode, step_s, own_pv = MODES[seed % 3], 1 if seed // 3 % 3 == 2 else 900, seed % 2 == 0
    (master := folder / "master.dss").write_text(random_model(seed, mode, step_s, own_pv=own_pv))
    steps = POINTS + 6
    expected = time_series(master, mode, step_s, steps, delays=step_s == 1)
    return scenario(master, step_s, steps, "from_feeder" if own_pv else IDLE), expected


@pytest.mark.parametrize("seed", range(18))
def test_a_random_model_follows_opendss_with_its_taps_and_stored_energy(tmp_path, seed):
    settings, expected = mixed(tmp_path, seed)
    simulation = cosim.Simulation(settings)
    columns = simulation._case.layout.element_columns
    stored = [place for place, name in enumerate(columns) if name.endswith(".kwh")]
    for result, (v_pu, taps, kwh) in zip(simulation, expected, strict=True):
        assert result.grid.v_pu == pytest.approx([v_pu[name] for name in simulation.setup.voltage_names], abs=1e-5)
        assert result.grid.taps == pytest.approx(taps)
        assert result.grid.elements[stored] == pytest.approx(kwh, rel=1e-4)


@pytest.mark.parametrize("seed", [1, 4, 7])
def test_a_random_model_replays_and_compiles_to_the_same_circuit(tmp_path, seed):
    result = cosim.run(mixed(tmp_path, seed)[0], out=tmp_path / "run", report=False)
    validation = validate(result)
    assert [validation[name].status for name in ("compiled", "shapes", "replay", "power_balance")] == ["passed"] * 4


def test_a_day_on_the_european_lv_feeder(shared):
    master = shared / "feeders" / "european_lv" / "Master.dss"
    simulation = cosim.Simulation(scenario(master, 1800, 48, [{"name": "idle", "bus": "34.1", "kw": 1}]))
    for result, (v_pu, *_) in zip(simulation, time_series(master, "yearly", 1800, 48), strict=True):
        named = [(place, name) for place, name in enumerate(simulation.setup.voltage_names) if name in v_pu]
        places, names = zip(*named, strict=True)
        assert len(names) > 2700 and np.abs(result.grid.v_pu[list(places)] - [v_pu[n] for n in names]).max() < 1e-5
