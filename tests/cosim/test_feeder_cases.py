"""Small models that were once misread. The right values are from plain OpenDSS and from OpenDER."""

import numpy as np
import pytest
import yaml

import cosim
from cosim.init.writing import write_scenario
from cosim.validation.verdict import validate

TRUE_RECORD = ("compiled", "replay", "power_balance", "delivery", "cost", "summary")
RATED = {"profiles.load": 1.0, "profiles.pv": 0, "controller.policy": "none", "time.steps": 2}


@pytest.fixture
def cases(shared):
    return shared / "cases" / "feeders"


@pytest.fixture
def run(cases, tmp_path_factory):
    """Every run must also replay, and be the circuit that OpenDSS compiles."""

    def ran(scenario, overrides=None):
        path = cases / scenario if str(scenario).endswith(".yaml") else cases / scenario / "s.yaml"
        overrides = {"run.engine": "local"} | (overrides or {})
        result = cosim.run(path, out=tmp_path_factory.mktemp("run"), overrides=overrides, report=False)
        result.validation = validate(result)
        assert [result.validation[name].status for name in TRUE_RECORD] == ["passed"] * len(TRUE_RECORD)
        assert result.summary["unconverged_steps"] == result.summary["fallback_steps"] == 0
        return result

    return ran


@pytest.fixture
def proposed(cases, tmp_path):
    def written(master):
        notes = write_scenario(str(cases / master), tmp_path / "first.yaml")
        assert not any("base" in note for note in notes)
        return tmp_path / "first.yaml"

    return written


def with_standard(path):
    count = len(yaml.safe_load(path.read_text())["inverters"])
    return {f"inverters.{number}.standard": "ieee1547" for number in range(count)}


@pytest.mark.parametrize("case", ["base_frequency", "stray_nul", "booster_tap_zero", "tiny_busbar"])
def test_it_runs_and_validates(run, case):
    assert run(case).validation.passed


@pytest.mark.parametrize(
    ("case", "key", "v_pu"),
    [
        ("neutral_node", "v_min_pu", 0.922),
        ("orphan_load", "v_min_pu", 0.955),
        ("other_invcontrol", "v_max_pu", 1.051),
        ("status_fixed", "v_min_pu", 0.953),
        ("regulator_delay", "v_min_pu", 0.942),
    ],
)
def test_the_voltage(run, case, key, v_pu):
    summary = run(case).summary
    assert summary[key] == pytest.approx(v_pu, abs=5e-4) and summary["tap_moves"] == 0


@pytest.mark.parametrize(("case", "kw"), [("mapped_shape", [1818, 1865, 1912]), ("open_load", [805, 851, 897])])
def test_the_substations_power(run, case, kw):
    result = run(case)
    assert result.steps.substation_kw.tolist() == pytest.approx(kw, abs=0.5)
    assert result.validation["shapes"].status == "passed" and result.validation.passed


def test_open_delta(cases, tmp_path):
    write_scenario(str(cases / "open_delta" / "master.dss"), tmp_path / "first.yaml")
    half = RATED | {"profiles.load": 0.5, "run.engine": "local"}
    result = cosim.run(tmp_path / "first.yaml", out=tmp_path / "run", overrides=half, report=False)
    assert result.voltages.filter(like="pump").min().min() == pytest.approx(0.929, abs=5e-4)


def test_low_everywhere(cases, tmp_path):
    notes = write_scenario(str(cases / "low_everywhere" / "master.dss"), tmp_path / "first.yaml")
    assert "Limits: 0.9-1.05 pu" in notes[0] and notes[2].startswith("Warning: With no PV, 6 voltages are below 0.90")


def test_service_230v(run, proposed):
    assert run(proposed("service_230v/master.dss"), RATED).summary["v_max_pu"] == pytest.approx(1.086, abs=5e-4)


def test_high_leg(run, proposed):
    result = run(proposed("high_leg/master.dss"), RATED)
    assert [name for name in result.voltages if name.startswith("s.")] == ["s.1", "s.2", "s.1-3", "s.2-3"]
    assert result.summary["v_min_pu"] > 0.985 and result.summary["v_max_pu"] < 1.015
    assert result.layout["average_pu"] == [0.95, 1.05]


@pytest.mark.parametrize("master", ["master.dss", "delta.dss", "zero_kw.dss"])
def test_init_beside_an_orphan_load(run, cases, tmp_path, master):
    notes = write_scenario(str(cases / "orphan_load" / master), tmp_path / "first.yaml")
    assert "With no PV the voltages are 0.987-" in notes[1]
    assert run(tmp_path / "first.yaml", RATED).summary["v_min_pu"] == pytest.approx(0.955, abs=5e-4)


def test_an_orphan_load_that_is_dark(run):
    result = run("orphan_load/dark_lamp.yaml", {"controller.policy": "none"})
    assert result.voltages["b.1"][1] == pytest.approx(0.955, abs=5e-4)


def test_pv_nameplate(run):
    inverters = run("pv_nameplate").inverters.groupby("inverter")
    assert inverters["available_kw"].max().to_dict() == pytest.approx({"unity": 1890, "capped": 500}, abs=0.5)
    assert inverters["q_kvar"].min().to_dict() == pytest.approx({"unity": 0, "capped": -100}, abs=0.01)


def test_storage_forever(run):
    result = run("storage_forever", {"controller.policy": "none"})
    assert result.elements["storage.bat.kwh"].iloc[-1] == pytest.approx(100)
    assert result.summary["v_min_pu"] == pytest.approx(0.934, abs=5e-4)


def test_storage_controller(run):
    elements = run("storage_controller").elements
    assert elements["storage.bat.kw"].tolist() == pytest.approx([1000] * 3 + [-10] * 9, abs=0.1)
    assert elements["storage.bat.kwh"].iloc[-1] == pytest.approx(100)


@pytest.mark.parametrize("overrides", [{}, {"profiles.load": "from_feeder"}])
def test_own_shapes(run, overrides):
    result = run("own_shapes", overrides)
    assert result.loads[["one", "two"]].to_numpy() == pytest.approx(900)
    assert result.elements[["load.one.kvar", "load.two.kvar"]].to_numpy() == pytest.approx(100)


def test_fuse_blows(run):
    result = run("fuse_blows")
    for text in (result.summary["switch_events"][0], result.validation["switches"].message):
        assert text.startswith("Fuse.f opened line.l2") and "at 12:00:00" in text
    assert result.summary["tripped_kwh"] == pytest.approx(result.summary["available_kwh"])


def test_night_vars(run, cases):
    ideal, standard = run("night_vars.yaml"), run("night_vars.yaml", with_standard(cases / "night_vars.yaml"))
    assert standard.inverters["q_kvar"].abs().max() < 1e-3
    assert np.abs(ideal.voltages - standard.voltages).to_numpy().max() == pytest.approx(0.019, abs=1e-3)


def test_no_trip(run, cases):
    trips = run("no_trip.yaml").validation["trips"]
    assert trips.status == "warning" and "big (at 1.10" in trips.message
    result = run("no_trip.yaml", with_standard(cases / "no_trip.yaml") | {"time.step_s": 1, "time.steps": 20})
    big = result.inverters.query("inverter == 'big'")
    assert big["p_kw"].abs().max() < 1e-3 and big["tripped_kw"].to_numpy() == pytest.approx(big["available_kw"])
