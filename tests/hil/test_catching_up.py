"""After an overrun, steps come late and close together."""

import math

import pytest

from hil.bench import BenchError, StepCommand
from hil.readings import Quality


def exchange(run, step, p_kw, late_s=0.0):
    return run.bench.exchange(StepCommand(step, [p_kw], [0], [1000], [math.nan], late_s))[0]


def test_a_setpoint_whose_step_has_ended_is_not_sent_and_is_no_fault_of_the_device(lab):
    inverter = lab.serve()
    run = lab.run(lab.entry(inverter), fault_steps=1)
    exchange(run, 0, 600)
    writes = len(inverter.writes)
    reading = exchange(run, 1, 100, late_s=20)
    assert (reading.quality, reading.p_kw, reading.age_s) == (Quality.SKIPPED, 600, 0)
    assert math.isnan(reading.p_written_kw) and len(inverter.writes) == writes
    assert exchange(run, 2, 300, late_s=5).p_kw == 300


def test_stale_setpoints_do_not_feed_the_watchdog(lab):
    run = lab.run(lab.entry(lab.serve()), wall_step_s=0.2, watchdog_s=0.3, on_fault="continue")
    with pytest.raises(BenchError, match="watchdog"):
        for step in range(100_000):
            exchange(run, step, 600, late_s=1)


def test_ramps_follow_the_time_that_has_really_passed(lab):
    run = lab.run(lab.entry(lab.serve(), p_ramp_pct_per_s=1))  # 200 kW in a step of 20 s
    assert exchange(run, 0, 0, late_s=15).p_clamped_kw == pytest.approx(800)
    assert exchange(run, 1, 0).p_clamped_kw == pytest.approx(750, abs=20)  # 5 s later


def test_a_device_is_not_commanded_sooner_than_its_profile_allows(lab):
    inverter = lab.serve()
    run = lab.run(lab.entry(inverter, overrides={"min_interval_s": 20}))
    exchange(run, 0, 600, late_s=15)
    reading = exchange(run, 1, 100)
    assert (reading.quality, reading.p_kw, inverter.output[0]) == (Quality.SKIPPED, 600, 6000)
