"""What every optimising policy must do, on random feeders and at any price."""

import numpy as np
import pytest

from eem.policies.ergodic import DualPrices
from eem.types import Status
from tests.eem.closed_loop import broken_cloud, random_radial, run, series, weak_line

POLICIES = ["dem", "eem", "eem_window", "hindsight"]


def assert_within_inverter_limits_and_feed_in_rule(result, sun_known=True):
    fleet, p_kw, sun_kw = result.fleet, result["p_set_kw"], result["available_kw"]
    assert (p_kw >= 0).all()
    # Beside a curve the ceiling may be the whole rating, as Q is not known in advance and has priority.
    combine = np.maximum if result.case.scenario.has_local_control else np.hypot
    assert (combine(p_kw, np.abs(result["q_set_kvar"])) <= fleet.s_max_kva * (1 + 1e-9)).all()
    withheld_kw = np.minimum(sun_kw, fleet.kva) - result["p_kw"]
    if not sun_known:  # sun that nobody foresaw may find the rating taken up by reactive power
        withheld_kw[result.loading > fleet.s_max_kva / fleet.kva - 1e-6] = 0
    for site in range(fleet.site.max() + 1):
        here = fleet.site == site
        short = sun_kw[:, here].sum(axis=1) < result["load_kw"][:, fleet.load_site == site].sum(axis=1)
        assert withheld_kw[short][:, here].max(initial=0) < 1e-3


@pytest.mark.parametrize("seed", range(6))
def test_random_radial_feeders(tmp_path, monkeypatch, seed):
    scenario, lowest_duals, decide = random_radial(tmp_path, seed), [], DualPrices.shape

    def watched(policy, *inputs):
        lowest_duals.append(min(dual.min() for dual in vars(policy._duals).values()))
        return decide(policy, *inputs)

    monkeypatch.setattr(DualPrices, "shape", watched)
    results = {policy: run(scenario, f"controller.policy={policy}") for policy in POLICIES}
    assert min(lowest_duals) == 0
    for policy, result in results.items():
        assert_within_inverter_limits_and_feed_in_rule(result)
        assert (result["p_set_kw"] <= result["available_kw"]).all()
        assert (result["solver_status"] == Status.OPTIMAL).all()
        assert 0.9699 < result["v_pu"].min() < result["v_pu"].max() < 1.0301
        assert policy == "dem" or result["s2_dual"].min() >= 0
        if policy != "eem":
            assert result.windows_out(tolerance_pu=1e-4) == 0
            assert result.window_rms(result.loading).max() < 1.001
    assert results["hindsight"].cost < min(results["dem"].cost, results["eem_window"].cost) + 0.01


@pytest.mark.parametrize("seed", range(4))
def test_random_radial_feeders_with_a_wrong_forecast(tmp_path, seed):
    forecast = "persistence" if seed % 2 else "noisy"
    result = run(random_radial(tmp_path, seed), f"controller.forecast={forecast}", "prices.feed_in=0.4")
    assert_within_inverter_limits_and_feed_in_rule(result, sun_known=False)
    assert result.windows_out() == 0


@pytest.mark.parametrize(("step_size", "steps"), [("auto", 600), (0.1, 1200)])
def test_eem_meets_the_average_limits_in_the_long_run(tmp_path, step_size, steps):
    scenario = weak_line(tmp_path, pv=broken_cloud(steps))
    if step_size != "auto":  # it suits the voltages, but is 36 times too long for the rating's dual
        scenario["inverters"][0]["overload"] = 1.0
    result = run(scenario, "controller.policy=eem", f"controller.step_size={step_size}")
    v_pu, dual = result["v_pu"][steps // 3 : -1], result["v2_dual"][steps // 3 + 1 :]
    top = (v_pu**2).mean(axis=0).argmax()
    assert v_pu.max() > 1.029
    assert np.sqrt((v_pu[:, top] ** 2).mean()) < 1.02 + 5e-4
    # Room is left only in steps that end with a zero dual. Over the others the limit is met exactly.
    assert np.sqrt((v_pu[dual[:, top] > 0, top] ** 2).mean()) == pytest.approx(1.02, abs=5e-4)


def test_eem_meets_the_average_rating_in_the_long_run(tmp_path):
    scenario = weak_line(tmp_path, pv=np.tile([0.9, 0.2, 0.9, 0.9, 0.9], 40))
    scenario["inverters"] = [{"name": "pv", "bus": "b0", "kw": 3000, "kva": 2000, "overload": 1.3}]
    loading = run(scenario, "controller.policy=eem").loading[50:]
    assert loading.max() > 1.05
    assert np.sqrt((loading**2).mean()) == pytest.approx(1, abs=5e-3)


def test_the_automatic_step_does_not_depend_on_the_currency(tmp_path):
    scenario = weak_line(tmp_path, pv=broken_cloud(30))
    dollars = run(scenario, "controller.policy=eem")
    cents = run(scenario, "controller.policy=eem", "prices.grid=30", "prices.feed_in=15")
    assert cents["v2_dual"] == pytest.approx(100 * dollars["v2_dual"], rel=1e-3, abs=1e-3)


def test_the_automatic_step_beats_dem_near_the_limits():
    dem, eem = (run("configs/sce56.yaml", f"controller.policy={policy}") for policy in ("dem", "eem"))
    assert np.sqrt((eem["v_pu"] ** 2).mean(axis=0)).max() == pytest.approx(1.02, abs=2e-3)
    assert eem.cost < dem.cost


def test_duals_stop_growing_where_the_limits_cannot_be_met(tmp_path):
    scenario = weak_line(tmp_path, pv=np.zeros(120), load=np.full(120, 9))
    pull = -run(scenario, "controller.policy=eem", "controller.step_size=100")["v2_dual"].sum(axis=1)
    assert pull[20] > 0
    assert pull[80:].max() < 1.05 * pull[40:80].max()


@pytest.mark.parametrize("model", ["unbalanced", "branch_flow", "lindistflow"])
@pytest.mark.parametrize("policy", ["dem", "eem_window", "hindsight"])
def test_zero_and_negative_prices(tmp_path, policy, model):
    """Grid price, feed-in price, sun, and the output that is best by inspection, at a site whose load is 300 kW."""
    steps = [
        (0.3, 0.15, 0.2, 600),
        (0.0, 0.0, 0.2, 600),
        (0.0, 0.15, 0.2, 300),
        (0.1, 0.15, 0.2, 300),
        (-0.1, 0.15, 0.2, 0),
        (-0.1, 0.15, 0.05, 150),  # short of sun, so not curtailed
        (0.3, -0.1, 0.2, 600),
        (-0.1, -0.3, 0.2, 600),
        (-0.3, -0.1, 0.2, 0),
    ]
    grid, feed_in, sun, best_kw = zip(*steps, strict=True)
    scenario = weak_line(tmp_path, pv=sun)
    scenario["prices"] = {"grid": series(tmp_path, "grid", grid), "feed_in": series(tmp_path, "feed_in", feed_in)}
    result = run(scenario, f"controller.policy={policy}", f"controller.model={model}")
    assert result["p_kw"][:, 0] == pytest.approx(best_kw, abs=5)
    assert (result["solver_status"] == Status.OPTIMAL).all()
    assert result["losses_kw"].max() < 5  # being paid to import is no reason to burn energy
