"""Habits of real inverters and benches during a run, judged by what the emulator then truly does."""

import time

import pytest

from hil.clock import WallClock
from hil.errors import BenchError, BenchRefusal
from hil.readings import Quality, State

KINDS = pytest.mark.parametrize("kind", ["legacy", "7xx"])
SECOND = {"step_s": 1, "wall_step_s": None}


def emulated(*faults, **options):
    faults = [{"kind": fault} if isinstance(fault, str) else fault for fault in faults]
    return {"inverter": "pv", "address": "emulated", "emulator": {"faults": faults, **options}}


def qualities(readings):
    return {reading.quality for reading in readings}


@KINDS
def test_output_above_the_ceiling_stops_the_run_and_fails_the_release(lab, kind):
    inverter = lab.serve("ignore_limit", kind=kind)
    run = lab.run(lab.entry(inverter, safe={"p_pct": 0}))
    with pytest.raises(BenchError, match=r"5 steps in a row: it gives 100 % of its rating, above its ceiling of 30 %"):
        run.steps(5, 300, 0)
    (message,) = run.bench.release()
    assert inverter.output[0] == 10000 and "it gives 10000 W under a limit of 0 W" in message


def test_a_device_that_starts_to_disobey_is_caught_after_its_response_time(lab):
    run = lab.run(emulated({"kind": "ignore_limit", "at_s": 3}), on_fault="continue", **SECOND)
    marks = [reading.quality for reading in run.steps(10, 300, 0)]
    assert marks[1:] == [Quality.GOOD] * 2 + [Quality.TRACKING_ERROR] * 5 + [Quality.OVER_CEILING] * 2


@pytest.mark.parametrize("slowness", [{"ramp_s": 120}, {"ramp_s": 100, "kind": "7xx"}, {"lag_s": 4}, {"lag_s": 60}])
def test_a_slow_device_is_no_disobedient_one_and_its_release_is_waited_for(lab, slowness):
    run = lab.run(emulated(**slowness) | {"safe": {"p_pct": 0}}, **SECOND)
    assert Quality.OVER_CEILING not in qualities(run.steps(16, 300, 0))
    assert run.bench.release() == [] and run.bench.wiring.emulators["pv"].output[0] < 301
    assert run.infos[0].ramp_s["P"] == slowness.get("ramp_s", 0)


def test_a_long_ramp_does_not_hide_a_device_that_ignores_its_limit(lab):
    run = lab.run(emulated("ignore_limit", ramp_s=120), **SECOND)
    with pytest.raises(BenchError, match="above its ceiling"):
        run.steps(35, 300, 0)


def test_a_second_run_is_refused_and_the_first_keeps_its_cap(lab):
    inverter = lab.serve()
    first = lab.run(lab.entry(inverter, safe={"p_pct": 10}))
    first.step(300, 0)
    writes, by_another_name = len(inverter.writes), lab.host.serve_tcp({9: inverter})
    with pytest.raises(BenchRefusal, match=r"another writer on this host \(the test, process"):
        lab.run(lab.entry(inverter, address=by_another_name, unit=9))
    assert lab.run(lab.entry(inverter), armed=False).step().p_measured_kw == 300
    assert (len(inverter.writes), inverter.output) == (writes, (3000, 0))
    assert first.bench.release() == []
    assert lab.run(lab.entry(inverter, safe={"p_pct": 10})).step(600, 0).p_kw == 600


def test_two_entries_with_one_serial_are_refused(lab):
    one, other = lab.serve(), lab.serve()
    with pytest.raises(BenchRefusal, match="has the same serial, 'SN-1'"):
        lab.run(lab.entry(one, "a"), lab.entry(other, "b"))
    assert not one.writes and not other.writes


@KINDS
@pytest.mark.parametrize("safe", [{}, {"p_pct": 50}])
def test_another_writer_stops_the_run_at_once_and_its_limit_is_not_lifted(lab, kind, safe):
    inverter = lab.serve(kind=kind)
    run = lab.run(lab.entry(inverter, safe=safe))
    run.steps(2)
    inverter.faults.add("other_writer")
    with pytest.raises(BenchError, match="has another writer: WMaxLimPct reads 30, which was not written here"):
        run.step()
    assert run.bench.release() == []
    lab.clock.sleep(1e6)
    assert inverter.output == (3000, 0)


def test_a_run_that_carries_on_stays_under_another_writers_limit(lab):
    inverter = lab.serve()
    run = lab.run(lab.entry(inverter), on_fault="continue")
    run.step()
    inverter.faults.add("other_writer")
    assert [(r.quality, r.p_kw) for r in run.steps(2)] == [(Quality.OTHER_WRITER, 300), (Quality.GOOD, 300)]


@pytest.mark.parametrize(("write", "text"), [({"VArWMaxPct": 0}, "VArWMaxPct reads 0"), ({"OutPFSet_Ena": 1}, "power")])
def test_another_writer_of_q_is_a_fault_too(lab, write, text):
    inverter = lab.serve()
    run = lab.run(lab.entry(inverter))
    run.step()
    lab.write(inverter, 123, **write)
    with pytest.raises(BenchError, match=f"another writer: .*{text}"):
        run.step()


@KINDS
def test_an_expired_timer_is_no_other_writer(lab, kind):
    inverter = lab.serve("enable_reads_0", kind=kind)
    run = lab.run(lab.entry(inverter))
    run.step()
    lab.clock.sleep(100)
    assert inverter.output == (10000, 0)
    assert run.step().quality == Quality.GOOD and inverter.output == (6000, -2000)


@pytest.mark.parametrize("kind", ["legacy", "float", "7xx"])
@pytest.mark.parametrize(
    ("fault", "quality", "state", "alarms"),
    [("trip", Quality.TRIPPED, State.FAULT, 1 << 10), ("no_measurement", Quality.ASLEEP, State.UNKNOWN, 0)],
)
def test_a_trip_or_sleep_is_named_feeds_zero_and_comes_back_with_no_q(lab, kind, fault, quality, state, alarms):
    inverter = lab.serve(kind=kind)
    run = lab.run(lab.entry(inverter), fault_steps=1)
    assert run.step(600, -200).state == State.THROTTLED
    inverter.faults.add(fault)
    for r in run.steps(3, 600, -700, 900):
        assert (r.quality, r.state, r.alarms, r.p_kw, r.q_kvar, r.tripped_kw) == (quality, state, alarms, 0, 0, 900)
    inverter.faults.clear(fault)
    assert inverter.output == (6000, 0)
    assert run.steps(2, 600, -200)[-1].quality == Quality.GOOD and inverter.output == (6000, -2000)


def test_a_device_that_hangs_up_in_its_sleep_is_still_no_curtailment(lab):
    inverter = lab.serve("no_measurement")
    run = lab.run(lab.entry(inverter))
    run.step()
    inverter.faults.add("disconnect")
    reading = run.step()
    assert (reading.quality, reading.p_kw, reading.tripped_kw) == (Quality.LOST, 0, 1000)


def test_a_controller_that_gives_up_on_a_sleeping_device_does_not_keep_it_asleep(lab):
    inverter = lab.serve("standby_at_zero")
    run = lab.run(lab.entry(inverter))
    run.step()
    inverter.faults.add("no_measurement")
    run.step()
    assert qualities(run.steps(2, 0, 0)) == {Quality.ASLEEP}
    inverter.faults.clear("no_measurement")
    assert inverter.output[0] == 1000


@KINDS
def test_standby_at_a_ceiling_of_zero_is_curtailment_and_min_p_pct_keeps_the_q(lab, kind):
    inverter = lab.serve("standby_at_zero", kind=kind)
    run = lab.run(lab.entry(inverter))
    reading = run.step(0, -200)
    assert (reading.quality, reading.tripped_kw, inverter.output) == (Quality.STANDBY, 0, (0, 0))
    assert run.bench.release() == []
    lab.run(lab.entry(inverter, min_p_pct=2.345)).step(0, -200, 0)
    assert inverter.output == (235, -2000)


@KINDS
def test_a_clamped_revert_time_is_reported_as_held_and_is_what_the_device_does(lab, kind):
    inverter = lab.serve("clamped_timer", kind=kind)
    run = lab.run(lab.entry(inverter))
    assert qualities(run.steps(3)) == {Quality.GOOD}
    assert run.infos[0].revert_s == 60 and "at 60 s, not at the 80 s asked for" in run.infos[0].warnings[0]
    lab.clock.sleep(39)
    assert inverter.output[0] == 6000
    lab.clock.sleep(1)
    assert inverter.output[0] == 10000


def test_a_revert_time_clamped_to_less_than_the_step_ends_the_run_before_it_starts(lab):
    inverter = lab.serve("clamped_timer")
    before, run = list(inverter.map.registers), lab.run(lab.entry(inverter), wall_step_s=60)
    with pytest.raises(BenchError, match="at 60 s, too short"):
        run.step()
    assert run.bench.release() == [] and inverter.map.registers == before


@KINDS
@pytest.mark.parametrize("habit", ["unreadable_point", "write_only", "hidden_setpoints", "enable_reads_0"])
@pytest.mark.parametrize(("safe", "final"), [({}, (10000, 0)), ({"p_pct": 10, "q_pct": 5}, (1000, 500))])
def test_points_that_do_not_read_are_no_obstacle(lab, kind, habit, safe, final):
    inverter = lab.serve(habit, kind=kind)
    run = lab.run(lab.entry(inverter, safe=safe), fault_steps=1)
    writes = [run.step(p_kw, -200).writes for p_kw in (800, 400, 600)]
    assert inverter.output == (6000, -2000) and writes[2] - writes[1] == (4 if kind == "legacy" else 2)
    assert run.bench.release() == []
    lab.clock.sleep(1e6)
    assert inverter.output == final


@KINDS
def test_a_read_back_that_lags(lab, kind):
    run = lab.run(emulated({"kind": "lagging_readback", "delay_s": 0.9}, kind=kind), fault_steps=1, **SECOND)
    inverter = run.bench.wiring.emulators["pv"]
    before, asked = list(inverter.map.registers), [(800, -100), (500, 100), (700, 0), (400, 200), (800, -100)]
    readings = [run.step(*powers) for powers in asked]
    assert qualities(readings) == {Quality.GOOD} and [(r.p_kw, r.q_kvar) for r in readings] == asked
    assert readings[-1].p_readback_kw == 400
    assert run.bench.release() == [] and inverter.map.registers == before


@pytest.mark.parametrize("transport", ["serial", "gateway"])
@pytest.mark.parametrize("faults", [[], ["echo"]])
@pytest.mark.parametrize("function", [6, 16])
def test_rtu_frames_with_and_without_an_echo(lab, transport, faults, function):
    inverter = lab.inverter(*faults)
    units = {1: inverter}
    inverter.address = lab.host.serve_rtu(units) if transport == "serial" else lab.host.serve_tcp(units, rtu=True)
    run = lab.run(lab.entry(inverter, timeout_s=5, overrides={"write_function": function}))
    assert run.step().quality == Quality.GOOD and inverter.output == (6000, -2000)
    assert not any("error" in entry for entry in lab.traffic("read", "write"))


def test_on_a_slow_line_all_the_arming_is_done_before_the_first_step(lab):
    """Counted in bytes, as a busy machine would spoil a count of seconds."""
    inverter = lab.serve("slow_line")
    run = lab.run(lab.entry(inverter), clock=WallClock()).arm()
    armed_at = time.time()
    run.next_step = 1
    assert run.step().quality == Quality.GOOD and inverter.output == (6000, -2000)
    requests = [entry for entry in lab.traffic("read", "write") if entry["time"] > armed_at]
    assert sum(20 + 2 * entry.get("count", 3) for entry in requests) < 0.5 * 960
