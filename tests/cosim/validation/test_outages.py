"""A dead node is an outage: named with its customers and its length, and never a voltage out of limits."""

import json

import numpy as np
import pytest

import cosim
from cosim.cli.console import closing_summary
from cosim.studies.hosting.trial import judged
from cosim.studies.study_run import Ending
from feeders.opendss.engine import new_engine

MASTER = """
new circuit.lateral basekv=12.47 bus1=source
new line.trunk bus1=source bus2=mid r1=0.3 x1=0.5 r0=0.8 x0=1.6 length=1 units=km
new line.spur bus1=mid bus2=end r1=0.5 x1=0.5 r0=1.0 x0=1.6 length=1 units=km
new load.shop bus1=mid kv=12.47 kw=300
new load.farm bus1=end.1 phases=1 kv=7.2 kw=400
new load.barn bus1=end.2 phases=1 kv=7.2 kw=50
new load.pump bus1=end.1.3 phases=1 conn=delta kv=12.47 kw=500 model=2
set voltagebases=[12.47]
calcvoltagebases
"""
SWITCH = "new swtcontrol.s switchedobj=line.spur switchedterm=1 action=open delay=150"
CURVE = "new tcc_curve.c npts=2 c_array=[1 9] t_array=[150 150]"
FUSE = [CURVE, "new fuse.f monitoredobj=line.spur fusecurve=c ratedcurrent=60"]


@pytest.fixture
def run(tmp_path):
    """Ten minutes from 22:00. A control first looks at 22:01, so the spur opens at 22:03:30."""

    def ran(commands, **more):
        (tmp_path / "master.dss").write_text(MASTER)
        scenario = {
            "time": {"start": "22:00", "step_s": 60, "steps": 10},
            "feeder": {"model": str(tmp_path / "master.dss"), "commands": commands},
            "inverters": [{"name": "roof", "bus": "end.1", "kw": 100}],
            "profiles": {"load": 1.0, "pv": 0.0},
            "limits": {"standard": "ansi_c84_1", "window_s": 300, "unbalance_percent": 3},
            "controller": {"policy": "volt_var"},
            "run": {"engine": "local"},
        }
        result = cosim.run(scenario | more, out=tmp_path / "run")
        result.checks = {c["name"]: c for c in json.loads((result.folder / "validation.json").read_text())["checks"]}
        return result

    return ran


def failed(result):
    return [name for name, check in result.checks.items() if check["status"] == "failed"]


def test_an_opened_switch_is_an_outage_wherever_the_run_is_reported(run):
    result = run([SWITCH])
    summary = result.summary
    assert summary["outages"] == [
        {
            "start": "22:03:00",
            "first_step": 3,
            "steps": 7,
            "duration_s": 420,
            "voltages": ["end.1", "end.2", "end.3"],
            "customers": ["farm", "barn", "pump"],
            "inverters": ["roof"],
        }
    ]
    assert (summary["customers_out"], summary["customer_minutes_out"]) == (3, 21)
    assert (summary["steps_out"], summary["windows_out"]) == (0, 0) and summary["v_min_pu"] > 0.95
    assert result.voltages["end.1"][3:].max() < 0.01
    assert not failed(result) and result.checks["standard"]["status"] == "passed"
    assert "for 7 min: farm, barn, pump." in result.checks["outages"]["message"]
    for text in (closing_summary(result), result._repr_html_()):
        assert "from 22:03:00, for 7 min, no supply to 3 customers (farm, barn, pump)" in text
    assert "<td>farm, barn, pump</td>" in (result.folder / "report.html").read_text(encoding="utf-8")
    assert judged(100, result, Ending("complete", None), 1, ()).passed


def test_an_inverter_that_is_cut_off_at_night_owes_no_reactive_power(run):
    result = run([SWITCH])
    assert result.inverters.q_set_kvar.iloc[-1] > 40 and result.inverters.q_kvar.iloc[-1] == 0
    assert result.checks["delivery"]["status"] == "passed"


def test_a_phase_that_a_delta_load_feeds_back_is_dead_too_and_fails_a_size(run):
    result = run(FUSE)
    (outage,) = result.summary["outages"]
    assert (outage["voltages"], outage["customers"]) == (["end.1"], ["farm", "pump"])
    assert 0.1 < result.voltages["end.1"].iloc[-1] < 0.9 < result.summary["v_min_pu"]
    assert not failed(result)
    (breach,) = judged(100, result, Ending("complete", None), 1, ()).breaches
    assert (breach.limit, breach.where, breach.is_limit) == ("outages", "farm", True)


@pytest.mark.parametrize(
    ("load", "commands"),
    [
        ("shop", [SWITCH.replace("line.spur", "load.shop")]),
        ("farm", [CURVE, "new fuse.f monitoredobj=load.farm fusecurve=c ratedcurrent=20"]),
    ],
)
def test_a_load_that_is_opened_at_its_own_terminal_is_out_and_draws_nothing(run, load, commands):
    dss = new_engine()
    dss(f"{MASTER}\ndisable load.{load}\nset tolerance=1e-7\nsolve")
    result = run(commands, controller={"policy": "none"})
    assert result.steps.substation_kw[3:].tolist() == pytest.approx([-dss.Circuit.TotalPower()[0]] * 7, abs=0.01)
    (outage,) = result.summary["outages"]
    assert (outage["first_step"], outage["voltages"], outage["customers"]) == (3, [], [load])
    assert not failed(result)


def test_a_switch_on_a_generator_itself_is_named_as_not_honoured(run):
    result = run(["new generator.g bus1=end kv=12.47 kw=200", SWITCH.replace("line.spur", "generator.g")])
    assert "swtcontrol.s: a unit that it opens" in result.checks["omissions"]["message"]


def test_a_source_that_fails_for_a_while_is_an_outage_of_that_length(run):
    shape = "new loadshape.dip npts=10 sinterval=60 mult=[1 1 1 0.01 0.01 1 1 1 1 1]"
    result = run([shape, "vsource.source.daily=dip"], controller={"policy": "none"})
    (outage,) = result.summary["outages"]
    assert (outage["first_step"], outage["steps"], len(outage["customers"])) == (3, 2, 4)
    assert result.summary["steps_out"] == 0 and not failed(result)


@pytest.mark.parametrize("change", [{"voltages": ["end.1", "mid.1"]}, {"steps": 3}, {"customers": ["farm", "shop"]}])
def test_an_outage_that_did_not_happen_so_fails(run, copy_of, change):
    result = run(FUSE)
    copy = copy_of(result.folder)
    copy.edit_summary(outages=[result.summary["outages"][0] | change])
    assert copy.validate()["outages"].status == "failed"


@pytest.mark.parametrize(("policy", "status"), [("eem", "failed"), ("eem_window", "reported"), ("a:B", "reported")])
def test_the_feed_in_rule_fails_only_a_policy_that_promises_it(good, policy, status):
    good.change("inverters", [4, 5], "p_kw", np.array([100.0, 80.0]), "=1+1")  # of 120 kW, for a minute each
    good.edit_summary(policy=policy)
    check = good.validate()["feed_in"]
    assert (check.status, check.figures["curtailed_kwh"]) == (status, pytest.approx(1.0))


def test_a_broken_rule_of_the_controller_fails_a_size_unless_it_is_waived(good):
    good.change("inverters", [4], "p_kw", 100.0, "=1+1")
    broken = [check for check in good.validate().as_json()["checks"] if check["name"] == "feed_in"]
    (good.folder / "validation.json").write_text(json.dumps({"checks": broken}))
    trial, waived = (judged(100, good, Ending("complete", None), 1, names) for names in ((), ["feed_in"]))
    assert [breach.limit for breach in trial.breaches] == ["feed_in"] and not trial.breaks_feeder
    assert waived.passed and waived.warnings[0].startswith("Feed-in rule:")


def test_the_ieee_13_feeder_with_its_inverter_cut_off(shared, tmp_path):
    """The model's published taps hold the regulator's own bus at 1.056 pu, switch or no switch."""
    scenario = shared / "cases" / "control" / "cut_off_fails_delivery" / "s.yaml"
    result = cosim.run(scenario, out=tmp_path / "run", overrides={"limits.exclude": ["rg60"]})
    assert result.verdict.startswith("Validation passed") and result.summary["customer_minutes_out"] == 3
