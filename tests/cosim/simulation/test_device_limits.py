"""The controller plans within a lab device's own rating, where that is below the scenario's."""

import numpy as np
import pytest

import cosim
from tests.eem.closed_loop import weak_line


@pytest.mark.parametrize(("policy", "engine"), [("dem", "local"), ("eem", "local"), ("dem", "helics")])
def test_a_devices_lower_kva_bounds_the_setpoints(tmp_path, policy, engine):
    """A 10 kW, 10.2 kVA device stands for 1200 kW, and so for 1224 kVA. The voltage calls for more Q than that."""
    scenario = weak_line(tmp_path, pv=[1, 1]) | {
        "inverters": [{"name": "pv", "bus": "b2", "kw": 1200, "kva": 1600}],
        "controller": {"policy": policy},
        "hil": {"devices": [{"inverter": "pv", "address": "emulated", "emulator": {"kw": 10, "kva": 10.2}}]},
        "run": {"engine": engine},
    }
    sent = cosim.run(scenario, out=tmp_path / "run", report=False).inverters.iloc[0]
    assert sent.q_sent_kvar < -200
    assert np.hypot(sent.p_sent_kw, sent.q_sent_kvar) == pytest.approx(1224, abs=1)
