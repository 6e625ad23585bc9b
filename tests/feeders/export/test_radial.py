from dataclasses import MISSING, fields, replace

import numpy as np
import pytest

from eem.models.radial.branch_flow import BranchFlowModel
from eem.models.radial.feeder import RadialFeeder
from eem.types import Measurement
from feeders.errors import FeederError
from feeders.export.radial import reduce_to_single_phase
from feeders.reader.master import open_feeder

STIFF = "model=1 vminpu=0.5 vmaxpu=2"
# Balanced, so its reduction must be exact, and with one of everything that the reduction has to understand.
BALANCED = f"""
new circuit.balanced basekv=69 pu=1.03 bus1=grid mvasc3=200 mvasc1=150 angle=17
new transformer.sub buses=[grid head] conns=[delta wye] kvs=[69 13.2] kvas=[8000 8000] xhl=7 %noloadloss=0.2 %imag=1
new line.cable bus1=head bus2=a r1=0.5 x1=0.6 r0=1.5 x0=2 c1=900 c0=900
new line.twin bus1=a bus2=head r1=1 x1=1.2 r0=3 x0=4
new transformer.r1 phases=1 buses=[a.1 b.1] kvs=[7.2 7.2] kvas=[2000 2000] xhl=1 taps=[1 1.025]
new transformer.r2 like=r1 buses=[a.2 b.2]
new transformer.r3 like=r1 buses=[a.3 b.3]
new regcontrol.r1 transformer=r1 winding=2
new regcontrol.r2 transformer=r2 winding=2
new regcontrol.again transformer=r2 winding=2
new regcontrol.r3 transformer=r3 winding=2
new line.closed bus1=b bus2=c switch=yes
new line.long bus1=d bus2=c r1=2 x1=3 r0=5 x0=9
new line.tie bus1=d bus2=head switch=yes
open line.tie 1
new line.spur bus1=d bus2=island switch=yes
open line.spur 2
new transformer.shop buses=[shop d] conns=[delta wye] kvs=[0.48 12.47] kvas=[900 900] xhl=4
new capacitor.steps bus1=c kv=13.2 numsteps=2 kvar=[200 500] states=[1 0]
new capacitor.off bus1=shop kv=0.48 kvar=100 conn=delta states=[0]
open capacitor.off 1
new reactor.shunt bus1=a kv=12.47 kvar=150
new generator.mill bus1=c kv=12.47 kw=300 kvar=50 {STIFF}
new pvsystem.roof bus1=a kv=12.47 pmpp=200 kva=250 irradiance=0.8 pf=0.95 {STIFF}
new storage.cell bus1=d kv=12.47 kwrated=100 kva=100 kwhrated=400 state=discharging %discharge=50 {STIFF}
new load.town bus1=d kv=12.47 kw=1500 kvar=600 {STIFF}
new load.shop bus1=shop kv=0.48 conn=delta kw=400 kvar=100 {STIFF}
new load.coil bus1=c kv=12.47 kw=0 kvar=80 {STIFF}
new load.dark bus1=island kv=12.47 kw=50 {STIFF}
set voltagebases=[69 12.47 0.48]
calcv
"""
LOADS = ["shop", "dark", "coil", "town"]
MONITORED = ["grid.1", "head.2", "a.1", "b.3", "c.1", "d.1", "d.2", "shop.1-2"]


@pytest.fixture
def balanced(tmp_path):
    (tmp_path / "master.dss").write_text(BALANCED)
    return lambda *commands: open_feeder(str(tmp_path / "master.dss"), commands).dss


def reduced(dss, inverters=("d",), monitored=MONITORED, loads=LOADS, line_amps=None):
    return RadialFeeder(**reduce_to_single_phase(dss, inverters, monitored, loads, line_amps or {}))


def solved_pu(dss, monitored):
    dss("set controlmode=off tolerance=1e-10 maxiterations=200\nsolve")
    assert dss.Solution.Converged()
    v_pu = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    return np.array([v_pu[name.partition("-")[0]] for name in monitored])


@pytest.mark.parametrize("moved", [False, True])
def test_a_balanced_feeder_reduces_exactly(balanced, moved):
    feeder = reduced(balanced(), line_amps={"Cable": 100, "long": 50, "tie": 1})
    model = BranchFlowModel(feeder, np.ones(1))
    commands = [
        "load.town.kw=1000 kvar=400",
        f"new load.inverter bus1=d kv=12.47 kw=-2500 kvar=300 {STIFF}",
        "disable load.dark",
    ]
    if moved:
        commands += [f"transformer.r{phase}.taps=[1 0.95]" for phase in (1, 2, 3)]
        commands += ["capacitor.steps.states=[0 1]", "close capacitor.off 1", "capacitor.off.states=[1]"]
        unmetered = Measurement(*[np.zeros(0) for item in fields(Measurement) if item.default is MISSING])
        model.observe(replace(unmetered, taps=np.full(3, 0.95), capacitors=np.array([0.0, 1, 1])))
    plant = balanced(*commands)
    flow = model.linearise(np.array([400.0, 50, 0, 1000]), np.array([2500.0]), np.array([-300.0]))

    assert np.sqrt(flow.v2) == pytest.approx(solved_pu(plant, MONITORED), abs=1e-5)
    assert flow.substation_kw == pytest.approx(-plant.Circuit.TotalPower()[0], abs=0.2)
    assert flow.losses_kw == pytest.approx(plant.Circuit.Losses()[0] / 1000, abs=0.2)
    plant.Lines.Name("long")
    assert abs(flow.line_current[1]) == pytest.approx(plant.CktElement.CurrentsMagAng()[0] / 50, rel=1e-3)
    # The cable has two thirds of the pair's admittance, and an open line can never reach its limit.
    assert feeder.limit_pu == pytest.approx(np.array([150, 50]) * np.sqrt(3) * 12.47e-3)


def test_a_tap_on_the_source_side_lowers_the_voltage(balanced):
    control = "new regcontrol.ltc transformer=sub winding=2 tapwinding=1"
    feeder = reduced(balanced(control))
    assert feeder.ratio_at(np.append(feeder.taps[:3], 1.05))[1] == pytest.approx(13.2 / 12.47 / 1.05, rel=1e-3)


def test_the_circuit_is_left_as_it_was(balanced):
    dss = balanced("disable load.dark")
    reduced(dss, loads=["town"])
    assert [bank.States() for bank in dss.Capacitors] == [[1, 0], [0]]
    assert solved_pu(dss, MONITORED) == pytest.approx(solved_pu(balanced("disable load.dark"), MONITORED), abs=1e-9)


def test_ieee123_follows_the_papers_heuristic():
    dss = open_feeder("ieee123", ["transformer.reg4a.taps=[1 1.06]"]).dss
    feeder = reduced(dss, ["114.1"], ["1.1", "2.2", "160r.2"], dss.Loads.AllNames(), {"l1": 100})
    trunk, lateral, regulated = feeder.monitored_bus
    base_ohm = 4.16**2
    assert feeder.size == 132
    assert feeder.x_pu[trunk] == pytest.approx(np.mean([1.078, 1.0482, 1.0651]) * 400 / 5280 / base_ohm)
    assert feeder.r_pu[lateral] == pytest.approx(1.3292 * 175 / 5280 / base_ohm)
    assert feeder.ratio[regulated] == pytest.approx(1.02)
    assert feeder.ratio_at(np.array([1, 1, 1, 1, 1, 1.03, 1.06]))[regulated] == pytest.approx(1.03)
    assert feeder.capacitor_b_pu == pytest.approx([0.6, 0.05, 0.05, 0.05], rel=1e-3)
    assert feeder.limit_pu == pytest.approx([100 * 4.16e-3 / np.sqrt(3)])
    assert np.sum(feeder.demand_mva(feeder.load_rated_kw), axis=1) == pytest.approx([3.49, 1.92])


def test_centre_taps_and_wired_neutrals(balanced):
    services = [
        "new transformer.split phases=1 windings=3 buses=[a.2 home.1.0 home.0.2] kvs=[7.2 0.12 0.12] kvas=[25 25 25]",
        "more %rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4",
        "new transformer.farm phases=1 buses=[a.3 farm.1.4] kvs=[7.2 0.12] kvas=[50 50] xhl=2 %loadloss=1",
        "new reactor.earth phases=1 bus1=farm.4 bus2=farm.0 r=5 x=0",
        "set voltagebases=[69 12.47 0.48 0.208]",
        "calcv",
    ]
    feeder = reduced(balanced(*services), monitored=["home.1", "farm.1"])
    buses = feeder.monitored_bus
    assert feeder.ratio[buses] == pytest.approx(12.47 / 7.2 * 0.12 / 0.208, rel=1e-4)
    assert feeder.r_pu[buses] == pytest.approx([(0.006 + 0.012 / 2) / 0.025, 0.01 / 0.05], rel=1e-3)


def test_open_delta_regulators_on_a_three_wire_feeder(shared):
    dss = open_feeder(str(shared / "feeders/ieee37/ieee37.dss")).dss
    feeder = reduced(dss, ["741"], ["799r.1-2"], dss.Loads.AllNames())
    assert feeder.ratio[feeder.monitored_bus] == pytest.approx(feeder.taps.mean(), abs=0.003)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("close line.tie 1", r"line\.\w+ closes a loop between buses"),
        ("new vsource.second bus1=d basekv=12.47", "Vsource.source, Vsource.second"),
        ("new isource.drive bus1=d amps=1", "Isource.drive"),
        ("new transformer.three windings=3 buses=[d e f] kvs=[12.47 0.48 0.48]", "transformer.three joins three"),
        ("open line.long 1", "reaches bus d"),
    ],
)
def test_refusals_name_the_cause(balanced, command, cause):
    with pytest.raises(FeederError, match=f"cannot be reduced.*{cause}.*unbalanced"):
        reduced(balanced(command))
