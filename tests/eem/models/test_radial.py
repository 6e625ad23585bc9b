from dataclasses import MISSING, fields, replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import minimize

from eem.models.radial import relaxation
from eem.models.radial.branch_flow import BranchFlowModel
from eem.models.radial.feeder import RadialFeeder
from eem.models.radial.model import RadialModel
from eem.problem import StepProblem
from eem.types import Measurement, SolverError
from feeders.export.radial import reduce_to_single_phase
from feeders.reader.master import open_feeder
from tests.eem.one_step import solve

both_models = pytest.mark.parametrize("model_class", [BranchFlowModel, RadialModel])
NO_CAPACITORS = "batchedit capacitor..* enabled=no"
KVA = np.full(2, 6000.0)


@cache
def reduced(name, *commands, inverters=("19", "45"), line_amps=()):
    dss = open_feeder(name, commands).dss
    nodes, loads = dss.Circuit.AllNodeNames(), dss.Loads.AllNames()
    return RadialFeeder(**reduce_to_single_phase(dss, inverters, nodes, loads, dict(line_amps)))


def step(feeder, *, load=0.4, sun_kw=4800.0, kva=6000.0, band=(0.98, 1.02), **changes):
    count, voltages = len(feeder.inverter_bus), len(feeder.monitored_bus)
    load_kw = load * feeder.load_rated_kw
    each = np.ones(count)
    problem = StepProblem(
        load_kw=load_kw,
        available_kw=sun_kw * each,
        p_free_kw=sun_kw * each,
        p_min_kw=0 * each,
        p_max_kw=sun_kw * each,
        q_min_kvar=-kva * each,
        q_max_kvar=kva * each,
        s_max_kva=kva * each,
        site=np.arange(count),
        site_load_kw=(feeder.inverter_bus[:, None] == feeder.load_bus) @ load_kw,
        grid_price=0.30,
        feed_in_price=0.15,
        v2_min=np.full(voltages, band[0] ** 2),
        v2_max=np.full(voltages, band[1] ** 2),
        v2_price=np.zeros(voltages),
        s2_price=0 * each,
    )
    return replace(problem, **changes)


def objective(problem, flow, p_kw, q_kvar):
    """StepProblem's own statement of it."""
    return (
        problem.prices.demand * (flow.substation_kw + p_kw.sum()) / 1000
        + problem.prices.output * p_kw.sum() / 1000
        + problem.prices.surplus * np.maximum(p_kw - problem.site_load_kw, 0).sum() / 1000
        + problem.v2_price @ flow.v2
        + problem.s2_price @ (p_kw**2 + q_kvar**2) / 1e6
    )


def cost(problem, result):
    return objective(problem, result, result.p_kw, result.q_kvar)


def best_cost_by_slsqp(model, problem):
    def flow(x):
        return model.linearise(problem.load_kw, *(1000 * x.reshape(2, -1)))

    def room(x):
        at = flow(x)
        rating = (problem.s_max_kva / 1000) ** 2 - (x.reshape(2, -1) ** 2).sum(axis=0)
        voltages = np.concatenate([problem.v2_max - at.v2, at.v2 - problem.v2_min])
        return np.concatenate([rating, 10 * voltages, 1 - np.abs(at.line_current)])

    lower, upper = np.append(problem.p_min_kw, problem.q_min_kvar), np.append(problem.p_max_kw, problem.q_max_kvar)
    found = minimize(
        lambda x: objective(problem, flow(x), *(1000 * x.reshape(2, -1))),
        np.zeros(len(lower)),
        method="SLSQP",
        bounds=list(zip(lower / 1000, upper / 1000, strict=True)),
        constraints={"type": "ineq", "fun": room},
        options={"ftol": 1e-11, "maxiter": 300},
    )
    assert room(found.x).min() > -1e-6
    return found.fun


def solve_relaxed(model, problem):
    relaxed = model.relaxed(problem)
    p_kw, q_kvar = relaxed.x_kw.reshape(2, -1)
    flow = model.linearise(problem.load_kw, p_kw, q_kvar)
    return SimpleNamespace(p_kw=p_kw, q_kvar=q_kvar, **vars(flow)), relaxed


def test_the_branch_flow_dispatch_holds_in_opendss():
    feeder = reduced("sce56")
    result, relaxed = solve_relaxed(BranchFlowModel(feeder, KVA), step(feeder))
    assert relaxed.is_tight and relaxed.gap_mva < 1e-5
    inverters = [
        f"new load.pv{bus} bus1={bus} kv=12 kw={-p} kvar={-q} status=fixed vmaxpu=2"
        for bus, p, q in zip((19, 45), result.p_kw, result.q_kvar, strict=True)
    ]
    dss = open_feeder("sce56", [*inverters, "set loadmult=0.4 tolerance=1e-10 maxiterations=99", "solve"]).dss
    assert np.sqrt(result.v2) == pytest.approx(dss.Circuit.AllBusMagPu(), abs=1e-7)
    assert max(dss.Circuit.AllBusMagPu()) == pytest.approx(1.02, abs=1e-6)
    assert result.substation_kw == pytest.approx(-dss.Circuit.TotalPower()[0], abs=0.01)
    assert result.losses_kw == pytest.approx(dss.Circuit.Losses()[0] / 1000, abs=0.01)


def test_lindistflow_is_the_papers_formula():
    feeder = reduced("sce56", NO_CAPACITORS)
    flow = RadialModel(feeder, KVA).linearise(0 * feeder.load_rated_kw, np.array([0, 2e3]), np.array([0, -1e3]))
    # Lines 1-2-4-20-23-25-26-32-34-41-42-45, on a base of 144 ohms.
    r = sum([0.16, 0.144, 0.138, 0.225, 0.284, 0.171, 0.205, 0.071, 0.115, 0.159, 0.095]) / 144
    x = sum([0.388, 0.349, 0.334, 0.542, 0.687, 0.414, 0.495, 0.171, 0.278, 0.384, 0.195]) / 144
    assert flow.bus_v2[feeder.inverter_bus[1]] == pytest.approx(1 + 2 * (2 * r - x), abs=1e-6)
    assert flow.losses_kw == pytest.approx(1000 * r * (2**2 + 1**2))
    assert flow.substation_kw == pytest.approx(flow.losses_kw - 2000)


@both_models
def test_slopes_match_finite_differences(model_class):
    feeder = reduced("ieee13", "transformer.xfm1.%noloadloss=2", inverters=("675", "611"), line_amps=(("692675", 200),))
    model = model_class(feeder, KVA)
    prices = np.random.default_rng(0).normal(size=len(feeder.monitored_bus))
    point, steps = np.array([2.0, 0.5, -0.4, 0.2]), 1e-4 * np.eye(4)

    def at(x):
        return model.linearise(0.5 * feeder.load_rated_kw, *(1000 * x.reshape(2, -1)))

    def slope(read):
        return np.array([(read(at(point + h)) - read(at(point - h))) / 2e-4 for h in steps]).T

    flow, rows = at(point), np.array([30, 5, 17, -1, -2])
    assert flow.slopes(rows) == pytest.approx(slope(lambda f: f.outputs[rows]), abs=1e-7)
    assert flow.change(point) == pytest.approx(slope(lambda f: f.outputs) @ point, abs=1e-7)
    assert flow.priced_slope(0.3, prices) == pytest.approx(
        slope(lambda f: 3e-4 * f.losses_kw + prices @ f.v2), abs=1e-7
    )
    diagonal, directions = flow.loss_curvature()
    hessian = slope(lambda f: f.priced_slope(1.0, 0 * prices))
    assert np.diag(diagonal) + directions.T @ directions == pytest.approx(hessian, abs=1e-5)


@both_models
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"kva": 4000.0},
        {"sun_kw": 0.0, "load": 1.0, "band": (0.99, 1.02)},
        {"s2_price": np.array([0.02, 0.0]), "v2_price": np.full(168, 0.01)},
        {"grid_price": -0.1, "feed_in_price": 0.0},
        {"grid_price": 0.1, "feed_in_price": 0.2},
    ],
)
def test_the_dispatch_is_the_optimum(model_class, changes):
    feeder = reduced("sce56", NO_CAPACITORS, line_amps=(("l42_45", 180),))
    model, problem = model_class(feeder, KVA), step(feeder, **changes)
    result = solve(model, problem)
    assert result.keeps_limits
    best = best_cost_by_slsqp(model, problem)
    assert cost(problem, result) == pytest.approx(best, abs=2e-4 * problem.fleet_value)
    assert np.abs(model.linearise(problem.load_kw, result.p_kw, result.q_kvar).line_current) < 1.001
    if model.exact:
        assert cost(problem, solve_relaxed(model, problem)[0]) == pytest.approx(best, abs=1e-6)


@both_models
def test_one_phases_bound_binds_its_bus(model_class):
    feeder = reduced("sce56", NO_CAPACITORS)
    model, problem = model_class(feeder, KVA), step(feeder)
    phases = np.flatnonzero(feeder.monitored_bus == feeder.inverter_bus[0])
    problem.v2_max[phases[1]] = 1.01**2
    result = solve(model, problem)
    assert model.price_share == pytest.approx(1 / 3)
    assert result.v2[phases] == pytest.approx(1.01**2, abs=1e-4)


def test_an_inexact_relaxation_is_reported_and_mended():
    # With no tariff to pay and no reactive power, imaginary losses hold the voltage down more cheaply than curtailing.
    feeder = reduced("sce56", NO_CAPACITORS)
    model = BranchFlowModel(feeder, KVA)
    problem = step(feeder, feed_in_price=0.0, q_min_kvar=np.zeros(2), q_max_kvar=np.zeros(2))
    result = solve(model, problem)
    relaxed = model.relaxed(problem)
    assert not relaxed.is_tight and relaxed.gap_mva > 0.1
    assert result.v2.max() == pytest.approx(1.02**2, abs=1e-4)
    assert cost(problem, result) == pytest.approx(best_cost_by_slsqp(model, problem), abs=2e-4 * problem.fleet_value)


def test_ideal_regulators_and_switches_keep_the_relaxation_tight():
    feeder = reduced("ieee123", inverters=("114.1",))
    model, problem = BranchFlowModel(feeder, KVA[:1]), step(feeder, load=0.2, sun_kw=1150.0, kva=1200.0)
    result, relaxed = solve_relaxed(model, problem)
    assert relaxed.is_tight
    assert result.v2.max() == pytest.approx(1.02**2, abs=1e-4)
    assert cost(problem, result) == pytest.approx(best_cost_by_slsqp(model, problem), abs=1e-4)


@both_models
def test_least_violation_does_all_that_it_can(model_class):
    feeder = reduced("sce56", NO_CAPACITORS)
    result = solve(model_class(feeder, KVA), step(feeder, load=1.0, sun_kw=0.0, kva=100.0))
    assert not result.keeps_limits
    assert result.q_kvar == pytest.approx([100, 100], abs=0.01)


@both_models
def test_a_voltage_out_of_reach_does_not_excuse_the_others(model_class):
    feeder = reduced("sce56", NO_CAPACITORS)
    problem = step(feeder)
    problem.v2_min[feeder.monitored_bus == 0] = 1.05**2
    model = model_class(feeder, KVA)
    result = solve(model, problem)
    assert not result.keeps_limits
    assert result.v2.max() < 1.0201**2
    assert result.p_kw == pytest.approx(solve(model, step(feeder)).p_kw, rel=0.01)


@both_models
def test_failures_are_solver_errors(model_class):
    feeder = reduced("sce56")
    model = model_class(feeder, KVA)
    for problem in (step(feeder, load=30.0), step(feeder, load=np.nan)):
        with pytest.raises(SolverError):
            solve(model, problem)
    assert solve(model, step(feeder)).keeps_limits


@both_models
def test_a_restored_model_continues_bit_for_bit(model_class):
    feeder = reduced("ieee13", inverters=("675", "611"))
    bands = [(0.9, 1.1), (0.95, 1.04), (0.99, 1.0)]
    problems = [step(feeder, sun_kw=1900.0, kva=2000.0, band=band) for band in bands]
    first, second = model_class(feeder, KVA), model_class(feeder, KVA)
    before = [solve(first, problem) for problem in problems]
    unmetered = Measurement(*[np.zeros(0) for item in fields(Measurement) if item.default is MISSING])
    first.observe(replace(unmetered, taps=np.array([1.0, 1.0125, np.nan]), capacitors=np.array([0.0, 1])))
    second.restore(first.snapshot())
    after = [solve(first, problem) for problem in problems]
    assert [result.keeps_limits for result in after][1:] != [result.keeps_limits for result in before][1:]
    assert after[1].v2.max() == pytest.approx(1.04**2, abs=2e-4)
    for problem, expected in zip(problems[::-1], after[::-1], strict=True):
        np.testing.assert_equal(vars(solve(second, problem)), vars(expected))


def test_a_large_feeder_gives_the_same_relaxation(monkeypatch):
    feeder = reduced("sce56")
    expected = BranchFlowModel(feeder, KVA).relaxed(step(feeder))
    monkeypatch.setattr(relaxation, "MAX_BUSES_COMPILED_ONCE", 10)
    assert BranchFlowModel(feeder, KVA).relaxed(step(feeder)).x_kw == pytest.approx(expected.x_kw, abs=0.1)


@pytest.mark.parametrize("seed", range(12))
def test_random_feeders_of_any_size_get_sound_setpoints(tmp_path, seed):
    rng = np.random.default_rng(seed)
    kv, size = rng.choice([0.4, 4.16, 33.0]), rng.integers(2, 25)
    kw = 100 * kv**1.5
    ohms = 0.3 * 1000 * kv**2 / kw / size
    script = [f"new circuit.random bus1=0 basekv={kv} r1=0 r0=0 x1={ohms / 10} x0={ohms / 10}"]
    for bus in range(1, size):
        r, x = ohms * rng.random(2) * rng.choice([1, 1, 1e-6])
        script.append(f"new line.{bus} bus1={rng.integers(max(0, bus - 3), bus)} bus2={bus} r1={r} x1={x} c1=0 c0=0")
        script.append(f"new load.{bus} bus1={bus} kv={kv} kw={kw * rng.random() / size}")
    (tmp_path / "master.dss").write_text("\n".join([*script, f"set voltagebases=[{kv}]", "calcv"]))
    feeder = reduced(str(tmp_path / "master.dss"), inverters=tuple(map(str, rng.integers(0, size, 3))))
    for model in (BranchFlowModel(feeder, np.full(3, kw)), RadialModel(feeder, np.full(3, kw))):
        for band in ((0.95, 1.05), (0.99, 1.01), (1.01, 1.015)):
            problem = step(feeder, load=rng.random(), sun_kw=kw * rng.random(), kva=0.8 * kw, band=band)
            result = solve(model, problem)
            assert (result.p_kw >= 0).all() and (result.p_kw <= problem.p_max_kw).all()
            assert (np.hypot(result.p_kw, result.q_kvar) <= problem.s_max_kva * (1 + 1e-5)).all()
            assert result.settled and (result.keeps_limits or band != (0.95, 1.05) or result.v2.min() < 0.95**2)
