"""No write without arming, and safe values on every way out."""

import json
import math
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from typer.testing import CliRunner

from cosim.cli.hil import app
from cosim.scenario.hil import HilSettings
from hil.bench import BenchError, BenchRefusal, StepCommand
from hil.errors import Disconnected, WriteRefused
from hil.readings import Quality
from hil.sunspec.device import Device
from hil.tools.connection import open_session

SAFE = {"p_pct": 10, "q_pct": -5}


def eventually(condition, within_s=30):
    deadline = time.monotonic() + within_s
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)
    return condition()


def test_a_dry_run_reads_logs_and_leaves_the_inverter_simulated(lab):
    inverter = lab.serve()
    run = lab.run(lab.entry(inverter, serial=None), armed=False)
    reading = run.step(600, -200)
    assert (reading.quality, reading.p_measured_kw, reading.p_clamped_kw) == (Quality.DRY_RUN, 1000, 600)
    assert all(map(math.isnan, (reading.p_kw, reading.q_kvar, reading.p_written_kw)))
    assert run.infos[0].mode == "dry_run" and "no serial is given" in run.infos[0].warnings[0]
    assert run.bench.release() == [] and not inverter.writes

    rehearsed = [(entry["point"], entry["raw"]) for entry in lab.traffic("would_write")]
    lab.run(lab.entry(inverter)).step(600, -200)
    assert rehearsed == list(inverter.writes)


def test_a_dry_run_outlives_a_lost_device(lab):
    inverter = lab.serve()
    run = lab.run(lab.entry(inverter), armed=False, fault_steps=1)
    inverter.faults.add("disconnect")
    reading = run.step()
    assert reading.quality == Quality.LOST and math.isnan(reading.p_kw)


@pytest.mark.parametrize(
    ("options", "entry", "bench", "message"),
    [
        ({}, {"serial": None}, {}, "no serial is given; the device reports 'SN-2'"),
        ({}, {"serial": "SN-20"}, {}, "its serial is 'SN-2', not 'SN-20'"),
        ({"revert_timers": False}, {}, {}, "allow_no_revert_timer"),
        ({}, {"revert_s": 59}, {}, "at least three steps"),
        ({}, {"overrides": {"min_interval_s": 30}}, {}, "needs 30 s"),
        ({}, {"overrides": {"settle_s": 21}}, {}, "needs 30 s"),
        ({}, {"overrides": {"control_model": 704}}, {}, "read-only"),
        ({}, {}, {"wall_step_s": None}, "paced to the wall clock"),
        ({}, {}, {"watchdog_s": 21}, "between two steps"),
    ],
)
def test_one_refusal_keeps_every_device_untouched(lab, options, entry, bench, message):
    sound, other = lab.serve(), lab.serve(serial="SN-2", **options)
    with pytest.raises(BenchRefusal, match=message):
        lab.run(lab.entry(sound, "a"), lab.entry(other, "b", **entry), **bench)
    assert not sound.writes and not other.writes


def test_a_mode_switched_on_after_the_start_is_still_caught(lab):
    inverter = lab.serve()
    run = lab.run(lab.entry(inverter), fault_steps=1)
    inverter.map.put_raw(123, "OutPFSet_Ena", 1)
    with pytest.raises(BenchError, match="fixed power factor"):
        run.step()
    assert run.bench.release() == [] and not inverter.writes


def test_the_gate_itself_refuses(lab):
    inverter = lab.serve()
    settings = lab.device(inverter)
    with open_session(settings) as session:
        device = Device(session, settings, revert_s=60)
        controls, limits = device.survey.chain.find(123), device.survey.chain.find(121)
        session.trust()
        with pytest.raises(WriteRefused, match="not armed"):
            session.write(controls, "WMaxLimPct", 5000)
        session.armed = True
        for model, name, raw in [(controls, "Conn", 0), (limits, "WMax", 1), (controls, "WMaxLimPct", 0xFFFF)]:
            with pytest.raises(WriteRefused):
                session.write(model, name, raw)
        session.link.close()
        session.read(40000, 2)
        with pytest.raises(Disconnected, match="since the device was identified"):
            session.write(controls, "WMaxLimPct", 5000)
    assert not inverter.writes


@pytest.mark.parametrize(
    ("kind", "order"),
    [
        ("legacy", "WMaxLimPct_RvrtTms VArPct_RvrtTms VArPct_Mod WMaxLimPct WMaxLim_Ena VArWMaxPct VArPct_Ena"),
        (
            "7xx",
            "WMaxLimPctRvrt WMaxLimPctEnaRvrt WMaxLimPctRvrtTms VarSetPctRvrt VarSetEnaRvrt VarSetRvrtTms "
            "WMaxLimPct WMaxLimPctEna VarSetPct VarSetEna",
        ),
    ],
)
def test_timers_come_first_and_each_value_before_its_enable(lab, kind, order):
    inverter = lab.serve(kind=kind)
    run = lab.run(lab.entry(inverter, safe=SAFE))
    assert not inverter.writes
    run.step()
    assert [point[4:] for point, _ in inverter.writes] == order.split()


@pytest.mark.parametrize(
    "command",
    [
        StepCommand(0, [1], [1], [1], [1]),
        StepCommand(-1, [1], [1], [1], [1]),
        StepCommand(1, [math.nan], [1], [1], [1]),
        StepCommand(1, [1], [math.inf], [1], [1]),
        StepCommand(1, [1], [1], [math.nan], [1]),
        StepCommand(1, [1, 1], [1, 1], [1, 1], [1, 1]),
    ],
)
def test_stale_and_broken_commands_reach_no_device(lab, command):
    inverter = lab.serve()
    run = lab.run(lab.entry(inverter))
    writes = run.step().writes
    with pytest.raises(BenchError, match="Refused"):
        run.bench.exchange(command)
    assert len(inverter.writes) == writes


@pytest.mark.parametrize("kind", ["legacy", "7xx"])
@pytest.mark.parametrize(("safe", "output"), [({}, (10000, 0)), (SAFE, (1000, -500))])
def test_safe_values_are_sent_once_and_outlast_the_timer(lab, kind, safe, output):
    inverter = lab.serve(kind=kind)
    run = lab.run(lab.entry(inverter, safe=safe))
    run.step()
    assert run.bench.release() == [] and inverter.output == output
    writes = len(inverter.writes)
    assert run.bench.release() == []
    with pytest.raises(BenchError, match="released"):
        run.step()
    lab.clock.now_s = 1e6
    assert (inverter.output, len(inverter.writes)) == (output, writes)


def test_a_device_that_restarted_while_lost_is_still_released(lab):
    inverter = lab.serve()
    run = lab.run(lab.entry(inverter, safe=SAFE))
    run.step()
    inverter.faults.add("disconnect")
    run.step()
    inverter.faults.add("reboot")
    inverter.faults.clear("disconnect")
    assert run.bench.release() == [] and inverter.output == (1000, -500)


@pytest.mark.parametrize("after_writes", [1, 5, 8, 14, 31])
def test_no_setpoint_follows_a_release_from_another_thread(lab, after_writes):
    inverter = lab.serve({"kind": "late_reply", "delay_s": 0.002})
    run = lab.run(lab.entry(inverter, safe=SAFE, timeout_s=10))
    errors = []

    def drive():
        try:
            while True:
                run.step(600, 200)
        except BenchError as error:
            errors.append(str(error))

    thread = threading.Thread(target=drive, daemon=True)
    thread.start()
    assert eventually(lambda: len(inverter.writes) >= after_writes)
    assert run.bench.release() == []
    thread.join(30)
    writes = list(inverter.writes)
    assert not {6000, 2000} & {raw for _, raw in writes[writes.index(("123.WMaxLimPct", 1000)) :]}
    assert inverter.output == (1000, -500) and "released" in errors[0]


def test_release_gives_up_on_a_silent_device(lab):
    inverter = lab.serve()
    run = lab.run(lab.entry(inverter, timeout_s=0.5))
    run.step()
    inverter.faults.add("late_reply", delay_s=60)
    (message,) = run.bench.release()
    assert "was not released" in message


def test_the_watchdog_releases_when_setpoints_stop(lab):
    inverter = lab.serve()
    run = lab.run(lab.entry(inverter, safe=SAFE), wall_step_s=1, watchdog_s=1.5, on_fault="continue")
    time.sleep(1.6)  # it counts from the first exchange, not from the start
    assert eventually(lambda: run.step(600, -200).quality == Quality.GOOD)
    assert eventually(lambda: inverter.output == (1000, -500))
    with pytest.raises(BenchError, match="watchdog"):
        run.step()


BRIDGE = """
import json, pathlib, sys
from cosim.files import write_json
from hil.bench import *
from hil.safety.records import Records
plants = dict.fromkeys("ab", PlantRating(1000, 1000))
places = {"log_dir": pathlib.Path(sys.argv[2]), "records": Records(write_json, sys.argv[2])}
bench = Bench(json.loads(sys.argv[1]), plants, armed=True, step_s=20, wall_step_s=20, **places)
bench.start()
bench.arm(0)
bench.exchange(StepCommand(0, [600] * 2, [200] * 2, [1000] * 2, [1] * 2))
print("driving", flush=True)
sys.stdin.read()
"""


def test_a_killed_bridge_leaves_the_devices_to_their_revert_timers_and_to_hil_restore(lab):
    legacy, ieee = lab.serve(), lab.serve(kind="7xx", serial="SN-2")
    found = [list(inverter.map.registers) for inverter in (legacy, ieee)]
    settings = HilSettings(devices=[lab.entry(legacy, "a", safe=SAFE), lab.entry(ieee, "b", safe=SAFE)])
    command = [sys.executable, "-c", BRIDGE, json.dumps(settings.model_dump()), str(lab.folder)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], text=True, **pipes) as bridge:
        assert bridge.stdout.readline() == "driving\n"
        bridge.kill()
    lab.clock.now_s = 79  # the watchdog's three steps, and one more
    assert legacy.output == ieee.output == (6000, 2000)
    lab.clock.now_s = 80
    assert (legacy.output, ieee.output) == ((10000, 0), (1000, -500))  # only 704 has fallback values

    writes = len(ieee.writes)
    listed = CliRunner().invoke(app, ["restore", "--as-found"])
    assert "Would write 0 to 704.WMaxLimPctRvrtTms" in listed.output and len(ieee.writes) == writes
    for target in (legacy.address, str(lab.folder)):
        restored = CliRunner().invoke(app, ["restore", target, "--arm", "--as-found"])
        assert restored.exit_code == 0 and restored.output.count("Restored") == 1, restored.output
    assert [inverter.map.registers for inverter in (legacy, ieee)] == found and ieee.output == (10000, 0)
    assert "Nothing to restore" in CliRunner().invoke(app, ["restore", ieee.address, "--arm"]).output


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_does_not_stop_the_safe_values(lab):
    (lab.folder / "device_traffic.jsonl").symlink_to("/dev/full")
    inverter = lab.serve()
    run = lab.run(lab.entry(inverter, safe=SAFE))
    run.step()
    assert run.bench.release() == [] and inverter.output == (1000, -500)
