"""``controller.fairness``, on three equal plants along one line, and on 55 homes."""

import cvxpy as cp
import numpy as np
import pytest

import cosim

MASTER = "\n".join(
    [
        "new circuit.line basekv=12.47 pu=1.0 bus1=0 mvasc3=1e6 mvasc1=1e6",
        *(f"new line.l{n} bus1={n} bus2={n + 1} r1=2 x1=0.1 r0=2 x0=0.1 c1=0 c0=0 length=1" for n in range(3)),
        "new load.small bus1=0 kv=12.47 kw=1\nset voltagebases=[12.47]\ncalcvoltagebases",
    ]
)


def shares(scenario, overrides):
    """And each window's highest RMS voltage."""
    results = [result.grid for result in cosim.Simulation(scenario, overrides=overrides)]
    used_kw = sum(each.p_kw - (0 if each.battery_kw is None else each.battery_kw) for each in results)
    return used_kw / sum(each.available_kw for each in results), np.sqrt(
        np.mean([each.v_pu**2 for each in results], axis=0)
    ).max()


@pytest.fixture
def line(tmp_path):
    (tmp_path / "master.dss").write_text(MASTER)
    return {
        "time": {"steps": 20},
        "feeder": {"model": str(tmp_path / "master.dss")},
        "inverters": [{"name": f"pv{n}", "bus": n, "kw": 600, "q_min_kvar": 0, "q_max_kvar": 0} for n in "123"],
        "profiles": {"load": 1, "pv": 1},
        "limits": {"average": [0.98, 1.02], "instant": [0.97, 1.03]},
        "controller": {"policy": "dem", "fairness": "equal"},
    }


@pytest.mark.parametrize(
    "overrides",
    [
        {"controller.policy": "hindsight"},
        {"controller.model": "branch_flow"},
        {"controller.policy": "eem_window", "controller.forecast": "persistence", "meters": "inverters"},
        {"inverters.2.battery": {"kwh": 5, "kw": 100}},
    ],
)
def test_equal_shares_are_as_high_as_the_voltage_allows(line, overrides):
    found, rms_pu = shares(line, overrides)
    assert np.ptp(found) < 0.05 and rms_pu < 1.0205
    assert found.mean() > 0.9 * 0.02 * 12.47**2 / (0.6 * 2 * (1 + 2 + 3))  # the rise is  sum(P R) / V^2


def test_proportional_shares_have_the_greatest_product(line):
    best = cp.Variable(3)
    rise_pu = 0.6 * 2 * np.array([1, 2, 3]) @ best / 12.47**2
    cp.Problem(cp.Maximize(cp.sum(cp.log(best))), [best <= 1, rise_pu <= 0.02]).solve()
    assert shares(line, {"controller.fairness": "proportional"})[0] == pytest.approx(best.value, abs=0.04)
    assert shares(line, {"controller.fairness": "none"})[0].min() < 0.01


def test_55_homes_are_within_five_points_of_each_other(shared):
    found, rms_pu = shares(shared / "cases/control/unequal_curtailment.yaml", {"controller.fairness": "equal"})
    assert np.ptp(found) < 0.05 and found.min() > 0.6 and rms_pu < 1.0539
