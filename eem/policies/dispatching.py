"""What the optimising policies share: a step's problem under the feed-in rule, and the fallback."""

import contextlib
from dataclasses import replace

import numpy as np

from eem.devices.device import Command
from eem.devices.fleet import Fleet
from eem.policies.base import Conditions, Decision, Setup
from eem.policies.uncertainty import Uncertainty
from eem.problem import Dispatch, GridModel, StepProblem
from eem.state import Stateful
from eem.types import Floats, Measurement, SolverError, Status, StepInputs

_TOKEN_PRICE = 1e-3  # where both prices are zero, so that sun is not curtailed merely to lower the losses
_UNCURTAILED = 1e-5  # of the rating; an interior-point solver stops this far inside a bound


def step_problem(setup: Setup, forecast: StepInputs, band_pu: tuple[float, float], s_max_kva: Floats) -> StepProblem:
    """With no prices on voltage or apparent power. A site whose sun does not cover its load is not curtailed."""
    fleet = setup.inverters
    site_load_kw = fleet.site_load_kw(forecast.load_kw)
    p_max_kw, q_min_kvar, q_max_kvar = setup.devices.capability(forecast.available_kw, s_max_kva)
    short_of_sun = np.bincount(fleet.site, forecast.available_kw) < site_load_kw
    voltages = len(setup.voltage_names)
    return StepProblem(
        load_kw=forecast.load_kw,
        p_min_kw=np.where(short_of_sun[fleet.site], p_max_kw, 0.0),
        p_max_kw=p_max_kw,
        q_min_kvar=q_min_kvar,
        q_max_kvar=q_max_kvar,
        s_max_kva=s_max_kva,
        site=fleet.site,
        site_load_kw=site_load_kw,
        grid_price=forecast.grid_price if forecast.grid_price or forecast.feed_in_price else _TOKEN_PRICE,
        feed_in_price=forecast.feed_in_price,
        v2_min=np.full(voltages, band_pu[0] ** 2),
        v2_max=np.full(voltages, band_pu[1] ** 2),
        v2_price=np.zeros(voltages),
        s2_price=np.zeros(len(s_max_kva)),
    )


class Dispatcher(Stateful):
    """A grid model, as the policies use it."""

    STATE = ("_model", "_uncertainty")

    def __init__(self, setup: Setup, model: GridModel, conditions: Conditions) -> None:
        self._setup, self._model = setup, model
        self._first_source_pu: float | None = None
        self._uncertainty = Uncertainty(setup, model, 1 + conditions.delay_steps) if conditions.uncertain else None

    def observe(self, forecast: StepInputs, measurement: Measurement | None) -> None:
        """Once in each step, before anything else."""
        if self._uncertainty:
            self._uncertainty.errors.note(forecast)
        # A model that cannot follow one measurement keeps its old correction. If that matters, its next solve fails.
        if measurement is not None:
            with contextlib.suppress(SolverError):
                self._follow_source(measurement.source_pu)
                self._model.observe(measurement)
        self._follow_source(forecast.source_pu)

    def _follow_source(self, source_pu: float | None) -> None:
        """A model whose source is driven has been built at the first voltage."""
        if source_pu is not None:
            self._first_source_pu = self._first_source_pu or source_pu
            self._model.scale_source(source_pu / self._first_source_pu)

    def tight_problem(self, forecast: StepInputs) -> StepProblem:
        """Within the average limits."""
        problem = step_problem(self._setup, forecast, self._setup.average_pu, self._setup.inverters.kva)
        return self._uncertainty.guarded(problem, forecast) if self._uncertainty else problem

    def loose_problem(self, forecast: StepInputs, v2_margin: Floats | None = None) -> StepProblem:
        """Within the instant limits, less the room that errors need, but never tighter than the average limits."""
        setup = self._setup
        problem = step_problem(setup, forecast, setup.instant_pu, setup.inverters.s_max_kva)
        if self._uncertainty:
            problem = self._uncertainty.guarded(problem, forecast)
            v2_margin = np.maximum(self._uncertainty.v2_margin, 0.0 if v2_margin is None else v2_margin)
        if v2_margin is None:
            return problem
        low, high = np.square(setup.average_pu)
        return replace(
            problem,
            v2_max=np.maximum(problem.v2_max - v2_margin[0], high),
            v2_min=np.minimum(problem.v2_min + v2_margin[1], low),
        )

    def solve(self, problem: StepProblem) -> Dispatch:
        """Exactly within the inverters' limits. Raises SolverError."""
        result = self._model.solve(problem)
        if not np.isfinite(result.p_kw.sum() + result.q_kvar.sum()):
            raise SolverError("the solver returned setpoints that are not finite")
        uncurtailed = problem.p_max_kw - result.p_kw < _UNCURTAILED * problem.s_max_kva
        p_kw = np.where(uncurtailed, problem.p_max_kw, np.maximum(result.p_kw, problem.p_min_kw))
        room = np.sqrt(np.maximum(problem.s_max_kva**2 - p_kw**2, 0))
        q_kvar = np.clip(result.q_kvar, np.maximum(problem.q_min_kvar, -room), np.minimum(problem.q_max_kvar, room))
        return replace(result, p_kw=p_kw, q_kvar=q_kvar)

    def decide(self, problem: StepProblem, forecast: StepInputs, result: Dispatch | None = None) -> Decision:
        """``result`` is the problem's solution, if that is known already."""
        try:
            result = result or self.solve(problem)
        except SolverError as error:
            return safe_decision(self._setup.inverters, forecast, str(error))
        p_set_kw = self._uncertainty.ceilings(problem, forecast, result) if self._uncertainty else result.p_kw
        return Decision(Command(p_set_kw, result.q_kvar), result.status, result)


def safe_decision(fleet: Fleet, forecast: StepInputs, reason: str) -> Decision:
    """No export and no reactive power: each site covers its own load at most, whatever its sun."""
    own_use_kw = fleet.site_load_kw(forecast.load_kw)[fleet.site] * fleet.site_share(forecast.available_kw)
    p_kw = np.clip(np.nan_to_num(own_use_kw), 0, np.minimum(fleet.kva, fleet.p_max_kw))
    return Decision(Command(p_kw, np.zeros_like(p_kw)), Status.FALLBACK, note=reason)
