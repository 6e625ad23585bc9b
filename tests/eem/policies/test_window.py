"""eem_window and hindsight in closed loop."""

from itertools import count

import numpy as np
import pytest
from scipy.optimize import minimize

from cosim.simulation.grid_loop import GridLoop
from eem.devices.device import Command
from eem.dispatch.problem import Problem
from eem.types import SolverError, Status
from tests.eem.closed_loop import broken_cloud, make_case, random_radial, run, weak_line

DEM, HINDSIGHT = "controller.policy=dem", "controller.policy=hindsight"


@pytest.mark.parametrize("model", ["unbalanced", "branch_flow"])
def test_saves_under_cloud_with_every_window_in_limits(tmp_path, model):
    scenario = weak_line(tmp_path, pv=broken_cloud(44))  # the last window has four steps
    dem, window, best = (run(scenario, f"controller.model={model}", *each) for each in ([DEM], [], [HINDSIGHT]))
    assert dem.cost - window.cost > 0.5 * (dem.cost - best.cost) > 0.1
    assert best.cost < window.cost
    for result in (window, best):
        assert result.windows_out(tolerance_pu=5e-5) == 0
        assert result["v_pu"].max() == pytest.approx(1.03, abs=1e-4)
        assert result["v2_dual"].max() > 0
        assert (result["solver_status"] != Status.INFEASIBLE).all()


@pytest.mark.parametrize("policy", ["eem_window", "hindsight"])
@pytest.mark.parametrize(("feedback", "account"), [("model", "predicted_v_pu"), ("measured", "v_pu")])
def test_the_account_follows_the_feedback(tmp_path, policy, feedback, account):
    """LinDistFlow overstates the rise, so its own voltages and the plant's differ."""
    settings = "controller.model=lindistflow", f"controller.feedback={feedback}", f"controller.policy={policy}"
    result = run(weak_line(tmp_path, steps=10), *settings)
    assert (result["predicted_v_pu"] - result["v_pu"]).max() > 2e-3
    assert result.window_rms(result[account]).max() == pytest.approx(1.02, abs=1e-3 if feedback == "measured" else 5e-5)


def test_hindsight_matches_a_search_on_the_plant_itself(tmp_path):
    scenario, window = weak_line(tmp_path, pv=[0.9, 0.15, 0.6]), "limits.window_s=90"
    case = make_case(scenario, DEM, window)
    grid, inputs = GridLoop(case), [case.inputs.at(step) for step in range(3)]

    def flows(x_mw):
        setpoints = 1000 * x_mw.reshape(3, 2, 1)
        return [vars(grid.step(a, Command(p, q))) for a, (p, q) in zip(inputs, setpoints, strict=True)]

    def room(x_mw):
        v_pu = np.array([flow["v_pu"] for flow in flows(x_mw)])
        rms = np.sqrt((v_pu**2).mean(axis=0))
        return 100 * np.array([1.02 - rms.max(), rms.min() - 0.98, *(1.03 - v_pu[:, -1]), *(v_pu[:, -1] - 0.97)])

    bounds = [limits for each in inputs for limits in ((0.3, each.available_kw[0] / 1000), (-2.4, 2.4))]
    found = minimize(
        lambda x_mw: sum(flow["cost"] for flow in flows(x_mw)),
        np.tile([0.4, 0.0], 3),
        bounds=bounds,
        constraints={"type": "ineq", "fun": room},
        options={"eps": 1e-3},
    )
    assert room(found.x).min() > -1e-3
    best = run(scenario, HINDSIGHT, window)
    assert best.windows_out(tolerance_pu=5e-5) == 0
    assert best.cost == pytest.approx(found.fun, abs=0.005)
    assert run(scenario, DEM, window).cost > found.fun + 0.05


def test_is_causal(tmp_path):
    sun = broken_cloud(20)
    first = run(weak_line(tmp_path, pv=sun))
    second = run(weak_line(tmp_path, pv=np.append(sun[:14], 1 - sun[14:])))
    assert np.array_equal(first["q_set_kvar"][:14], second["q_set_kvar"][:14])
    assert not np.array_equal(first["q_set_kvar"][14], second["q_set_kvar"][14])


@pytest.mark.parametrize("policy", ["eem_window", "hindsight"])
def test_overloads_only_as_far_as_the_window_allows(tmp_path, policy):
    scenario = weak_line(tmp_path, pv=np.tile([0.9, 0.2, 0.9, 0.9, 0.9], 6))
    scenario["inverters"] = [{"name": "pv", "bus": "b0", "kw": 3000, "kva": 2000, "overload": 1.3}]
    result = run(scenario, f"controller.policy={policy}")
    assert 1.05 < result.loading.max() < 1.3 + 1e-6
    assert result.window_rms(result.loading) == pytest.approx(1, abs=1e-3)
    assert result["s2_dual"].max() > 0
    assert result.cost < run(scenario, DEM).cost


def test_keeps_the_lower_limit_on_average(tmp_path):
    scenario = weak_line(tmp_path, pv=np.zeros(30), load=np.tile([2.4, 2.4, 1.2], 10))
    result = run(scenario, "limits.average=[0.985,1.02]")
    assert result["v_pu"].min() < 0.984
    assert result.window_rms(result["v_pu"]).min() == pytest.approx(0.985, abs=5e-5)
    assert result["v2_dual"].min() < 0


def test_limits_out_of_reach_are_counted_and_wind_nothing_up(tmp_path):
    load = np.repeat([1, 9, 9, 1], 10)
    scenario = weak_line(tmp_path, pv=np.where(load > 1, 0, 0.9), load=load)
    dem, window = run(scenario, DEM), run(scenario)
    assert (window["solver_status"] == Status.INFEASIBLE).tolist() == (load > 1).tolist()
    assert window.window_rms(window["v_pu"])[1:3] == pytest.approx(dem.window_rms(dem["v_pu"])[1:3], abs=1e-4)
    assert window.window_rms(window.loading).max() < 1.001
    assert window.windows_out() == dem.windows_out() == 2
    assert window["cost"][30:].sum() == pytest.approx(dem["cost"][30:].sum(), rel=0.02)


def test_missing_measurements_earn_no_credit(tmp_path):
    lost = np.arange(30) % 4 == 1

    def meter(step, found):
        return found | {name: found[name] * np.nan for name in ("v_pu", "p_kw", "q_kvar")} if lost[step] else found

    result = run(weak_line(tmp_path, pv=broken_cloud(30)), meter=meter)
    assert (result["solver_status"] == Status.OPTIMAL).all()
    assert result.windows_out(tolerance_pu=5e-5) == 0
    # A meter leaves such steps out of its windows.
    seen = np.where(lost[:, None], np.nan, result["v_pu"] ** 2).reshape(3, 10, -1)
    assert np.sqrt(np.nanmean(seen, axis=1)).max() < 1.0205


@pytest.mark.parametrize("policy", ["dem", "eem", "eem_window", "hindsight"])
def test_a_failed_solver_falls_back_to_no_export_and_recovers(tmp_path, monkeypatch, caplog, policy):
    solve, failing, steps = Problem.solve, [], count(1)

    def unreliable(*given):
        if failing:
            raise SolverError("out of order")
        return solve(*given)

    def meter(_, found):
        failing[:] = [True] * (next(steps) in (3, 4))
        return found

    monkeypatch.setattr(Problem, "solve", unreliable)
    result = run(weak_line(tmp_path, steps=10), f"controller.policy={policy}", meter=meter)
    assert np.flatnonzero(result["solver_status"] == Status.FALLBACK).tolist() == [3, 4]
    assert result["p_kw"][3:5] == pytest.approx(300)
    assert result["q_kvar"][3:5] == pytest.approx(0, abs=1e-3)
    assert (result["p_kw"][5:] > 500).all()
    assert policy == "eem" or result.windows_out() == 0
    assert "Step 3 fell back to the safe setpoints: out of order" in caplog.text


def test_a_large_fleet_saves_with_every_window_in_limits(tmp_path):
    scenario = random_radial(tmp_path, seed=1, steps=30, inverters=24)
    window = run(scenario)
    assert window.windows_out() == 0 and window.window_rms(window.loading).max() < 1.001
    assert window["v_pu"].max() > 1.022
    assert window.cost < run(scenario, DEM).cost


def test_a_seventeenth_inverter_of_a_kilowatt_changes_nothing(tmp_path):
    scenario = random_radial(tmp_path, seed=1, steps=30, inverters=16)
    dem_cost, sixteen = run(scenario, DEM).cost, run(scenario).cost
    scenario["inverters"].append({"name": "tiny", "bus": "b1.1", "kw": 1})
    saving, larger_saving = dem_cost - sixteen, run(scenario, DEM).cost - run(scenario).cost
    assert saving > 0.5 and larger_saving == pytest.approx(saving, rel=0.03)


def test_does_not_hunt_against_regulators():
    dem, window = (run("configs/ieee13.yaml", "time.steps=80", *policy) for policy in ([DEM], []))
    moves = [np.count_nonzero(np.diff(result["taps"], axis=0)) for result in (dem, window)]
    assert moves[1] <= moves[0] + 1
    assert window.windows_out() == 0
    assert window.cost < dem.cost


def test_the_measured_day(shared):
    """Dem's -1368.1 and hindsight's -1394.3 come from a separate solver."""
    day = shared / "scenarios" / "sce56_smartstar.yaml", "controller.model=unbalanced"
    window, best = run(*day, "controller.policy=eem_window"), run(*day, HINDSIGHT)
    assert best.cost == pytest.approx(-1394.3, abs=0.5)
    assert window.cost < -1368.1 - 0.6 * (1394.3 - 1368.1)
    assert window.windows_out(tolerance_pu=5e-5) == best.windows_out(tolerance_pu=5e-5) == 0
