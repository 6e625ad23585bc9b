"""The simulator against a circuit that can be solved by hand: ten ohms on each phase of a stiff source."""

import numpy as np
import pytest

from feeders.layout import Inverter
from feeders.reader.master import open_feeder
from feeders.simulator import FeederSimulator
from feeders.topology.circuit import Circuit

MASTER = """
new circuit.hand basekv=12 pu=1 bus1=source r1=0 x1=1e-4 r0=0 x0=1e-4
new line.wire bus1=source bus2=end r1=10 r0=10 x1=0 x0=0 c1=0 c0=0 length=1
new load.home bus1=source kv=12 kw=600 kvar=200
set voltagebases=[12]
calcvoltagebases
"""
SOURCE_V = 12_000 / 3**0.5


@pytest.fixture
def solve(tmp_path):
    def solved(p_kw, *commands):
        (tmp_path / "master.dss").write_text(MASTER)
        circuit = Circuit(open_feeder(str(tmp_path / "master.dss"), commands))
        layout = circuit.layout(
            [Inverter("pv", "end.2", 2000, 2000, 1, circuit.connect("end.2"))], circuit.voltages(["end"])
        )
        plant = FeederSimulator(open_feeder(str(tmp_path / "master.dss"), commands).dss, layout)
        plant.set_loads(np.array([load.kw for load in layout.loads]))
        return plant.solve(np.array([p_kw]), np.zeros(1))

    return solved


@pytest.mark.parametrize("p_kw", [0.0, 10.0, 1500.0])
def test_an_inverter_delivers_its_setpoint_at_any_voltage(solve, p_kw):
    solution = solve(p_kw)
    end_v = (SOURCE_V + np.sqrt(SOURCE_V**2 + 4 * 10 * 1000 * p_kw)) / 2
    losses_kw = (end_v - SOURCE_V) ** 2 / 10 / 1000
    assert solution.p_kw == pytest.approx([p_kw], abs=1e-3)
    assert solution.v_pu == pytest.approx([1, end_v / SOURCE_V, 1], abs=1e-6)
    assert solution.losses_kw == pytest.approx(losses_kw, abs=0.01)
    assert solution.substation_kw == pytest.approx(600 - p_kw + losses_kw, abs=0.01)


def test_a_current_source_is_not_the_substation(solve):
    solution = solve(0.0, "new isource.mill bus1=source amps=10 angle=0")
    assert solution.substation_kw == pytest.approx(600 - 3 * SOURCE_V * 10 / 1000, abs=0.01)


def test_the_models_load_multiplier_counts_once(solve):
    solution = solve(0.0, "set loadmult=0.5")
    assert (solution.substation_kw, solution.substation_kvar) == pytest.approx((300, 100), abs=0.01)


def test_a_power_that_is_not_finite_never_reaches_the_engine(solve):
    with pytest.raises(ValueError, match="finite"):
        solve(np.nan)
