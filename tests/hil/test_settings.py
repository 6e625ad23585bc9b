import subprocess
import sys
from pathlib import Path

import pytest
from pydantic import ValidationError

from cosim.scenario.hil import HilSettings
from hil.transport.link import endpoint

GRID = {"inverter": "0", "address": "tcp://127.0.0.1:5025", "quantity": "voltage", "command": "VOLT {value}"}
GRID |= {"scale": 230, "minimum": 207, "maximum": 253, "safe": 230}


def settings(*addresses, **keys):
    return HilSettings(devices=[{"inverter": i, "address": address} for i, address in enumerate(addresses)], **keys)


def test_what_counts_as_real():
    assert not HilSettings().has_real_devices and not settings("emulated", "emulated").has_real_devices
    assert settings("tcp://localhost").has_real_devices and settings("emulated", instruments=[GRID]).has_real_devices


@pytest.mark.parametrize(
    ("address", "expected"),
    [
        ("tcp://LocalHost", ("localhost", 502)),
        ("tcp://[::1]:1502", ("::1", 1502)),
        ("rtu://COM3?parity=E", ("COM3", 0)),
        ("rtu:///dev/by-path/pci-0:14.0?baud=19200&stopbits=2", ("/dev/by-path/pci-0:14.0", 0)),
    ],
)
def test_good_addresses(address, expected):
    assert endpoint(settings(address).devices[0].address) == expected


@pytest.mark.parametrize(
    "address",
    [
        "localhost:502",
        "tcp://h:0",
        "tcp://h:70000",
        "tcp://[1]",
        "tcp://a..b",
        "rtu://",
        "rtu://p?speed=1",
        "rtu://loop://",
    ],
)
def test_bad_addresses(address):
    with pytest.raises(ValidationError, match="not a device address"):
        settings(address)


def test_duplicates():
    with pytest.raises(ValidationError, match="listed twice"):
        settings("tcp://localhost", "tcp://LOCALHOST:502")
    with pytest.raises(ValidationError, match="two devices"):
        HilSettings(devices=[{"inverter": "a", "address": "emulated"}] * 2)
    with pytest.raises(ValidationError, match="share one line"):
        HilSettings(devices=[{"inverter": n, "address": f"rtu://COM1?baud={n}00", "unit": n} for n in (48, 96)])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"command": "VOLT 230"}, "must hold"),
        ({"command": "VOLT {value.real}"}, "must hold"),
        ({"command": "VOLT {value}\nOUTP ON"}, "one line"),
        ({"command": "VOLT {value:.0f}", "maximum": 252.6}, "rounds"),
        ({"safe": 0}, "between"),
        ({"inverter": "other"}, "not listed"),
        ({"address": "tcp://localhost"}, "not an instrument address"),
    ],
)
def test_bad_instruments(change, message):
    with pytest.raises(ValidationError, match=message):
        settings("emulated", instruments=[GRID | change])


def test_the_light_modules_stay_light():
    code = "import sys, hil.readings, hil.safety.timing, hil.errors, cosim.cli.hil; sys.exit('pymodbus' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2]).returncode == 0
