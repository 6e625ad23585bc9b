"""The recorded duals, against the paper's update equations worked out here from the recorded measurements."""

import numpy as np
import pytest

from tests.eem.closed_loop import run, weak_line

EEM = "controller.policy=eem"


def ascent(mu, excesses):
    duals = [np.zeros(excesses.shape[1])]
    for excess in excesses[:-1]:
        duals.append(np.maximum(duals[-1] + mu * excess, 0))
    return np.array(duals)


@pytest.mark.parametrize("model", ["unbalanced", "branch_flow"])
def test_a_numeric_step_size_is_the_mu_of_all_three_updates(tmp_path, model):
    """In the sun the plant is overloaded by its Q alone. In the shade the load pulls the voltage under its limit."""
    scenario = weak_line(tmp_path, pv=[1, 1, 1, 0, 0, 0, 1, 1], load=[1, 1, 1, 2.4, 2.4, 2.4, 1, 1])
    scenario["inverters"] = [{"name": "pv", "bus": "b2", "kw": 1100, "overload": 1.3}]
    result = run(scenario, EEM, "controller.step_size=0.04", f"controller.model={model}")
    v2, s2_mva2 = result["v_pu"] ** 2, (result["p_kw"] ** 2 + result["q_kvar"] ** 2) / 1e6
    upper, lower, nu = (ascent(0.04, excess) for excess in (v2 - 1.02**2, 0.98**2 - v2, s2_mva2 - 1.1**2))
    assert result["p_kw"].max() < 1100.01
    assert min(upper.max(), lower.max(), nu.max()) > 1e-4
    assert result["v2_dual"] == pytest.approx(upper - lower, abs=1e-9)
    assert result["s2_dual"] == pytest.approx(nu, abs=1e-9)


def test_a_dual_for_each_phase_acts_three_times_as_strongly_on_a_balanced_feeder(tmp_path):
    def last_q_kvar(model, mu):
        plant = "inverters.pv={name: pv, bus: b2, kw: 1000, kva: 2000}"
        settings = EEM, plant, f"controller.model={model}", f"controller.step_size={mu}"
        return run(weak_line(tmp_path, steps=8), *settings)["q_kvar"][-1, 0]

    each_phase = last_q_kvar("unbalanced", 1)
    assert each_phase == pytest.approx(last_q_kvar("branch_flow", 3), abs=5)
    assert each_phase < last_q_kvar("branch_flow", 1) - 50
