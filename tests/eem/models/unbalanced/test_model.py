"""The unbalanced model against OpenDSS, with no measurement to correct it unless a test says so."""

import numpy as np
import pytest
from scipy.optimize import minimize

from eem.types import Status

P_KW, Q_KVAR = np.array([1500.0, 400, 300, 40]), np.array([-500.0, 100, -150, 20])


def test_voltages_import_and_losses_match_on_every_kind_of_connection_and_load(rig, awkward):
    bench = rig(awkward)
    truth = bench.apply(P_KW, Q_KVAR)
    point = bench.model.linearise(truth["load_kw"], P_KW, Q_KVAR)
    assert {"plant.1-2", "home.2"} <= set(bench.setup.voltage_names)
    np.testing.assert_allclose(np.sqrt(point.v2), truth["v_pu"], atol=1e-5)
    assert point.substation_kw == pytest.approx(truth["substation_kw"], abs=0.05)
    assert point.losses_kw == pytest.approx(truth["losses_kw"], abs=0.05)


def test_slopes_match_finite_differences_in_opendss(rig, awkward):
    bench = rig(awkward)
    point = bench.model.linearise(bench.case.inputs.at(0).load_kw, P_KW, Q_KVAR)
    slopes = point.slopes(np.arange(len(point.v2)))
    price = np.random.default_rng(0).normal(size=len(point.v2))
    for column, nudge_kw in enumerate(5 * np.eye(8)):
        up, down = (bench.apply(*(np.append(P_KW, Q_KVAR) + sign * nudge_kw).reshape(2, -1)) for sign in (1, -1))
        v2_slope = (up["v_pu"] ** 2 - down["v_pu"] ** 2) / 0.01
        demand_slope = (up["substation_kw"] + up["p_kw"].sum() - down["substation_kw"] - down["p_kw"].sum()) / 10
        np.testing.assert_allclose(slopes[:, column], v2_slope, atol=1e-4)
        np.testing.assert_allclose(point.change(nudge_kw / 5)[: len(v2_slope)], v2_slope, atol=1e-4)
        assert point.priced_slope(1.0, price)[column] == pytest.approx(demand_slope + price @ v2_slope, abs=1e-3)


def test_the_model_follows_measured_taps_and_capacitors(rig, awkward):
    bench = rig(awkward)
    before = bench.apply(P_KW, Q_KVAR)["v_pu"]
    bench.plant.set_controls(np.array([0.975]), np.array([0.0]))
    bench.observe(bench.apply(P_KW, Q_KVAR))
    truth = bench.apply(P_KW / 3, -Q_KVAR)
    assert np.abs(truth["v_pu"] - before).max() > 0.02
    point = bench.model.linearise(truth["load_kw"], P_KW / 3, -Q_KVAR)
    np.testing.assert_allclose(np.sqrt(point.v2), truth["v_pu"], atol=2e-5)


def test_measurements_correct_a_wrong_model(rig, awkward):
    bench = rig(awkward)
    bench.plant.dss.Text.Command("vsource.source.pu=1.016")
    highest = []
    for _ in range(3):
        dispatch = bench.solve()
        result = bench.apply(dispatch.p_kw, dispatch.q_kvar)
        bench.observe(result)
        highest.append(result["v_pu"].max())
    assert highest[0] > 1.035
    assert highest[-1] == pytest.approx(1.03, abs=1e-4)


def test_the_dispatch_is_as_cheap_as_a_direct_search_on_opendss(rig, awkward):
    bench = rig(awkward)
    problem = bench.problem()
    dispatch = bench.solve()
    ours = bench.apply(dispatch.p_kw, dispatch.q_kvar)
    kva = problem.s_max_kva
    bench.plant.dss.Solution.Convergence(1e-11)  # for the search's finite differences

    def plant(x):
        # Straight into OpenDSS, as an inverter's own limits would put kinks in the search's way.
        solved = bench.plant.solve(x[:4] * kva, x[4:] * kva)
        surplus_kw = bench.setup.inverters.surplus_kw(solved.p_kw, problem.load_kw)
        return {"v_pu": solved.v_pu, "cost": (0.3 * solved.substation_kw + 0.15 * surplus_kw) / 120}

    def margins(x):
        v_pu = plant(x)["v_pu"]
        return np.concatenate([10 * (1.03 - v_pu), 10 * (v_pu - 0.97), 1 - x[:4] ** 2 - x[4:] ** 2])

    search = minimize(
        lambda x: plant(x)["cost"],
        np.repeat([0.4, 0.0], 4),
        bounds=[(0, 0.95)] * 4 + [(-1, 1)] * 4,
        constraints={"type": "ineq", "fun": margins},
        method="SLSQP",
        options={"eps": 1e-5, "ftol": 1e-6, "maxiter": 60},
    )
    assert dispatch.status is Status.OPTIMAL
    assert ours["v_pu"].max() == pytest.approx(1.03, abs=1e-4)
    assert ours["v_pu"].min() > 0.97 - 1e-4
    assert search.success
    assert ours["cost"] == pytest.approx(search.fun, rel=2e-3)


def test_a_line_limit_holds_in_opendss(rig, awkward):
    def amps(**overrides):
        bench = rig(awkward, **overrides)
        dispatch = bench.solve()
        bench.apply(dispatch.p_kw, dispatch.q_kvar)
        bench.plant.dss.Circuit.SetActiveElement("line.ab")
        return max(bench.plant.dss.CktElement.CurrentsMagAng()[:6:2])

    assert amps() > 100
    assert amps(**{"limits.line_amps": {"AB": 70}}) == pytest.approx(70, rel=2e-3)


def test_a_voltage_that_nothing_can_move_neither_hides_the_others_nor_costs_sun(rig):
    scenario = {
        "feeder": {"model": "sce56", "commands": ["vsource.source.pu=1.04"]},
        "inverters": [{"name": "far", "bus": "19", "kw": 1500}],
        "profiles": {"load": 0.1, "pv": 0.9},
        "limits": {"average": [0.9, 1.03], "buses": ["1", "19"]},
        "controller": {"policy": "dem"},
    }
    bench, without_source = rig(scenario), rig(scenario, **{"limits.buses": ["19"]})
    dispatch = bench.solve()
    v_pu = bench.apply(dispatch.p_kw, dispatch.q_kvar)["v_pu"]
    assert dispatch.status is Status.INFEASIBLE
    np.testing.assert_allclose(v_pu, [1.04] * 3 + [1.03] * 3, atol=1e-4)
    assert dispatch.p_kw == pytest.approx(without_source.solve().p_kw, abs=1)


def test_limits_out_of_reach_get_the_least_violation_and_recover(rig):
    scenario = {
        "feeder": {"model": "sce56", "commands": ["batchedit capacitor..* enabled=no"]},
        "inverters": [{"name": "small", "bus": "45", "kw": 200}],
        "profiles": {"load": 1.0, "pv": 0.0},
        "limits": {"average": [0.98, 1.02]},
        "controller": {"policy": "dem"},
    }
    bench = rig(scenario)
    dispatch = bench.solve()
    assert dispatch.status is Status.INFEASIBLE
    assert dispatch.q_kvar == pytest.approx([200], abs=0.1)
    light = rig(scenario, **{"profiles.load": 0.1}).case.inputs.at(1)
    assert bench.policy.decide(light, None).status is Status.OPTIMAL


def test_a_large_fleet_keeps_the_limits(rig):
    buses = [load.bus for load in rig(_fleet(["19"])).case.layout.loads]
    bench = rig(_fleet(buses))
    dispatch = bench.solve()
    v_pu = bench.apply(dispatch.p_kw, dispatch.q_kvar)["v_pu"]
    assert dispatch.status is Status.OPTIMAL
    assert v_pu.max() == pytest.approx(1.02, abs=1e-4)
    assert v_pu.min() > 0.98 - 1e-4


def _fleet(buses):
    return {
        "feeder": {"model": "sce56"},
        "inverters": [{"name": f"pv{bus}", "bus": bus, "kw": 300} for bus in buses],
        "profiles": {"load": 0.4, "pv": 0.9},
        "limits": {"average": [0.98, 1.02]},
        "controller": {"policy": "dem"},
    }


@pytest.mark.parametrize("controls", ["fixed", "auto"])
def test_a_restored_model_continues_bit_for_bit(rig, awkward, controls):
    changes = {"feeder.controls": controls, "profiles.pv": {"synthetic": "gaussian", "mean": 0.6, "relative_std": 0.5}}
    bench, twin = rig(awkward, **changes), rig(awkward, **changes)
    for step in range(12):
        twin.policy.restore(bench.policy.snapshot())
        dispatch, again = bench.solve(step), twin.solve(step)
        assert np.array_equal(dispatch.q_kvar, again.q_kvar)
        assert np.array_equal(dispatch.v2, again.v2)
        bench.observe(bench.apply(dispatch.p_kw, dispatch.q_kvar, step))
