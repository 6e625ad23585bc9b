"""Register dumps of other people's devices, served over Modbus."""

import json

import pytest

from hil.errors import BenchRefusal
from hil.readings import PlantRating, Quality
from hil.sunspec.discovery import dump
from hil.tools.connection import open_session

# Decoded with pysunspec2's model classes: maker, profile, [W, VA, var in, var out], [W, var], control, timers.
EXPECTED = {
    "der_emulator_7xx": ("DERSec", "generic", [10000, 10000, 4400, 4400], [9800, 200], "704 VarSet", [0, 0]),
    "fimer_pvs": ("FIMER", "fimer", [185000, 185000, 175000, 175000], [141380, 10], "123 VArWMaxPct", [60, 60]),
    "fronius_symo_float": ("Fronius", "fronius", [3000, 3000, 2140, 2140], [70, 0], "123 VArMaxPct", [0, 0]),
    "outback_7xx": ("OutBack Power", "outback", [7680, 7680, 4070, 4070], [0, 0], "704 VarSetPct", [None, None]),
    "sma_sunny_boy_full_power": ("SMA", "sma", [3680, 3680, 1840, 1840], [3680, 80], "123 VArWMaxPct", [None, None]),
    "sma_sunny_boy_night": ("SMA", "sma", [3680, 3680, 1840, 1840], [None, None], "123 VArWMaxPct", [None, None]),
    "solaredge_read_only": ("SolarEdge", "generic", [None] * 4, [278, -962], None, []),
}


@pytest.fixture
def serve_dump(lab, shared):
    return lambda name, *faults: lab.serve(*faults, dump=shared / "devices" / f"{name}.json")


@pytest.mark.parametrize("name", EXPECTED)
def test_probe(lab, serve_dump, name):
    maker, profile, ratings, powers, control, timers = EXPECTED[name]
    inverter = serve_dump(name)
    report = lab.probe(inverter)
    assert (report["identity"]["manufacturer"], report["identity"]["serial"]) == (maker, "TEST0001")
    assert report["profile"] == profile
    assert list(report["ratings"].values()) == ratings
    assert [report["measurement"][key] for key in ("p_w", "q_var")] == powers
    assert list(report["revert_timers_s"].values()) == timers
    assert report["conflicts"] == [f"fixed power factor (704.PFW{x}Ena)" for x in ("Inj", "Abs") if "outback" in name]
    if control:
        model, q_point = control.split()
        assert report["control"].startswith(f"model {model}:") and f"Q by {q_point} " in report["control"]
    else:
        assert report["control"] == "read-only"
    assert not inverter.writes


@pytest.mark.parametrize("name", EXPECTED)
def test_a_dump_of_a_served_dump_is_the_original(lab, shared, serve_dump, name):
    with open_session(lab.device(serve_dump(name))) as session:
        assert dump(session) == json.loads((shared / "devices" / f"{name}.json").read_text())


@pytest.mark.parametrize(
    ("name", "p_raw", "q_write"),
    [
        ("der_emulator_7xx", 600, ("704.VarSet", -20000)),  # 2 kvar in tenths of a var
        ("fimer_pvs", 600, ("123.VArWMaxPct", -200)),
        ("fronius_symo_float", 60, ("123.VArMaxPct", -28)),  # 600 of 2140 var
        ("sma_sunny_boy_full_power", 6000, ("123.VArWMaxPct", -2000)),
    ],
)
def test_drive_at_60_and_minus_20_percent(lab, serve_dump, name, p_raw, q_write):
    inverter = serve_dump(name)
    reading = lab.run(lab.entry(inverter, allow_no_revert_timer=name.startswith("sma"))).step(600, -200)
    assert (f"{q_write[0][:3]}.WMaxLimPct", p_raw) in inverter.writes and q_write in inverter.writes
    assert (reading.p_kw, reading.q_kvar) == pytest.approx((600, -200), abs=2)
    assert reading.quality == Quality.GOOD
    assert any(point.endswith("Mod") for point, _ in inverter.writes) == (name == "fimer_pvs")


def test_the_controller_is_told_the_real_q_range(lab, serve_dump):
    (info,) = lab.run(lab.entry(serve_dump("fronius_symo_float")), plant=PlantRating(300, 330)).infos
    assert (info.scale, info.q_min_kvar, info.q_max_kvar, info.s_max_kva) == pytest.approx((100, -214, 214, 300))


def test_sma_is_not_released_to_its_misleading_snapshot(lab, serve_dump):
    inverter = serve_dump("sma_sunny_boy_full_power")
    run = lab.run(lab.entry(inverter, allow_no_revert_timer=True))
    run.step()
    assert run.bench.release() == []
    assert inverter.output == (3680, 0)
    assert "123.Conn" not in dict(inverter.writes)


def test_sma_needs_a_slow_step(lab, serve_dump):
    entry = lab.entry(serve_dump("sma_sunny_boy_full_power"), allow_no_revert_timer=True)
    with pytest.raises(BenchRefusal, match="a step lasts 5 s, and the sma profile needs 10 s"):
        lab.run(entry, wall_step_s=5)


def test_outback_is_refused_until_fixed_pf_is_off_and_never_gets_its_stored_q(lab, serve_dump):
    inverter = serve_dump("outback_7xx")
    entry = lab.entry(inverter, allow_no_revert_timer=True)
    with pytest.raises(BenchRefusal, match="fixed power factor"):
        lab.run(entry)
    inverter.map.put_raw(704, "PFWInjEna", 0)
    inverter.map.put_raw(704, "PFWAbsEna", 0)
    run = lab.run(entry)
    run.step(600, 100)
    assert [write for write in inverter.writes if "Var" in write[0]] == [("704.VarSetPct", 100), ("704.VarSetEna", 1)]
    assert run.bench.release() == []
    assert list(inverter.writes)[-3:] == [("704.VarSetPct", 0), ("704.VarSetEna", 0), ("704.VarSetPct", 1000)]


def test_solaredge_is_refused_when_armed_and_simulated_in_a_dry_run(lab, serve_dump):
    entry = lab.entry(serve_dump("solaredge_read_only"))
    with pytest.raises(BenchRefusal, match="read-only"):
        lab.run(entry)
    run = lab.run(entry, armed=False)
    assert run.step().quality == Quality.DRY_RUN
    assert (run.infos[0].control, run.infos[0].q_max_kvar) == ("read-only", 1000)
