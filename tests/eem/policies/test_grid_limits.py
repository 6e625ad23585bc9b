"""Commanded taps and capacitors, limits on loading and unbalance, and limits that are out of reach."""

from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim.results.folder import read_json
from tests.eem.closed_loop import CONSTANT_POWER, make_case, random_radial, run, scenario_on, weak_line

ROOT = Path(__file__).parents[3]
DEM = "controller.policy=dem"


def regulated(folder, steps=12, vreg=120, pv=0.9):
    """A plant far behind a regulator, and a capacitor that is on."""
    lines = [
        "new transformer.reg phases=3 buses=[b0 r] kvs=[12 12] kvas=[9000 9000] xhl=0.01 %loadloss=0.001",
        f"new regcontrol.reg transformer=reg winding=2 ptratio=57.735 vreg={vreg} band=2",
        "new line.a bus1=r bus2=b1 r1=2.4 x1=0.6 r0=2.4 x0=0.6 c1=0 c0=0",
        f"new load.home bus1=b1 kv=12 kw=300 pf=0.95 {CONSTANT_POWER}",
        "new capacitor.bank bus1=b1 kv=12 kvar=900",
    ]
    scenario = scenario_on(folder, lines, [{"name": "pv", "bus": "b1", "kw": 2800}], steps)
    return scenario | {"profiles": {"load": 1, "pv": pv}, "limits": scenario["limits"] | {"exclude": ["b0"]}}


@pytest.mark.parametrize("policy", ["dem", "eem_window", "hindsight"])
def test_commanded_controls_save_the_sun_in_a_few_whole_steps(tmp_path, policy):
    fixed = run(regulated(tmp_path), f"controller.policy={policy}")
    moved = run(regulated(tmp_path), f"controller.policy={policy}", "feeder.controls=dispatched")
    assert fixed.curtailed_kwh > 20 and moved.curtailed_kwh < 0.3 * fixed.curtailed_kwh
    steps = (moved["taps"] - 1) / 0.00625
    assert steps == pytest.approx(np.rint(steps)) and -4 < steps[-1, 0] < -1.5
    assert np.abs(np.diff(steps, axis=0)).sum() <= 4 and moved.windows_out() == 0


def test_a_move_waits_until_it_has_been_worth_its_price(tmp_path):
    def first_move(price):
        result = run(regulated(tmp_path, 20), DEM, "feeder.controls=dispatched", f"controller.move_price={price}")
        return next(iter(np.flatnonzero((result["taps"][:, 0] != 1) | (result["capacitors"][:, 0] != 1))), None)

    assert first_move(0) == 0 < first_move(3) and first_move(1000) is None


def test_under_other_policies_dispatched_is_auto(tmp_path):
    scenario = regulated(tmp_path, 2, vreg=116)
    runs = [run(scenario, "controller.policy=volt_var", f"feeder.controls={mode}") for mode in ("auto", "dispatched")]
    assert runs[0]["taps"].max() < 0.99 and np.array_equal(runs[0]["v_pu"], runs[1]["v_pu"])
    assert any("switch by themselves" in note for note in runs[1].case.notes)


def test_no_sun_is_given_up_for_a_voltage_that_a_regulator_holds_without_it(tmp_path):
    scenario = regulated(tmp_path, 3, vreg=125, pv=0.1)
    result = run(
        scenario, "feeder.controls=auto", "feeder.commands=[line.a.r1=0.5]", "inverters[0].kw=2000", "profiles.load=0.1"
    )
    assert result.windows_out() == 1 and (result["solver_status"] == 1).all()
    assert result["p_kw"] == pytest.approx(200, abs=0.1)
    assert "regulator reg holds r." in result.case.notes[-1] and "limits.average, 0.98-1.02" in result.case.notes[-1]
    assert not any("out of reach" in note for note in make_case(regulated(tmp_path), "feeder.controls=auto").notes)


def test_reactive_power_still_lifts_a_voltage_that_is_out_of_reach():
    """At an evening peak, where sun on one phase would be curtailed to lift another, and a low voltage saves load."""
    evening = ROOT / "configs" / "ieee123.yaml", "time.steps=1", "profiles={load: 0.9, pv: 0.14}"
    free, held = run(*evening, "controller.policy=none"), run(*evening, DEM)
    assert held["solver_status"] == 1 and held.curtailed_kwh < 1e-3
    assert held["v_pu"].min() > free["v_pu"].min() + 0.015


@pytest.mark.parametrize("inverters", [4, 40])
def test_limits_on_loading_and_unbalance_hold_in_the_replay(tmp_path, inverters):
    scenario = random_radial(tmp_path, seed=4, steps=3, inverters=inverters)
    scenario["inverters"][0] |= {"bus": "b2.1", "kw": 2500}
    scenario |= {"run": {"engine": "local"}, "limits": {}, "profiles": {"load": 0.3, "pv": 0.9}}
    scenario["feeder"]["commands"] = [
        "batchedit line..* normamps=400",
        "new transformer.t buses=[b1 lv] kvs=[12 12] kvas=[300 300] xhl=2",
        "calcvoltagebases",
    ]
    scenario["inverters"][1] |= {"bus": "lv", "kw": 600}

    def peaks(name, **limits):
        result = cosim.run(scenario | {"limits": limits}, out=tmp_path / name)
        checks = {check["name"]: check for check in read_json(result.folder / "validation.json")["checks"]}
        assert result.summary["infeasible_steps"] == result.summary["fallback_steps"] == 0
        return {
            name: checks[name]["figures"]["max_percent"]
            for name in ("line_loading", "transformer_loading", "unbalance")
        }

    free = peaks("free")
    for name, peak in free.items():
        held = peaks(name, **{f"{name}_percent": 0.6 * peak})[name]
        assert 0.59 * peak < held <= 0.6 * peak


def test_auto_controls_on_a_feeder_without_any_change_nothing(tmp_path):
    settings = "controller.model=branch_flow", "time.steps=6"
    fixed, auto = (run(weak_line(tmp_path), *settings, f"feeder.controls={mode}") for mode in ("fixed", "auto"))
    assert fixed.cost == auto.cost and auto.case.method.startswith("scenario-based MPC")
