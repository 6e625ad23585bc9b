"""The fast solver paths against the plain CVXPY statement, on seeded random problems."""

from dataclasses import replace

import numpy as np
import pytest

from eem.objective import OutputCosts
from eem.problem import StepProblem
from eem.solvers import convex
from eem.solvers.backends.interior_point import solve_with_interior_point
from eem.solvers.backends.with_clarabel import plan_with_clarabel, solve_with_clarabel
from eem.solvers.backends.with_cvxpy import solve_with_cvxpy
from eem.solvers.backends.with_daqp import plan_with_daqp, solve_with_daqp
from eem.solvers.local import LocalPlan, LocalProblem
from eem.types import SolverError

PATHS = [solve_with_daqp, solve_with_clarabel, solve_with_interior_point]


def random_problem(seed, room=0.01, lines=0, count=None):
    random = np.random.default_rng(seed)
    count, rows = count or random.integers(1, 14), random.integers(1, 12)
    s_max = random.uniform(20, 900, count)
    site = np.unique(random.integers(0, count, count), return_inverse=True)[1]
    sun = s_max * random.uniform(0, 1, count) * (random.random(count) > 0.1)
    site_load = np.bincount(site, sun) * random.uniform(0, 1.3, site.max() + 1)
    p_min = np.where((np.bincount(site, sun) < site_load)[site], sun, 0)
    grid_price, feed_in_price = [(0.3, 0.15), (0.1, 0.15), (-0.05, 0.1), (0.3, 0.0), (0.2, -0.1)][seed % 5]
    step = StepProblem(
        load_kw=np.zeros(0),
        p_min_kw=p_min,
        p_max_kw=sun,
        q_min_kvar=-s_max * random.choice([1, 0.4], count),
        q_max_kvar=s_max * random.choice([1, 0.2], count),
        s_max_kva=s_max,
        site=site,
        site_load_kw=site_load,
        grid_price=grid_price,
        feed_in_price=feed_in_price,
        v2_min=np.zeros(0),
        v2_max=np.zeros(0),
        v2_price=np.zeros(0),
        s2_price=random.uniform(0, 0.1, count) * (random.random(count) > 0.5),
    )
    return LocalProblem(
        step=step,
        point=np.append(p_min, np.zeros(count)) / 1000,
        slope=random.normal(0, 0.02, 2 * count),
        curvature=random.uniform(0.02, 0.1, 2 * count),
        directions=random.normal(0, 0.1, (random.choice([1, 2 * count]), 2 * count)),
        row_slopes=random.normal(0.03, 0.05, (rows, 2 * count)),
        row_room=room * random.uniform(0.1, 1, rows),
        line_current=0.6 * np.exp(6j * random.random(lines)),
        line_slopes=random.normal(0, 2, (lines, 2 * count)) + 1j * random.normal(0, 2, (lines, 2 * count)),
    )


def assert_alike(found, expected):
    np.testing.assert_allclose(found.x, expected.x, atol=1e-3)
    np.testing.assert_allclose(found.row_multiplier, expected.row_multiplier, rtol=0.02, atol=5e-3)
    np.testing.assert_allclose(found.s2_multiplier, expected.s2_multiplier, rtol=0.02, atol=5e-3)


@pytest.mark.parametrize("seed", range(30))
def test_fast_paths_agree_with_the_plain_statement(seed):
    local = random_problem(seed)
    expected = solve_with_cvxpy(local)
    for path in PATHS:
        assert_alike(path(local), expected)


@pytest.mark.parametrize("seed", range(8))
def test_output_costs_and_negative_output_agree(seed):
    local, random = random_problem(seed), np.random.default_rng(seed)
    s_max, shape = local.step.s_max_kva, (seed % 3, len(local.step.site))
    price, curvature = random.normal(0.1, 0.1, shape[1]), random.uniform(0, 0.3, shape[1])
    costs = OutputCosts(price, curvature, s_max * random.uniform(-0.5, 0.5, shape), random.uniform(0, 0.1, shape))
    local = replace(local, step=replace(local.step, p_min_kw=-0.6 * s_max, output_costs=costs))
    expected = solve_with_cvxpy(local)
    for path in PATHS:
        assert_alike(path(local), expected)


@pytest.mark.parametrize("seed", range(6))
def test_line_limits_agree_and_hold(seed):
    local = random_problem(seed, lines=3)
    expected = solve_with_cvxpy(local)
    for path in (solve_with_daqp, solve_with_clarabel):
        assert_alike(found := path(local), expected)
        assert np.abs(local.line_current + local.line_slopes @ (found.x - local.point)).max() < 1 + 1e-6


@pytest.mark.parametrize("seed", range(10))
def test_impossible_limits_are_seen_and_broken_least(seed):
    hard = random_problem(seed, room=-10.0)
    assert [path(hard) for path in (*PATHS, solve_with_cvxpy)] == [None] * 4
    groups = np.arange(len(hard.row_room)) % 3
    elastic = replace(hard, row_room=hard.row_room / 100, row_group=groups)

    def violation(solution):
        excess = np.maximum(elastic.row_slopes @ (solution.x - elastic.point) - elastic.row_room, 0)
        return 10 * excess.max() + sum(excess[groups == group].max() for group in set(groups))

    least = violation(solve_with_cvxpy(elastic))
    assert [violation(path(elastic)) for path in PATHS] == pytest.approx([least] * 3, abs=1e-4)


def test_the_plain_statement_takes_over_when_the_direct_path_fails(monkeypatch):
    local = random_problem(0)
    expected = solve_with_clarabel(local)

    def broken(_):
        raise SolverError("broken")

    for path in ("solve_with_daqp", "solve_with_clarabel"):
        monkeypatch.setattr(convex, path, broken)
        assert_alike(convex.solve_local(local), expected)


def test_data_that_are_not_finite_are_a_solver_error():
    local = random_problem(0)
    with pytest.raises(SolverError, match="not finite"):
        convex.solve_local(replace(local, slope=local.slope * np.nan))


@pytest.mark.parametrize("seed", range(6))
def test_tangents_keep_a_current_within_its_circle_at_the_same_cost(seed):
    local = random_problem(seed, lines=3)
    found, expected = solve_with_interior_point(local), solve_with_cvxpy(local)
    assert np.abs(local.line_current + local.line_slopes @ (found.x - local.point)).max() < 1 + 5e-4
    np.testing.assert_allclose(found.x, expected.x, atol=1e-2)


@pytest.mark.parametrize(("seed", "price"), [(0, 1e-4), (3, 1e-2), (5, 10.0), (8, 3e-3)])
def test_margins_give_way_alike_on_every_path(seed, price):
    local = random_problem(seed)
    margin = np.linspace(0.01, 0.04, len(local.row_room))
    local = replace(
        local, step=replace(local.step, margin_price=price), row_room=local.row_room - margin, row_margin=margin
    )
    expected = solve_with_cvxpy(local)
    for path in PATHS:
        assert_alike(found := path(local), expected)
        assert found.margin_lost == pytest.approx(expected.margin_lost, abs=2e-3)


@pytest.mark.parametrize("seed", range(10))
def test_the_dense_path_gives_one_answer_from_any_start(seed):
    """With so many variables it holds those that start on a bound, which may leave the rest no feasible point."""
    local, random = random_problem(seed, count=25), np.random.default_rng(seed)
    expected, (lower, upper) = solve_with_cvxpy(local), np.array(local.step.bounds_kw) / 1000
    for start in (lower, upper, np.where(random.random(50) < 0.5, lower, upper), expected.x):
        dx = start - local.point
        moved = replace(
            local,
            point=start,
            slope=local.slope + local.curvature * dx + local.directions.T @ (local.directions @ dx),
            row_room=local.row_room - local.row_slopes @ dx,
            s2_guess=random.uniform(0, 0.3, 25),
        )
        assert_alike(solve_with_daqp(moved), expected)


def test_an_inverter_that_must_give_its_whole_rating_gives_no_q():
    local = random_problem(3, room=10.0)
    full_kw = local.step.s_max_kva
    found = solve_with_daqp(replace(local, step=replace(local.step, p_min_kw=full_kw, p_max_kw=full_kw)))
    assert np.hypot(*found.x.reshape(2, -1)) == pytest.approx(full_kw / 1000, rel=2e-6)


@pytest.mark.parametrize("seed", range(10))
def test_both_paths_plan_alike(seed):
    first, random = random_problem(seed, room=0.05, lines=seed % 2), np.random.default_rng(seed)
    count, shares = len(first.step.site), np.array([[0.2, 0.8, 0], [0.2, 0, 0.8]])
    darker = replace(first.step, p_min_kw=0.6 * first.step.p_min_kw, p_max_kw=0.6 * first.step.p_max_kw)
    steps = [first, first, replace(first, step=darker, point=0.6 * first.point)]
    rated = np.nonzero(np.ones((2, count)))
    least = np.sqrt(shares @ [(each.step.p_min_kw / each.step.s_max_kva) ** 2 for each in steps])
    weights = np.array([0.2, 0.5, 0.3]) / first.step.fleet_value
    budget = random.normal(0.03, 0.05, (3, 4, 2 * count)), random.uniform(0.001, 0.01, (2, 4))
    plan = LocalPlan(steps, weights, shares, *budget, rated, np.maximum(least[rated] + 0.05, 0.4))
    found, expected = plan_with_daqp(plan), plan_with_clarabel(plan)
    assert expected.budget_multiplier.max() + expected.rms_multiplier.max() > 1e-3
    np.testing.assert_allclose(found.x, expected.x, atol=3e-3)
    np.testing.assert_allclose(found.budget_multiplier, expected.budget_multiplier, rtol=0.03, atol=0.01)
    np.testing.assert_allclose(found.rms_multiplier, expected.rms_multiplier, rtol=0.03, atol=2e-3)
    assert [path(replace(plan, budget_room=budget[1] - 10)) for path in (plan_with_daqp, plan_with_clarabel)] == [
        None
    ] * 2
