"""The replay against a circuit that can be solved by hand: loads behind one ohm on each phase of a stiff source."""

from dataclasses import asdict

import numpy as np
import pytest

from feeders.layout import Inverter
from feeders.reader.master import open_feeder
from feeders.replay import Replay
from feeders.topology.circuit import Circuit

MASTER = """
new circuit.hand basekv=12 pu=1 bus1=source r1=0 x1=1e-6 r0=0 x0=1e-6
new line.wire bus1=source bus2=end r1=1 r0=1 x1=0 x0=0 c1=0 c0=0 length=1 normamps=200
new load.home bus1=end.1 phases=1 kv=6.928 kw=500 kvar=0 vminpu=0.01 vlowpu=0.001
new reactor.heater bus1=source kv=12 r=1440 x=0
set voltagebases=[12]
calcvoltagebases
"""
SOURCE_V = 12_000 / 3**0.5


@pytest.fixture
def solve(tmp_path):
    (tmp_path / "master.dss").write_text(MASTER)
    circuit = Circuit(open_feeder(str(tmp_path / "master.dss")))
    inverter = Inverter("pv", "end.2", 900, 900, 1, circuit.connect("end.2"))
    layout = asdict(circuit.layout([inverter], circuit.voltages(["end"])))
    replay = Replay(open_feeder(str(tmp_path / "master.dss")), layout, ["Wire"])
    return lambda load_kw, p_kw: replay.solve(np.array([load_kw]), np.array([p_kw]), np.zeros(1), np.zeros(0))


def test_voltages_powers_unbalance_and_loading(solve):
    drawn_w = np.array([700e3, -900e3, 0])
    volts = (SOURCE_V + np.sqrt(SOURCE_V**2 - 4 * drawn_w)) / 2
    amps = np.abs(drawn_w / volts)
    losses_kw = (amps**2).sum() / 1000
    found = solve(700.0, 900.0)
    assert found.v_pu == pytest.approx(volts / SOURCE_V, abs=1e-6)
    assert found.losses_kw == pytest.approx(losses_kw, abs=0.01)
    assert found.consumed_kw == pytest.approx(700 + 100, abs=0.01)
    assert found.substation_kw == pytest.approx(700 + 100 - 900 + losses_kw, abs=0.01)
    negative = abs(volts @ np.exp(2j * np.pi / 3 * np.arange(3)))
    assert found.unbalance_percent == pytest.approx([100 * negative / volts.sum()], rel=1e-4)
    assert found.line_percent == pytest.approx([amps.max() / 2], rel=1e-4)
    assert found.watched_amps == pytest.approx([amps.max()], rel=1e-4)


@pytest.mark.parametrize("load_kw", [3e4, np.nan])
def test_a_step_with_no_solution_does_not_spoil_the_next(solve, load_kw):
    before = solve(700.0, 0.0)
    assert solve(load_kw, 0.0) is None
    assert solve(700.0, 0.0).v_pu == pytest.approx(before.v_pu, abs=1e-6)
