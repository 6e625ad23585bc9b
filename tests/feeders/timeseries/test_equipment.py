"""Shapes, switches and what a run sets aside, on a small feeder."""

import re
from pathlib import Path

import numpy as np
import pytest

import cosim
from feeders.opendss.engine import new_engine, vocabulary

HOURLY = "new loadshape.day npts=24 interval=1 mult=[" + " ".join(str(hour / 24) for hour in range(1, 25)) + "]\n"


@pytest.mark.parametrize("step_s", [600, 3600])
def test_a_shapes_point_covers_its_own_interval_for_loads_and_generators_alike(run, step_s):
    lines = HOURLY + "new tshape.t npts=2 interval=1 temp=[25 75]\nnew xycurve.pt npts=2 xarray=[25 75] yarray=[1 .5]\n"
    lines += "load.town.daily=day\nnew generator.mill bus1=b kv=12.47 kw=240 pf=1 daily=day\n"
    lines += "new pvsystem.roof bus1=b kv=12.47 pmpp=100 kva=100 tdaily=t p-tcurve=pt"
    time = {"start": "22:00", "step_s": step_s, "steps": 3 * 3600 // step_s}
    result, each = run(lines, time=time, profiles={"load": "from_feeder", "pv": 0}), 3600 // step_s
    assert result.loads["town"].tolist() == pytest.approx(np.repeat([23, 24, 1], each) * 800 / 24)
    assert result.elements["generator.mill.kw"].tolist() == pytest.approx(np.repeat([230, 240, 10], each), abs=0.01)
    assert result.elements["pvsystem.roof.kw"].tolist() == pytest.approx(np.repeat([100, 50, 100], each), abs=0.01)


def test_a_date_finds_its_place_in_a_yearly_shape_in_standard_time(run):
    lines = f"new loadshape.year npts=8760 interval=1 useactual=yes mult={(np.arange(8760) / 10 + 1).tolist()}"
    lines += "\nload.town.yearly=year"
    time = {"date": "2023-07-01", "timezone": "America/Denver", "start": "12:00", "steps": 1}
    assert run(lines, time=time, profiles={"load": "from_feeder"}).loads["town"][0] == pytest.approx(1 + 435.5)


@pytest.mark.parametrize("values", ["[1 0.98]", "[7.19956 7.05557] useactual=yes"])
def test_a_sources_shape_stands_in_for_its_voltage(run, values):
    lines = f"new loadshape.grid npts=2 sinterval=30 mult={values}\nvsource.source.daily=grid"
    result = run(lines, controller={"policy": "dem"})
    assert result.elements["vsource.source.multiplier"].tolist() == pytest.approx(np.array([1, 0.98, 1]) / 1.03, 1e-5)
    assert np.abs(result.predicted_voltages - result.voltages).to_numpy().max() < 1e-4


def test_load_q_sets_kvar_apart_from_kw_but_not_a_fixed_loads(run):
    lines = "new load.plant bus1=b kv=12.47 kw=100 kvar=50 status=fixed"
    result = run(lines, profiles={"load": 0.5, "load_q": -0.25, "pv": 0}, controller={"policy": "dem"})
    assert result.loads.iloc[0].tolist() == [0, 400, 100]
    assert result.elements.iloc[0].to_dict() == {"step": 0, "load.town.kvar": -50}
    assert np.abs(result.predicted_voltages - result.voltages).to_numpy().max() < 1e-4


def test_two_loads_of_one_name_are_both_played(run):
    result = run("set allowduplicates=yes\nnew load.town bus1=b kv=12.47 kw=100", profiles={"load": 0.5, "pv": 0})
    assert result.loads.iloc[0].to_dict() == {"step": 0, "town": 400, "town#2": 50}
    assert result.steps["substation_kw"][0] - result.steps["losses_kw"][0] == pytest.approx(450, abs=0.01)


@pytest.mark.parametrize(
    "device",
    [
        "fuse.f monitoredobj=line.l2 ratedcurrent=20",
        "new tcc_curve.c npts=2 c_array=[1 9] t_array=[7 3]\nnew relay.f monitoredobj=line.l2 phasecurve=c "
        "phasetrip=30 shots=2 recloseintervals=[4]",
        "swtcontrol.f switchedobj=line.l2 delay=6 normal=closed action=open",
    ],
)
def test_a_switch_moves_when_it_does_in_opendss_and_is_named(run, tmp_path, device):
    lines = "new load.big bus1=b kv=12.47 kw=1500\n" + ("" if device.startswith("new") else "new ") + device
    result = run(lines, time={"start": "00:00", "step_s": 1, "steps": 24})
    dss, is_open = new_engine(), []
    dss(f'compile "{tmp_path}/master.dss"')
    dss("set mode=duty stepsize=1 number=1 controlmode=time")
    if device.startswith("swt"):
        dss("swtcontrol.f.action=open")  # a change of mode withdraws it
    for _ in range(24):
        dss.Solution.Solve()
        dss.Circuit.SetActiveElement("line.l2")
        is_open.append(dss.CktElement.IsOpen(1, 0))
    assert (result.elements.iloc[:, -1] > 0).tolist() == is_open and any(is_open)
    assert re.search(rf"\.f opened line.l2 .* at 00:00:{is_open.index(True):02}", result.validation["switches"].message)


def test_a_switch_that_is_normally_open_is_open_from_the_start(run):
    result = run("new line.tie bus1=src bus2=b\nnew swtcontrol.tie switchedobj=line.tie action=open")
    assert result.elements["swtcontrol.tie.open"].tolist() == [7] * 3 and not result.summary["switch_events"]
    assert result.validation["compiled"].status == "passed"


def test_a_slow_regulator_waits_while_a_quick_capacitor_acts_within_its_step(run):
    lines = """new transformer.reg buses=[b c] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.01
    new regcontrol.reg transformer=reg winding=2 vreg=122 band=2 ptratio=60 delay=75
    new loadshape.rise npts=2 sinterval=300 mult=[0.1 1]
    new load.far bus1=c kv=12.47 kw=2500 kvar=900 vminpu=0.8 daily=rise
    new capacitor.bank bus1=a kv=12.47 kvar=300 states=[0]
    new capcontrol.bank capacitor=bank element=line.l1 type=kvar on=800 off=100 delay=20"""
    time, profiles = {"start": "00:04", "steps": 8}, {"load": "from_feeder", "pv": 0}
    controls = run(lines, time=time, profiles=profiles, feeder={"controls": "auto"}).controls
    assert controls["capacitor.bank"].tolist() == [0, 0, 1, 1, 1, 1, 1, 1]
    assert np.diff(controls["tap.reg.2"]) / 0.00625 == pytest.approx([0, 0, 0, 0, 1, 1, 1])


def test_a_regulator_on_an_autotransformer_moves(run):
    lines = """new autotrans.auto buses=[b c] conns=[series wye] kvs=[12.47 4.16] kvas=[3000 3000] xhx=5
    new regcontrol.auto transformer=auto winding=2 vreg=124 band=2 ptratio=20
    new load.far bus1=c kv=4.16 kw=1000"""
    result = run(lines, feeder={"controls": "auto"})
    assert result.controls["tap.auto.2"][0] != 1 and result.voltages["c.1"][0] == pytest.approx(124 / 120, abs=0.01)


def test_inverter_control_stays_on_storage_when_the_pv_is_taken_over(run):
    lines = """new pvsystem.roof bus1=b kv=12.47 pmpp=2000 kva=2200 pf=0.9
    new storage.bat bus1=b kv=12.47 kwrated=500 kva=600 kwhrated=900 state=discharging
    new xycurve.vv npts=2 xarray=[1 1.1] yarray=[0 -1]
    new invcontrol.vv mode=voltvar vvc_curve1=vv deltaq_factor=0.3"""
    result = run(lines, inverters="from_feeder", profiles={"load": 1, "pv": 1})
    assert result.elements["storage.bat.kvar"].max() < -100
    assert re.search("invcontrol.vv is off for the PV.*kvar of PVSystem roof", result.validation["omissions"].message)


@pytest.mark.parametrize(
    ("lines", "named"),
    [
        ("set loadmodel=admittance", "LoadModel=Admittance"),
        ("set cktmodel=positive", "CktModel=Positive"),
        ("new fault.f bus1=b.1 ontime=5", "fault.f"),
        (HOURLY + "load.town.daily=day", "profiles.load: from_feeder"),
        (HOURLY + "edit load.town model=4 cvrcurve=day", "CVRCurve"),
        (HOURLY + "new generator.a bus1=b daily=day\nnew generator.b bus1=b yearly=day", "generator.b"),
        ("new capacitor.c bus1=b\nnew capcontrol.c capacitor=c element=line.l1 type=time", "capcontrol.c"),
        ("set mode=m1", "mode=m1"),
        ("solve mode=daily\nload.town.kw=5\nsolve", "master.dss, line 8"),
    ],
)
def test_what_is_not_honoured_is_a_note_and_a_warning(run, lines, named):
    result = run(lines)
    assert result.validation["omissions"].status == "warning"
    assert named in result.validation["omissions"].message and named in " ".join(result.summary["notes"])


def test_listed_inverters_cannot_take_a_sun_that_the_model_lacks(scenario):
    with pytest.raises(cosim.ScenarioError, match=r"profiles\.pv.*no PVSystem"):
        cosim.Simulation(scenario("", profiles={"pv": "from_feeder"}))


NEIGHBOURS = """new loadshape.sun npts=8 minterval=5 mult=[1 .9 .4 1 .95 .3 .8 1]
new loadshape.cycle npts=6 minterval=7 mult=[1 1 -1 -1 0 -.5]
new pvsystem.neighbour bus1=b kv=12.47 pmpp=1200 kva=1500 daily=sun
new storage.bat bus1=b kv=12.47 kwrated=600 kva=600 kwhrated=200 %stored=70 dispmode=follow daily=cycle
new xycurve.vv npts=4 xarray=[0.92 0.98 1.02 1.08] yarray=[0.44 0 0 -0.44]
new invcontrol.vv mode=voltvar vvc_curve1=vv refreactivepower=varmax deltaq_factor=0.3 derlist=[pvsystem.neighbour]"""
CONTROLLED = {
    "inverters": [{"name": "pv", "bus": "b", "kw": 2500}],
    "time": {"steps": 60},
    "profiles": {},
    "limits": {"average": [0.95, 1.045], "instant": [0.93, 1.06]},
}


@pytest.mark.parametrize(
    ("controller", "keeps"),
    [
        ({"policy": "none"}, False),
        ({"policy": "dem"}, True),
        ({"policy": "eem_window"}, True),
        ({"policy": "dem", "model": "lindistflow"}, True),
    ],
)
def test_the_limits_are_kept_beside_another_owners_volt_var_and_a_cycling_battery(run, controller, keeps):
    result = run(NEIGHBOURS, controller=controller, **CONTROLLED)
    assert result.validation.passed == keeps
    battery_kw = result.elements["storage.bat.kw"]
    assert (
        battery_kw.min() < -590 and battery_kw.max() > 590 and result.elements["pvsystem.neighbour.kvar"].min() < -100
    )


def test_the_manual_has_a_word_on_every_class_of_the_engine():
    page = (Path(__file__).parents[3] / "docs" / "opendss.md").read_text(encoding="utf-8").lower()
    assert [kind for kind in vocabulary().properties if f"`{kind}`" not in page] == []


@pytest.mark.parametrize("policy", ["dem", "eem_window"])
def test_the_controller_asks_no_q_of_a_standard_inverter_that_its_curtailment_takes_away(run, policy):
    resistive = "edit line.l2 r1=2 x1=0.1 r0=2 x0=0.1 units=km"
    inverters = [{"name": "pv", "bus": "b", "kw": 4000, "standard": "ieee1547", "q_min_kvar": -500}]
    limits, profiles = {"instant": [0.94, 1.06]}, {"load": 1, "pv": 1}
    result = run(resistive, inverters=inverters, limits=limits, profiles=profiles, controller={"policy": policy})
    unit = result.inverters
    assert unit["p_kw"].max() < 0.2 * 4000 and unit["q_kvar"].max() < -100
    assert unit["q_kvar"].to_numpy() == pytest.approx(unit["q_set_kvar"], abs=1) and result.summary["windows_out"] == 0


@pytest.mark.parametrize(
    "values", ["mult=(file=day.csv)", "csvfile=day.csv", "dblfile=day.dbl", "mult=(sngfile=day.sng)"]
)
def test_a_memory_mapped_shape_plays_its_file(run, tmp_path, values):
    day = np.array([0.25, 0.5, 0.75])
    np.savetxt(tmp_path / "day.csv", day, "%.2f")
    day.astype("<f8").tofile(tmp_path / "day.dbl")
    day.astype("<f4").tofile(tmp_path / "day.sng")
    lines = f"new loadshape.day npts=3 interval=1\n~ memorymapping=yes {values}\nload.town.daily=day"
    time = {"start": "00:00", "step_s": 3600, "steps": 3}
    result = run(lines, time=time, profiles={"load": "from_feeder", "pv": 0})
    assert result.loads["town"].tolist() == [200, 400, 600] and result.validation["shapes"].status == "passed"


def test_what_is_open_at_its_own_terminal_draws_and_gives_nothing(run, scenario):
    lines = "new load.mill bus1=b kv=12.47 kw=900\nnew storage.bank bus1=b kv=12.47 state=discharging\n"
    lines += "new generator.set bus1=b kv=12.47 kw=200\nopen generator.set 1\n"
    result = run(lines + "open storage.bank 1\nnew swtcontrol.s switchedobj=load.mill action=open")
    assert result.steps.substation_kw.tolist() == pytest.approx(run("").steps.substation_kw.tolist())
    assert "left out of the run: load.mill, generator.set, storage.bank" in " ".join(result.summary["notes"])
    with pytest.raises(cosim.ScenarioError, match=r"only some conductors of load\.mill are open"):
        cosim.Simulation(scenario(lines + "open load.mill 1 2"))
