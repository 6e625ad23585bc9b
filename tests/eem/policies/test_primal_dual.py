"""The feedback baseline settles at the OPF's optimum, and looks at no forecast."""

import numpy as np
import pytest

from tests.eem.closed_loop import broken_cloud, random_radial, run, weak_line

POLICY = "controller.policy=primal_dual"


@pytest.mark.parametrize("feeder", ["weak", 1, 3])
def test_on_constant_inputs_it_settles_where_dem_does(tmp_path, feeder):
    scenario = weak_line(tmp_path) if feeder == "weak" else random_radial(tmp_path, feeder)
    scenario["profiles"] = {"load": 0.5, "pv": 0.9}
    settled, best = run(scenario, POLICY, "time.steps=400"), run(scenario, "controller.policy=dem", "time.steps=2")
    uncontrolled = run(scenario, "controller.policy=none", "time.steps=1")
    assert uncontrolled["v_pu"].max() > 1.025 and settled["v_pu"][-20:].max() == pytest.approx(1.02, abs=3e-4)
    whole_output = 0.15 * best["available_kw"][0].sum() / 120
    assert settled["cost"][-20:] == pytest.approx(best["cost"][-1], abs=0.003 * whole_output)


def test_it_uses_no_forecast(tmp_path):
    scenario = weak_line(tmp_path, pv=broken_cloud(12))
    perfect, noisy = (run(scenario, POLICY, f"controller.forecast={kind}") for kind in ("perfect", "noisy"))
    assert np.array_equal(perfect["q_kvar"], noisy["q_kvar"]) and perfect["q_kvar"].min() < -100
