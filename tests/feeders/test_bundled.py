import csv

import numpy as np
import pytest

from feeders.reader.master import BUNDLED, open_feeder

ORIGINALS = {"ieee13": "ieee13/IEEE13Nodeckt.dss", "ieee123": "ieee123/IEEE123Master.dss"}


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def solved_pu(dss):
    dss("set tolerance=1e-9 maxiterations=100\nsolve")
    assert dss.Solution.Converged()
    return dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))


def taps(dss):
    return [(control.Name(), control.Transformer(), control.TapNumber()) for control in dss.RegControls]


@pytest.mark.parametrize("name", BUNDLED)
def test_every_bus_is_on_the_map(name):
    feeder = open_feeder(name)
    assert feeder.notes == []
    for bus in feeder.dss.Circuit.AllBusNames():
        feeder.dss.Circuit.SetActiveBus(bus)
        assert feeder.dss.Bus.Coorddefined(), bus


@pytest.mark.parametrize("name", ORIGINALS)
def test_published_taps_give_the_published_voltages(shared, name):
    published = shared / "feeders" / "published"
    commands = [
        f"transformer.{row['opendss_transformer']}.taps=[1 {1 + 0.00625 * int(row['tap'])}]"
        for row in rows(published / f"{name}_taps.csv")
    ]
    v_pu = solved_pu(open_feeder(name, [*commands, "set controlmode=off"]).dss)
    errors = [
        abs(v_pu[row["opendss_node"].lower()] - float(row["v_pu"]))
        for row in rows(published / f"{name}_voltages.csv")
        if row["opendss_node"] and row["node"] != "610"
    ]
    assert len(errors) > 30
    assert max(errors) < 0.002


@pytest.mark.parametrize("name", ORIGINALS)
def test_solves_like_the_epri_model(shared, name):
    ours, theirs = open_feeder(name).dss, open_feeder(str(shared / "feeders" / ORIGINALS[name])).dss
    for kind in ("Loads", "Lines", "Capacitors"):
        assert getattr(ours, kind).AllNames() == getattr(theirs, kind).AllNames()
    assert taps(ours) == taps(theirs)
    for multiple in (1.0, 0.3):
        ours.Solution.LoadMult(multiple)
        theirs.Solution.LoadMult(multiple)
        assert solved_pu(ours) == pytest.approx(solved_pu(theirs), abs=1e-6)
        assert taps(ours) == taps(theirs)


def test_sce56_loads_draw_their_rating_at_any_voltage():
    dss = open_feeder("sce56", ["vsource.source.pu=0.8"]).dss
    assert max(solved_pu(dss).values()) < 0.85
    drawn = np.array([dss.CktElement.TotalPowers() for _ in dss.Loads])
    assert drawn.shape == (42, 2)
    assert drawn.sum(axis=0) == pytest.approx([3835 * 0.8, 3835 * 0.6])
    buses = [int(dss.CktElement.BusNames()[0]) for _ in dss.Loads]
    assert buses == sorted(buses)


def test_sce56_has_the_published_figures(shared):
    dss = open_feeder("sce56").dss
    folder = shared / "feeders" / "sce56"
    assert [(line.Bus1(), line.Bus2(), line.R1() * line.Length(), line.X1() * line.Length()) for line in dss.Lines] == [
        (row["from_bus"], row["to_bus"], float(row["r_ohm"]), float(row["x_ohm"])) for row in rows(folder / "lines.csv")
    ]
    assert {dss.CktElement.BusNames()[0]: load.kVABase() for load in dss.Loads} == pytest.approx(
        {row["bus"]: 1000 * float(row["peak_mva"]) for row in rows(folder / "loads.csv")}
    )
