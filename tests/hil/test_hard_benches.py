"""Benches on which a rule decides, one by one, in simulated time and judged by the true output."""

import pytest

from benchmarks.benches.draws import BenchPlan, DevicePlan
from benchmarks.benches.rules import violations
from benchmarks.benches.trial import Trial
from hil.readings import Quality
from hil.run.instrument import Instrument
from hil.safety.records import InstrumentRecord
from hil.tools.commission import Commissioning, judge
from hil.tools.connection import device_on, wired

OFF = {"safe": {"p_pct": 0}}
METERED = OFF | {"meter": {}}
PER_PHASE = {"command": "VOLT {a:.1f},{b:.1f},{c:.1f}"}


def bench(*faults, run=None, **device):
    faults = [{"at_s": 0, **({"kind": fault} if isinstance(fault, str) else fault)} for fault in faults]
    return Trial(BenchPlan([DevicePlan(faults=faults, **device)], **(run or {})))


def ran(*faults, **keys):
    trial = bench(*faults, **keys).run()
    trial.station = trial.stations[0]
    trial.marks = [moment.reading.quality for moment in trial.station.moments]
    return trial


def p_after(trial, seconds):
    trial.time.now_s += seconds
    return trial.stations[0].inverter.output[0]


@pytest.mark.parametrize("fault", ["meter_zero", "meter_frozen"])
def test_a_dead_meter_does_not_hide_a_device_that_ignores_its_ceiling(fault):
    trial = ran({"kind": fault, "at_s": 3}, {"kind": "ignore_limit", "at_s": 4}, keys=METERED)
    assert "above its ceiling" in trial.stop and "it gives 10000 W under a limit of 0 W" in trial.failures[0]
    assert "full available power" in trial.failures[0]


def test_a_frozen_meter_is_a_fault_and_the_feeder_then_gets_the_inverters_reading():
    trial = ran({"kind": "meter_frozen", "at_s": 5}, keys={"meter": {}}, run={"at_dawn": True, "policy": "all_it_sees"})
    last = trial.station.moments[-1]
    assert "its meter seems frozen" in trial.stop and 10 * last.reading.p_kw == last.output[0] > last.metered_w


def test_a_reversed_meter_on_a_parked_device_never_feeds_the_feeder():
    trial = bench("meter_reversed", keys=METERED | {"lift_standing_limit": True}, emulator={"standing_p_pct": 0}).run()
    moments = trial.stations[0].moments
    assert "reverse meter.p_sign" in trial.stop
    assert [10 * moment.reading.p_kw for moment in moments] == pytest.approx([m.output[0] for m in moments], abs=1)


@pytest.mark.parametrize("shares_line", [False, True])
def test_a_silent_meter_delays_no_setpoint(shares_line):
    plans = [DevicePlan(keys=METERED, faults=[{"kind": "meter_silent", "at_s": 3}]), DevicePlan()]
    trial = Trial(BenchPlan(plans, on_fault="continue", shares_line=shares_line)).run()
    marks = [{moment.reading.quality for moment in station.moments[4:]} for station in trial.stations]
    assert marks == [{Quality.METER_FAULT}, {Quality.GOOD}] and not violations(trial)


@pytest.mark.parametrize("fault", [{"kind": "keeps_timer", "delay_s": 9.9}, "hidden_timer"])
def test_a_timer_that_cannot_be_cleared_is_no_release_and_is_given_its_longest_time(fault):
    trial = ran(fault, keys=OFF)
    assert "Within 28800 s its revert timer lifts the limit" in trial.failures[0]
    assert (p_after(trial, 28000), p_after(trial, 1000)) == (0, 10000)


def test_model_704_is_then_left_to_fall_back_on_its_safe_value():
    trial = ran("keeps_timer", keys=OFF, emulator={"kind": "7xx"})
    assert not trial.failures and p_after(trial, 1e6) == 0


def test_the_kaco_profile_says_so_before_the_run():
    trial = ran("keeps_timer", keys=OFF | {"profile": "kaco"})
    assert "its safe value may not last" in trial.infos[0].warnings[0] and "28800 s" in trial.failures[0]


def test_the_source_goes_off_only_once_the_device_gives_nothing():
    trial = ran(keys=OFF, source={"feeds_modbus_card": True}, instrument={"release_commands": ["OUTP OFF"]})
    assert not trial.failures and [p_w for _, p_w in trial.station.source.switched_off] == [0]


@pytest.mark.parametrize(("ending", "p_w"), [("crash", 0), ("crash_then_as_found", 10000)])
def test_restore_finishes_the_release_with_its_instruments(ending, p_w):
    trial = ran(keys=OFF, emulator={"kind": "7xx"}, source={}, run={"ending": ending, "ends_at_s": 5})
    assert trial.station.moments[-1].true_pu[0] > 1.01
    assert (trial.failures, p_after(trial, 1e6), trial.station.source.volts) == ([], p_w, [230])


def test_a_device_that_is_off_under_a_low_ceiling_at_dawn_follows_the_sun():
    trial = ran(habits=["off_at_low_limit"], run={"policy": "all_it_sees", "at_dawn": True})
    assert trial.station.moments[-1].output[0] == 8000
    assert not any(moment.reading.tripped_kw for moment in trial.station.moments)


@pytest.mark.parametrize(
    ("source", "instrument", "mark"),
    [
        ({"fault": "rejects"}, {"confirm": True}, Quality.INSTRUMENT_FAULT),
        ({"fault": "rejects"}, {}, Quality.VOLTAGE_MISMATCH),
        ({"fault": "ignores", "has_error_queue": False}, {"confirm": True}, Quality.VOLTAGE_MISMATCH),
        ({}, {"maximum": 235}, Quality.VOLTAGE_MISMATCH),
        ({}, {"confirm": True}, Quality.GOOD),
    ],
)
def test_a_voltage_that_the_device_does_not_see_is_marked(source, instrument, mark):
    assert set(ran(source=source, instrument=instrument, run={"policy": "all_it_sees"}).marks[2:]) == {mark}


@pytest.mark.parametrize("kind", ["legacy", "7xx"])
def test_each_phase_gets_its_own_voltage(kind):
    trial = ran(source={}, instrument=PER_PHASE, emulator={"kind": kind}, run={"policy": "all_it_sees"})
    assert set(trial.marks) == {Quality.GOOD}
    assert trial.station.moments[-1].true_pu == pytest.approx([1.028, 1.048, 1.068], abs=3e-4)


def test_a_devices_own_curve_is_a_conflict_unless_the_run_replaces_it():
    trial = ran("own_volt_var", keys={"curves": "device"}, emulator={"curves": True}, source={})
    assert "volt-var (126.ModEna) is on" in trial.stop and not trial.station.writes


def test_a_curve_that_comes_on_during_the_run_stops_it():
    trial = ran({"kind": "own_volt_var", "at_s": 4}, emulator={"curves": True})
    assert "volt-var (126.ModEna) has been switched on" in trial.stop


def test_a_hidden_timer_is_found_although_reads_restart_it():
    assert "will not last" in ran("hidden_timer", habits=["reads_feed_timer"], keys=OFF).failures[0]


def test_disobedience_that_shows_only_at_the_pv_simulators_safe_value_is_no_release():
    trial = ran("ignore_limit", keys=OFF, source={}, has_pv_simulator=True, run={"at_dawn": True, "steps": 2})
    assert "it gives 10000 W under a limit of 0 W" in trial.failures[0]


def test_a_ramp_that_no_point_shows_is_waited_for():
    trial = ran(keys=OFF, habits=["hidden_ramp"], emulator={"ramp_s": 120}, run={"steps": 10})
    assert (trial.stop, trial.failures) == (None, []) and p_after(trial, 0) <= 300


def test_idle_q_is_no_tracking_error_where_q_is_not_commanded():
    trial = ran(habits=["idle_q"], emulator={"kvar": 0})
    assert set(trial.marks) == {Quality.GOOD} and trial.station.moments[-1].output[1] == pytest.approx(360)


@pytest.mark.parametrize(("kind", "text", "p_w"), [("legacy", "full available power", 10000), ("7xx", "of 0 %", 0)])
def test_what_a_killed_bridge_leaves_is_foretold(kind, text, p_w):
    trial = bench(keys=OFF, emulator={"kind": kind}, run={"ending": "crash", "ends_at_s": 5})
    trial._restore = lambda _: None
    assert text in trial.run().infos[0].if_abandoned.partition("If it restarts")[0] and p_after(trial, 6) == p_w


@pytest.mark.parametrize("timer_s", [0, 300])
def test_write_access_that_is_off_is_named(timer_s):
    trial = bench("ignore_writes", keys=OFF)
    for name in ("WMaxLimPct_RvrtTms", "VArPct_RvrtTms"):
        trial.stations[0].inverter.map.update(123, name, timer_s)
    trial.run()
    assert "write access" in trial.stop and "response_s" not in trial.stop and "write access" in trial.failures[0]


def commissioned(trial):
    verdicts = {}

    def commission(records):
        hil = trial.settings()
        (settings,) = hil["devices"]
        with (
            wired([settings], hil["instruments"], armed=True) as wiring,
            device_on(wiring, settings, records) as device,
        ):
            instruments = [
                Instrument(InstrumentRecord.of(each, settings, ""), wiring.scpi_lines[each["address"]], records)
                for each in hil["instruments"]
            ]
            findings = Commissioning(device, 2, print, instruments=instruments).run()
        verdicts.update({verdict.test: verdict.passed for verdict in judge(findings, settings, True)})

    with trial.lab() as records:
        trial.time.finish(lambda: commission(records))
    return verdicts


@pytest.mark.parametrize("fault", [{"kind": "keeps_timer", "delay_s": 9}, "hidden_timer"])
def test_commission_fails_a_safe_value_that_would_not_last(fault):
    assert [test for test, passed in commissioned(bench(fault)).items() if not passed] == ["Safe P"]


@pytest.mark.parametrize("instrument", [{}, PER_PHASE | {"confirm": True}])
@pytest.mark.parametrize("fault", [None, "ignores"])
def test_commission_tests_the_instruments(instrument, fault):
    trial = bench(source={"fault": fault}, instrument=instrument, has_pv_simulator=True)
    verdicts = commissioned(trial)
    assert (verdicts.pop("Voltage"), verdicts["Sun"]) == (fault is None, True) and all(verdicts.values())
    assert set(trial.stations[0].source.volts) == {230}
