"""``init`` on feeders that differ in kind."""

import shutil

import numpy as np
import pytest
import yaml
from typer.testing import CliRunner

import cosim
from cosim.cli.app import app
from cosim.init import writing
from cosim.init.closed_loop_check import keeps_limits
from cosim.simulation import drafts
from cosim.simulation.grid_loop import GridLoop
from feeders.reader.master import open_feeder
from feeders.topology.circuit import Circuit
from feeders.topology.siting import weak_sites

SUNNY = ["time.start=12:00", "profiles.pv=1", "time.steps=2"]


def init(feeder, out):
    return CliRunner().invoke(app, ["init", "--feeder", str(feeder), "--out", str(out)])


@pytest.fixture
def proposed(model, tmp_path):
    def write(kind):
        done = init(model(kind), tmp_path / "first.yaml")
        assert done.exit_code == 0, done.output
        return tmp_path / "first.yaml"

    return write


def first_step(scenario, *overrides):
    case = drafts.read(scenario, [*SUNNY, "controller.policy=dem", *overrides]).prepare()
    result = cosim.Simulation(case).step()
    return vars(result.control), vars(result.grid)


# The controller's model has these exactly, but for the tolerance at which it stops linearising.
EXACT = [
    *("radial", "meshed", "two_sources", "four_wire", "four_wire_pv", "single_phase", "islands", "open_phase"),
    *("stepped_capacitor", "inv_control", "no_loads", "source_only", "zero_kw_loads", "no_bases", "heavy", "odd_names"),
]


@pytest.mark.parametrize(
    ("kind", "error_pu"), [*((kind, 1e-4) for kind in EXACT), ("generators", 1e-3), ("motor_and_current_source", 1e-3)]
)
def test_the_limits_are_kept_only_by_control_and_the_uncorrected_model_is_right(proposed, kind, error_pu):
    scenario = proposed(kind)
    low, high = yaml.safe_load(scenario.read_text(encoding="utf-8"))["limits"]["average"]
    commands, measured = first_step(scenario, "feeder.controls=fixed")
    assert np.abs(commands["predicted_v_pu"] - measured["v_pu"]).max() < error_pu
    assert low - 1e-3 < measured["v_pu"].min() and measured["v_pu"].max() < high + 1e-3
    assert not keeps_limits(drafts.read(scenario, ["controller.policy=none"]).prepare())


def test_a_scenario_moved_with_its_model_runs_and_validates(model, tmp_path):
    master = model("regulated", "project/modèle #1: 'north'")
    assert init(master, tmp_path / "project" / "studies" / "first.yaml").exit_code == 0
    moved = shutil.move(tmp_path / "project", tmp_path / "elsewhere")
    result = cosim.run(
        moved / "studies" / "first.yaml", out=tmp_path / "run", overrides={"time.steps": 20, "run.engine": "local"}
    )
    assert yaml.safe_load((result.folder / "scenario.yaml").read_bytes())["feeder"]["controls"] == "auto"
    assert result.verdict.startswith("Validation passed")
    assert [path.name for path in (moved / master.parent.name).iterdir()] == ["Master.dss"]


def test_controls_are_held_at_the_noon_load_if_the_closed_loop_check_fails(proposed, monkeypatch):
    monkeypatch.setattr(writing, "keeps_limits", lambda case: False)
    draft = drafts.read(proposed("regulated"))
    case = draft.prepare()
    assert draft.scenario.feeder.controls == "fixed"
    assert [load.kw for load in case.layout.loads] == [900, 300, 400, 700]
    grid, zero = GridLoop(case), np.zeros(len(case.layout.inverters))
    grid.simulator.set_loads(case.inputs.at(0).load_kw)
    v_pu = dict(zip((v.name for v in case.layout.voltages), grid.simulator.solve(zero, zero).v_pu, strict=True))
    assert v_pu["r.1"] == pytest.approx(122 / 120, abs=0.015)  # the regulator's target


def test_the_closed_loop_check_tells_a_run_that_keeps_the_limits_from_one_that_does_not(proposed):
    scenario = proposed("radial")
    assert keeps_limits(drafts.read(scenario, SUNNY).prepare())
    assert not keeps_limits(drafts.read(scenario, [*SUNNY, "controller.policy=none"]).prepare())
    wide = "limits.instant=[0.8, 1.2]"
    assert not keeps_limits(drafts.read(scenario, [*SUNNY, "controller.policy=none", wide]).prepare())


def test_the_limits_leave_room_for_the_output_that_the_feed_in_rule_protects(proposed):
    assert keeps_limits(drafts.read(proposed("four_wire_pv"), ["time.steps=20", "controller.policy=dem"]).prepare())


def test_sites_are_the_branch_ends_with_their_resistance_to_the_source(model):
    circuit = Circuit(open_feeder(str(model("no_loads"))))
    sites = weak_sites(circuit, set(circuit.buses), 3, laterals=False)
    source_ohm = 12.47**2 / 500 / 17**0.5  # X/R is 4
    expected = {bus: (source_ohm + 0.4 * km) / 12.47**2 / 1000 for bus, km in (("c", 12), ("b", 9))}
    assert list(sites) == ["c", "b"] and sites == pytest.approx(expected, rel=0.01)


def test_the_models_own_plants_are_taken_over_but_not_those_cut_off(proposed):
    draft = drafts.read(proposed("islands"))
    case = draft.prepare()
    assert draft.scenario.inverters == "from_feeder"
    assert [(unit.name, unit.kw, unit.kva) for unit in case.layout.inverters] == [("roof", 3000, 3300)]
    assert any("cut_off" in note for note in case.notes)


def test_a_phase_beyond_an_open_fuse_is_not_monitored_and_solves_at_any_load(proposed):
    case = drafts.read(proposed("open_phase")).prepare()
    assert [voltage.name for voltage in case.layout.voltages if voltage.bus == "d"] == ["d.1", "d.3"]
    simulator, zero = GridLoop(case).simulator, np.zeros(len(case.layout.inverters))
    for scale in (0.5, 2.5, 0, 1):
        simulator.set_loads(scale * case.inputs.rated_load_kw)
        assert simulator.solve(zero, zero).v_pu.min() > 0.8


def test_power_balances_with_a_generator_that_holds_its_voltage(proposed):
    measured = first_step(proposed("voltage_holding_generator"), "profiles.load=0.5")[1]
    drawn_kw = measured["substation_kw"] + measured["p_kw"].sum() + 500 - measured["losses_kw"]
    assert drawn_kw == pytest.approx(800, rel=0.02)  # one load follows its voltage


@pytest.mark.parametrize("kind", ["no_bases", "wrong_bases"])
def test_voltage_bases_come_from_the_ratings_and_the_user_is_told(model, tmp_path, kind):
    assert "voltage bases are missing or wrong" in init(model(kind), tmp_path / "first.yaml").output
    voltages = drafts.read(tmp_path / "first.yaml").prepare().layout.voltages
    assert {round(voltage.base_v * 3**0.5) for voltage in voltages} == {11000, 400}


def test_a_missing_level_is_added_and_sound_bases_stay(proposed):
    voltages = drafts.read(proposed("one_base_missing")).prepare().layout.voltages
    assert {round(voltage.base_v * 3**0.5) for voltage in voltages} == {12470, 4160, 400}


def test_no_limit_is_widened_past_ten_percent_and_the_fault_is_named(model, tmp_path):
    assert "above 1.10 pu; the worst is" in init(model("far_too_high"), tmp_path / "first.yaml").output
    limits = drafts.read(tmp_path / "first.yaml").scenario.limits
    assert limits.average[1] == limits.instant[1] == 1.1


def test_plants_matter_beside_the_load_however_weak_one_spur_is(proposed):
    inverters = drafts.read(proposed("weak_spur_of_a_city")).scenario.inverters
    assert sum(unit.kw for unit in inverters) > 5000 and "hut" not in [unit.bus for unit in inverters]


def test_the_models_own_shapes_are_chosen(proposed):
    profiles = drafts.read(proposed("own_shapes")).scenario.profiles
    assert profiles.load == profiles.pv == "from_feeder"


def test_names_from_the_model_stay_text(proposed):
    inverters = yaml.safe_load(proposed("odd_names").read_text(encoding="utf-8"))["inverters"]
    assert {unit["bus"] for unit in inverters} == {"no", "*é#:&1e3"}


def test_refusals_name_the_cause_and_write_nothing(model, tmp_path):
    out = tmp_path / "first.yaml"
    for feeder, cause in ((model("diverging"), "does not converge"), (tmp_path / "absent.dss", "there is no file")):
        done = init(feeder, out)
        assert done.exit_code == 2 and cause in done.output and not out.exists()
    out.write_text("mine")
    done = init("sce56", out)
    assert done.exit_code == 2 and "already exists" in done.output and out.read_text() == "mine"


def test_a_low_voltage_feeder_gets_small_plants_and_room_above_its_supply(shared, tmp_path):
    assert init(shared / "feeders" / "european_lv" / "Master.dss", tmp_path / "lv.yaml").exit_code == 0
    scenario = drafts.read(tmp_path / "lv.yaml").scenario
    assert scenario.limits.average[1] > 1.05  # its source is at 1.05 pu
    assert 20 < sum(unit.kw for unit in scenario.inverters) < 100  # 55 homes of 1 kW


def test_a_customer_whose_bus_has_no_fitting_base_is_never_left_out(tmp_path):
    (tmp_path / "master.dss").write_text(
        "new circuit.c basekv=12.47 bus1=s\nnew line.l bus1=s bus2=a length=1 units=km\n"
        "new transformer.t buses=[a low] kvs=[24.9 0.48] kvas=[500 500]\nnew load.shop bus1=low kv=0.48 kw=50\n"
        "set voltagebases=[12.47 0.48]\ncalcvoltagebases\n"
    )
    with pytest.raises(cosim.ScenarioError, match=r"wrong at low: with no load, bus low is at 0\.50 pu"):
        writing.write_scenario(str(tmp_path / "master.dss"), tmp_path / "first.yaml")
