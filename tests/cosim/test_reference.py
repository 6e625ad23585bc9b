"""The main job on the real IEEE 123 feeder and a measured day, against figures from SLSQP run directly on OpenDSS."""

import numpy as np
import opendssdirect
import pytest

import cosim
from cosim.validation.verdict import validate

COSTS = {
    "one_plant": {"none": 1608.2, "dem": 1814.8, "eem": 1777.9},
    "twelve_plants": {"none": -754.5, "dem": -709.4, "eem": -720.5},
}
INSTANT_LIMITS = {"dem": (0.98, 1.02), "eem": (0.97, 1.03)}


@pytest.mark.parametrize("policy", ["none", "dem", "eem"])
@pytest.mark.parametrize("name", COSTS)
def test_cost_limits_and_replay(shared, tmp_path, name, policy):
    scenario = shared / "scenarios" / f"ieee123_{name}.yaml"
    overrides = {"controller.policy": policy, "run.engine": "local"}
    result = cosim.run(scenario, out=tmp_path, overrides=overrides, report=False)
    summary = result.summary
    assert summary["cost"] == pytest.approx(COSTS[name][policy], rel=0.005)
    assert summary["infeasible_steps"] == summary["fallback_steps"] == summary["unconverged_steps"] == 0
    if policy in INSTANT_LIMITS:
        low, high = INSTANT_LIMITS[policy]
        assert low - 0.001 < summary["v_min_pu"] < summary["v_max_pu"] < high + 0.001
    if name == "one_plant" and policy != "eem":
        assert validate(result).passed == (policy == "dem")
        assert summary["windows_out"] == {"dem": 0, "none": 30}[policy]
    assert replay_error_pu(shared / "feeders" / "ieee123" / "IEEE123Master.dss", result) < 1e-4


def replay_error_pu(master, result):
    """In plain OpenDSS, with none of the product's code."""
    opendssdirect.Basic.AllowChangeDir(False)
    dss = opendssdirect.NewContext()
    dss.Text.Commands([f'redirect "{master}"', "set controlmode=off tolerance=1e-8 maxiterations=100"])
    kvar_per_kw = {load.Name(): load.kvar() / load.kW() for load in dss.Loads}
    for name in result.inverters.inverter.unique():
        bus = next(unit["bus"] for unit in result.layout["inverters"] if unit["name"] == name)
        dss.Text.Command(f"new generator.{name} bus1={bus} phases=1 kv=2.4 kw=0 vminpu=0.5 vmaxpu=2")
    worst = 0.0
    for step in range(0, len(result.steps), 23):
        for name, kw in result.loads.iloc[step].drop("step").items():
            dss.Text.Command(f"edit load.{name} kw={kw} kvar={kw * kvar_per_kw[name]}")
        for unit in result.inverters[result.inverters.step == step].itertuples():
            dss.Text.Command(f"edit generator.{unit.inverter} kw={unit.p_kw} kvar={unit.q_kvar}")
        dss.Solution.Solve()
        solved = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
        recorded = result.voltages.iloc[step].drop("step")
        worst = max(worst, np.abs(recorded.to_numpy() - [solved[node] for node in recorded.index]).max())
    return worst
