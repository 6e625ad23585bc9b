import threading

import pytest

from hil.errors import BenchError, BenchRefusal, WriteRefused
from hil.readings import Quality
from hil.transport.instruments import ScpiLine
from hil.transport.traffic import TrafficLog


def grid(scpi, **keys):
    where = {"inverter": "pv", "address": f"tcp://127.0.0.1:{scpi.port}", "identity": "GridSim,42", "confirm": True}
    bounds = {"scale": 230, "minimum": 207, "maximum": 253, "safe": 230}
    return {**where, "quantity": "voltage", "command": "VOLT {value:.1f}", **bounds, **keys}


@pytest.mark.parametrize("address", ["tcp://127.0.0.1:{}", "visa://TCPIP::127.0.0.1::{}::SOCKET"])
def test_voltage_follows_the_feeder_within_bounds(scpi, lab, address):
    if address.startswith("visa"):
        pytest.importorskip("pyvisa_py")
    instrument = grid(scpi, address=address.format(scpi.port), release_commands=["OUTP OFF"])
    run = lab.run(lab.entry(lab.serve()), instruments=[instrument])
    for v_pu in (float("nan"), 1.02, 1.5, 0):
        run.step(v_pu=v_pu)
    assert run.bench.release() == []
    assert scpi.commands == ["VOLT 234.6", "VOLT 253.0", "VOLT 207.0", "VOLT 230.0", "OUTP OFF"]


def test_two_channels_share_a_connection(scpi, lab):
    sun = grid(scpi, quantity="sun", command="IRR {value}", scale=1000, minimum=0, maximum=1000, safe=0)
    run = lab.run(lab.entry(lab.serve()), instruments=[grid(scpi), sun])
    run.step(available_kw=420, v_pu=1)
    assert sorted(scpi.commands) == ["IRR 420.0", "VOLT 230.0"]
    assert run.bench.release() == [] and scpi.connections == 1


def test_unarmed_nothing_is_even_connected(scpi, lab):
    run = lab.run(lab.entry(lab.serve()), instruments=[grid(scpi)], armed=False)
    run.step(v_pu=1.02)
    run.bench.release()
    assert [entry["command"] for entry in lab.traffic("would_send")] == ["VOLT 234.6"]
    with pytest.raises(WriteRefused):
        ScpiLine([grid(scpi, timeout_s=1)], False, TrafficLog(), threading.Event()).send("VOLT 1", confirm=True)
    assert scpi.connections == 0


def test_the_wrong_instrument_is_refused(scpi, lab):
    inverter = lab.serve()
    with pytest.raises(BenchRefusal, match="does not contain 'PVSim'"):
        lab.run(lab.entry(inverter), instruments=[grid(scpi, identity="PVSim")])
    assert not scpi.commands and not inverter.writes


def test_a_lost_instrument_marks_its_device_and_then_stops_the_run(scpi, lab):
    run = lab.run(lab.entry(lab.serve()), instruments=[grid(scpi)], fault_steps=2)
    scpi.broken = True
    assert run.step(v_pu=1).quality == Quality.INSTRUMENT_FAULT
    scpi.broken = False
    assert run.step(v_pu=1).quality == Quality.GOOD
    scpi.broken = True
    run.step(v_pu=1)
    with pytest.raises(BenchError, match="voltage instrument of pv"):
        run.step(v_pu=1)
    scpi.broken = False
    assert run.bench.release() == []
