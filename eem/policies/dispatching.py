"""What the optimising policies share: a step's problem under the feed-in rule, and the fallback."""

import contextlib

import numpy as np

from eem.policies.base import Decision, Fleet, Forecast, Setup
from eem.problem import Floats, GridModel, Measurement, SolverError, State, Status, StepProblem

_UNCURTAILED = 1e-5  # of the rating; an interior-point solver stops this far inside a bound


def step_problem(setup: Setup, forecast: Forecast, band_pu: tuple[float, float], s_max_kva: Floats) -> StepProblem:
    """With no prices on voltage or apparent power. A site whose sun does not cover its load is not curtailed."""
    fleet = setup.inverters
    site_load_kw = fleet.site_load_kw(forecast.load_kw)
    p_max_kw = np.minimum(forecast.available_kw, np.minimum(s_max_kva, fleet.p_max_kw))
    short_of_sun = np.bincount(fleet.site, forecast.available_kw) < site_load_kw
    voltages = len(setup.voltage_names)
    return StepProblem(
        load_kw=forecast.load_kw,
        p_min_kw=np.where(short_of_sun[fleet.site], p_max_kw, 0.0),
        p_max_kw=p_max_kw,
        q_min_kvar=np.maximum(fleet.q_min_kvar, -s_max_kva),
        q_max_kvar=np.minimum(fleet.q_max_kvar, s_max_kva),
        s_max_kva=s_max_kva,
        site=fleet.site,
        site_load_kw=site_load_kw,
        grid_price=forecast.grid_price,
        feed_in_price=forecast.feed_in_price,
        v2_min=np.full(voltages, band_pu[0] ** 2),
        v2_max=np.full(voltages, band_pu[1] ** 2),
        v2_price=np.zeros(voltages),
        s2_price=np.zeros(len(s_max_kva)),
    )


def observe(model: GridModel, measurement: Measurement | None) -> None:
    # A model that cannot follow one measurement keeps its old correction. If that matters, its next solve fails.
    if measurement is not None:
        with contextlib.suppress(SolverError):
            model.observe(measurement)


def dispatch(model: GridModel, problem: StepProblem, fleet: Fleet, forecast: Forecast) -> Decision:
    try:
        result = model.solve(problem)
        if not np.isfinite(result.p_kw.sum() + result.q_kvar.sum()):
            raise SolverError("the solver returned setpoints that are not finite")
    except SolverError as error:
        return safe_decision(fleet, forecast, str(error))
    uncurtailed = problem.p_max_kw - result.p_kw < _UNCURTAILED * problem.s_max_kva
    p_kw = np.where(uncurtailed, problem.p_max_kw, np.maximum(result.p_kw, problem.p_min_kw))
    q_room = np.sqrt(np.maximum(problem.s_max_kva**2 - p_kw**2, 0))
    q_kvar = np.clip(result.q_kvar, np.maximum(problem.q_min_kvar, -q_room), np.minimum(problem.q_max_kvar, q_room))
    return Decision(p_kw, q_kvar, result.status, result)


def safe_decision(fleet: Fleet, forecast: Forecast, reason: str) -> Decision:
    """No export and no reactive power: each site covers its own load at most."""
    site_sun_kw = np.bincount(fleet.site, forecast.available_kw)
    share = np.clip(fleet.site_load_kw(forecast.load_kw) / np.maximum(site_sun_kw, 1e-9), 0, 1)
    p_kw = np.minimum(np.nan_to_num(forecast.available_kw * share[fleet.site]), fleet.kva)
    return Decision(p_kw, np.zeros_like(p_kw), Status.FALLBACK, note=reason)


def nested(prefix: str, state: State) -> State:
    return {f"{prefix}.{key}": value for key, value in state.items()}


def unnested(prefix: str, state: State) -> State:
    return {key.removeprefix(f"{prefix}."): value for key, value in state.items() if key.startswith(f"{prefix}.")}
