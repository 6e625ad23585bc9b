"""Voltages are those at the customers' terminals, as OpenDSS reports them for each load."""

import numpy as np
import pytest

from feeders.reader.master import open_feeder
from feeders.topology.circuit import Circuit

FOUR_WIRE = """
new circuit.lv basekv=11 bus1=mv
new transformer.t buses=[mv lv.{phases}.{n}] conns=[delta wye] kvs=[11 0.4] kvas=[250 250] xhl=4
new reactor.earth phases=1 bus1=lv.{n} bus2=lv.20 r=0.5 x=0
new reactor.rod phases=1 bus1=lv.20 bus2=lv.0 r=2 x=0
new linecode.c nphases=4 units=km rmatrix=[.5|.05 .5|.05 .05 .5|.05 .05 .05 .5] cmatrix=[0|0 0|0 0 0|0 0 0 0]
~ xmatrix=[.75|.67 .75|.67 .67 .75|.67 .67 .67 .75]
new line.a bus1=lv.{phases}.{n} bus2=mid.{phases}.{n} linecode=c length=0.2
new line.b bus1=mid.{phases}.{n} bus2=end.{phases}.{n} linecode=c length=0.2
new load.house phases=1 bus1=end.1.{n} kv=0.23 kw=10 vminpu=0.7
new capacitor.floating bus1=mid.{phases} bus2=mid.30.30.30 kv=0.4 kvar=1
set voltagebases=[11 0.4]
calcvoltagebases
"""
PRIMARY = "new circuit.us basekv=12.47 bus1=p\n"
SPLIT = (
    "new transformer.light phases=1 windings=3 buses=[p.1.0 s.{a}.0 s.0.{b}] kvs=[7.2 .12 .12] kvas=[50 50 50] xhl=2\n"
)
POWER = "new transformer.power phases=1 buses=[p.3.0 s.{high}.{a}] kvs=[7.2 .24] kvas=[25 25] xhl=1.5\n"


def opened(tmp_path, text):
    (tmp_path / "master.dss").write_text(text)
    return Circuit(open_feeder(str(tmp_path / "master.dss")))


@pytest.mark.parametrize(("phases", "neutral"), [("1.2.3", 4), ("1.2.3", 10), ("1.3.4", 2)])
def test_a_neutral_on_any_node(tmp_path, phases, neutral):
    circuit = opened(tmp_path, FOUR_WIRE.format(phases=phases, n=neutral))
    for bus in ("lv", "mid", "end"):
        expected = [(f"{bus}.{phase}", f"{bus}.{neutral}") for phase in phases.split(".")]
        assert [voltage.nodes for voltage in circuit.voltages([bus])] == expected
    assert circuit.connect(f"end.1.{neutral}") == circuit.connect("end.1")


@pytest.mark.parametrize("base_kv", [0.208, 0.24])
@pytest.mark.parametrize(("a", "b", "high"), [(1, 2, 3), (1, 3, 2), (1, 2, None)])
def test_a_centre_tap_is_120_and_240_volts_whichever_base_the_model_gives_it(tmp_path, base_kv, a, b, high):
    windings = (SPLIT + POWER * bool(high)).format(a=a, b=b, high=high)
    circuit = opened(tmp_path, f"{PRIMARY}{windings}set voltagebases=[12.47 {base_kv}]\ncalcvoltagebases")
    voltages, legs = circuit.voltages(["s"]), circuit.connect("s")
    assert [voltage.base_v for voltage in voltages] == pytest.approx([120, 120] + [240, 240] * bool(high), rel=1e-3)
    assert [leg.base_v for leg in legs] == pytest.approx([240] * 3 if high else [120] * 2, rel=1e-3)
    assert [*map(circuit.buses["s"].no_load_pu, voltages + legs)] == pytest.approx(
        np.ones(len(voltages + legs)), abs=2e-3
    )
    assert not circuit.notes


def test_a_corner_grounded_delta_has_three_sides(tmp_path):
    windings = "new transformer.t buses=[p s.1.2.0] conns=[wye delta] kvs=[12.47 0.48] kvas=[90 90]\n"
    circuit = opened(tmp_path, f"{PRIMARY}{windings}set voltagebases=[12.47 0.48]\ncalcvoltagebases")
    assert [*map(circuit.buses["s"].no_load_pu, circuit.voltages(["s"]))] == pytest.approx([1, 1, 1], abs=1e-3)
