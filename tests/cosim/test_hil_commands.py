import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from typer.testing import CliRunner

from cosim.cli.hil import app
from cosim.scenario.hil import EmulatorSettings, HilSettings
from hil.emulator.inverter import EmulatedInverter
from hil.emulator.server import EmulatorHost
from hil.safety.waits import Turns

SAFE = ["--set", "safe.p_pct=5", "--set", "overrides.timer_check_s=0"]


def hil(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def spawn(*arguments):
    command = [sys.executable, "-c", "from cosim.cli.hil import app; app()", *map(str, arguments)]
    return subprocess.Popen(command, cwd=Path(__file__).parents[2], stdout=subprocess.PIPE, text=True)


@pytest.fixture
def serve():
    def start(serial="SN-1", **options):
        inverter = EmulatedInverter(EmulatorSettings(**options).model_dump(), serial)
        return inverter, host.serve_tcp({1: inverter})

    with EmulatorHost() as host:
        yield start


@pytest.mark.parametrize("serial", ["0012", "1e3", 'a", unit: 9 #', "[red]x[/red]", "a\n    unit: 9\x1b[2J"])
def test_probe_prints_a_snippet_whatever_the_device_calls_itself(serve, serial):
    inverter, address = serve(serial)
    result = hil("probe", address)
    shown = serial.replace("\n", "?").replace("\x1b", "?")
    assert result.exit_code == 0 and f"Serial      {shown}\n" in result.stdout
    (device,) = HilSettings(**yaml.safe_load(result.stdout.split("For the scenario:")[1])["hil"]).devices
    assert (device.address, device.serial, device.unit) == (address, shown, 1)
    assert not inverter.writes


@pytest.mark.parametrize("transport", [[], ["--rtu"]])
def test_a_dump_is_served_by_an_emulator_process(serve, tmp_path, transport):
    _, address = serve("FROM-DUMP", kind="7xx", kw=5)
    path = tmp_path / "device.json"
    assert hil("dump", address, "--out", path).exit_code == 0
    assert hil("dump", address, "--out", path).exit_code == 2
    with spawn("emulate", "--dump", path, "--unit", 3, "--fault", "no_end", *transport) as emulator:
        try:
            address = emulator.stdout.readline().strip()
            report = json.loads(hil("probe", address, "--unit", 3, "--json").stdout)
        finally:
            emulator.terminate()
    assert address.startswith("rtu://" if transport else "tcp://127.0.0.1:")
    assert (report["identity"]["serial"], report["ratings"]["w"], emulator.returncode) == ("FROM-DUMP", 5000, 130)


@pytest.mark.parametrize(
    ("flags", "code", "text"),
    [
        ([], 0, "nothing was written"),
        (["--serial", "SN-1"], 0, "Would write 4000 to 123.WMaxLimPct"),
        (["--arm"], 2, "no serial is given"),
        (["--arm", "--serial", "SN-2"], 2, "its serial is 'SN-1'"),
    ],
)
def test_commission_writes_only_when_armed_for_that_serial(serve, flags, code, text):
    inverter, address = serve()
    result = hil("commission", address, *flags)
    assert result.exit_code == code and text in result.output
    assert not inverter.writes


def test_commission_reports_a_reversed_sign(serve):
    inverter, address = serve(revert_timers=False, faults=[{"kind": "reversed_q_command"}])
    keys = ["allow_no_revert_timer=true", "p_ramp_pct_per_s=1000000", "q_ramp_pct_per_s=1000000"]
    flags = ["--hold-s", 0.1, "--meter", "absorbs", *(f"--set={key}" for key in keys)]
    result = hil("commission", address, "--arm", "--serial", "SN-1", *flags)
    assert result.exit_code == 1 and "set q_command_sign: -1 and q_measurement_sign: 1" in result.stdout
    assert inverter.output == (10000, 0)


def test_a_terminated_commissioning_releases_the_device(serve):
    inverter, address = serve()
    with spawn("commission", address, "--arm", "--serial", "SN-1", *SAFE) as process:
        assert process.stdout.readline().startswith("Holding")
        process.terminate()
        process.communicate()
    assert process.returncode == 130 and inverter.output == (500, 0)


def test_a_signal_that_lands_as_a_request_takes_the_line_waits_for_the_request(serve, monkeypatch):
    inverter, address = serve()
    take_turn, abandoned = Turns.take, []

    def turn_with_a_signal(*arguments, **keys):
        turn = take_turn(*arguments, **keys)
        if inverter.output[0] == 4000 and not abandoned:
            abandoned.append(turn)  # kept alive, as by the traceback of an exception
            turn.__enter__()
            signal.raise_signal(signal.SIGTERM)
            turn.__exit__(None, None, None)
            return take_turn(*arguments, **keys)
        return turn

    monkeypatch.setattr(Turns, "take", turn_with_a_signal)
    result = hil("commission", address, "--arm", "--serial", "SN-1", *SAFE)
    assert abandoned and result.exit_code == 130 and inverter.output == (500, 0)


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        (["probe", "127.0.0.1"], "not a device address"),
        (["probe", "emulated"], "hil emulate"),
        (["emulate", "--fault", "smoke"], "'disconnect'"),
        (["emulate", "--fault", "disconnect@x"], "KIND@AT"),
        (["emulate", "--set", "lag=1"], "lag"),
        (["emulate", "--set", "gain"], "KEY=VALUE"),
        (["emulate", "--dump", "absent.json"], "Cannot read the dump"),
    ],
)
def test_bad_input(arguments, text):
    result = hil(*arguments)
    assert result.exit_code == 2 and text in result.stderr


def test_a_port_in_use_and_a_device_that_hangs_up(serve):
    _, address = serve(faults=[{"kind": "disconnect"}])
    assert hil("emulate", "--port", address.rpartition(":")[2]).exit_code == 2
    result = hil("probe", address)
    assert result.exit_code == 3 and result.stderr.startswith(f"Error: {address}: the connection was closed")
