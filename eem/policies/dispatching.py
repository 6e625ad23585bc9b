"""What the optimising policies share: a step's problem under the feed-in rule, and the fallback."""

import contextlib
from dataclasses import replace
from functools import partial
from math import isfinite

import numpy as np

from eem.devices.device import Command
from eem.models.unbalanced.model import UnbalancedModel
from eem.models.unbalanced.steering import Steering
from eem.policies.base import Conditions, Decision, Setup, safe_decision
from eem.policies.battery.control import BatteryControl
from eem.policies.fairness import Fairness
from eem.policies.local.control import LocalControl
from eem.policies.switching import Switching
from eem.policies.uncertainty import Uncertainty
from eem.problem import Dispatch, GridModel, StepProblem
from eem.state import Stateful
from eem.types import Floats, Measurement, SolverError, Status, StepInputs

_TOKEN_PRICE = 1e-3  # where both prices are zero, so that sun is not curtailed merely to lower the losses
_FURTHER_CURTAILMENT = (0.9, 0.8, 0.5, 0.0)  # the share of its output that each round allows for; the last is sure
_UNCURTAILED = 1e-5  # of the rating; an interior-point solver stops this far inside a bound
_ESTIMATE_DEVIATIONS = 2.0  # an unmetered voltage is further from its estimate in about one case of forty
_WIDEST_MARGIN = 0.2  # of the band, at each end: before the first reading, the estimate is no guide at all


def step_problem(
    setup: Setup, forecast: StepInputs, band_pu: tuple[float, float], s_max_kva: Floats, v2_std: Floats | float = 0.0
) -> StepProblem:
    """With no prices on voltage or apparent power. A site whose sun does not cover its load is not curtailed."""
    fleet = setup.inverters
    site_load_kw = fleet.site_load_kw(forecast.load_kw)
    p_max_kw, q_min_kvar, q_max_kvar = setup.devices.capability(forecast.available_kw, s_max_kva)
    if forecast.stopped is not None:
        q_min_kvar, q_max_kvar = np.where(forecast.stopped, 0.0, [q_min_kvar, q_max_kvar])
    short_of_sun = np.bincount(fleet.site, forecast.available_kw) < site_load_kw
    zeros, (low, high) = np.zeros(len(setup.voltage_names)), _narrowed_v2(band_pu, v2_std)
    return StepProblem(
        load_kw=forecast.load_kw,
        p_min_kw=short_of_sun[fleet.site] * p_max_kw,
        p_max_kw=p_max_kw,
        q_min_kvar=q_min_kvar,
        q_max_kvar=q_max_kvar,
        s_max_kva=s_max_kva,
        site=fleet.site,
        site_load_kw=site_load_kw,
        grid_price=forecast.grid_price if forecast.grid_price or forecast.feed_in_price else _TOKEN_PRICE,
        feed_in_price=forecast.feed_in_price,
        v2_min=zeros + low,
        v2_max=zeros + high,
        v2_price=zeros,
        s2_price=np.zeros(len(s_max_kva)),
    )


def _narrowed_v2(band_pu: tuple[float, float], v2_std: Floats | float) -> tuple[Floats | float, Floats | float]:
    low, high = band_pu[0] ** 2, band_pu[1] ** 2
    margin = np.minimum(_ESTIMATE_DEVIATIONS * v2_std, _WIDEST_MARGIN * (high - low))
    return low + margin, high - margin


class Dispatcher(Stateful):
    """A grid model, as the policies use it."""

    STATE = ("_model", "_uncertainty", "_local", "_switching", "_steering", "_fairness", "_batteries", "_unsent")

    def __init__(self, setup: Setup, model: GridModel, conditions: Conditions) -> None:
        self._setup, self._model = setup, model
        self._first_source_pu: float | None = None
        self._step, self._lag_steps = 0, 1 + conditions.delay_steps
        self._unsent = np.zeros(0, dtype=np.intp)  # the latest steps that were withdrawn
        guarded = conditions.uncertain or conditions.sparse_meters
        self._uncertainty = Uncertainty(setup, model, 1 + conditions.delay_steps) if guarded else None
        fair = conditions.fairness != "none"
        self._fairness = Fairness(setup, conditions.fairness, conditions.lag_steps) if fair else None
        batteries = setup.inverters.batteries
        self._batteries = BatteryControl(setup, batteries, model, conditions) if batteries else None
        self._local: LocalControl | None = None
        self._switching: Switching | None = None
        self._steering: Steering | None = None
        if isinstance(model, UnbalancedModel):
            self._local = LocalControl(setup, model, conditions) if conditions.local_control else None
            self._steering = model.steering(conditions.delay_steps) if conditions.local_control else None
            if setup.controls.dispatched and len(model.state.flow.positions):
                self._switching = Switching(setup, model, conditions.move_price)

    def observe(
        self, forecast: StepInputs, measurement: Measurement | None, *, skipped: bool = False
    ) -> tuple[StepInputs, Measurement | None]:
        """Once in each step, before anything else. Gives both with estimates for what no meter reads."""
        self._step = forecast.step
        # A model that cannot follow one measurement keeps its old correction. If that matters, its next solve fails.
        if measurement is not None:
            with contextlib.suppress(SolverError):
                self._follow_source(measurement.source_pu)
                measurement = self._model.observe(measurement)
        self._follow_source(forecast.source_pu)
        if forecast.elements is not None:
            self._model.set_elements(forecast.elements)
        if (load_kw := self._model.expected_load_kw(forecast.load_kw)) is not forecast.load_kw:
            forecast = replace(forecast, load_kw=load_kw)
        if self._fairness:
            self._fairness.note(measurement)
        if self._uncertainty:
            self._uncertainty.errors.note(forecast)
        if self._local:
            self._local.note(forecast, self.band_v2(self._setup.instant_pu))
        if self._switching:
            self._switching.open()
        if self._batteries:
            self._batteries.open(forecast, measurement, self._of_the_sun)
        if self._steering and not skipped:
            with contextlib.suppress(SolverError):
                self._steering.steer(self._with_margins(self.tight_problem(forecast)))
        return forecast, measurement

    def withdraw(self) -> None:
        """Nothing is sent in this step, so the field keeps what was sent before."""
        self._unsent = np.append(self._unsent, self._step)[-self._lag_steps :]
        for part in (self._switching, self._local, self._batteries):
            if part:
                part.withdraw()

    @property
    def stood(self) -> bool:
        """Whether the step that was just measured ran on old setpoints, as its own were never sent."""
        return bool(len(self._unsent)) and self._step - self._lag_steps in self._unsent

    def band_v2(self, band_pu: tuple[float, float]) -> tuple[Floats | float, Floats | float]:
        """Narrowed by the uncertainty of the estimate."""
        return _narrowed_v2(band_pu, self._model.v2_std)

    def _narrowed(self, forecast: StepInputs, band_pu: tuple[float, float], s_max_kva: Floats) -> StepProblem:
        return step_problem(self._setup, forecast, band_pu, s_max_kva, self._model.v2_std)

    def _of_the_sun(self, forecast: StepInputs) -> StepProblem:
        return self._narrowed(forecast, self._setup.average_pu, self._setup.inverters.kva)

    def _problem(self, forecast: StepInputs, band_pu: tuple[float, float], s_max_kva: Floats) -> StepProblem:
        problem = self._narrowed(forecast, band_pu, s_max_kva)
        problem = self._uncertainty.guarded(problem, forecast) if self._uncertainty else problem
        problem = self._fairness.priced(problem, forecast.step) if self._fairness else problem
        return self._batteries.widened(problem, forecast) if self._batteries else problem

    def _follow_source(self, source_pu: float | None) -> None:
        """A model whose source is driven has been built at the first voltage."""
        if source_pu is not None:
            self._first_source_pu = self._first_source_pu or source_pu
            self._model.scale_source(source_pu / self._first_source_pu)

    def tight_problem(self, forecast: StepInputs) -> StepProblem:
        """Within the average limits."""
        return self._problem(forecast, self._setup.average_pu, self._setup.inverters.kva)

    def loose_problem(self, forecast: StepInputs, v2_margin: Floats | None = None) -> StepProblem:
        """Within the instant limits, less the room that errors need, but never tighter than the average limits."""
        setup = self._setup
        problem = self._problem(forecast, setup.instant_pu, setup.inverters.s_max_kva)
        if self._local:  # its margins are soft, and are added as the step is solved
            return problem
        if self._uncertainty:
            v2_margin = np.maximum(self._uncertainty.v2_margin, 0.0 if v2_margin is None else v2_margin)
        if v2_margin is None:
            return problem
        low, high = self.band_v2(setup.average_pu)
        return replace(
            problem,
            v2_max=np.maximum(problem.v2_max - v2_margin[0], high),
            v2_min=np.minimum(problem.v2_min + v2_margin[1], low),
        )

    def solve(self, problem: StepProblem) -> Dispatch:
        """Exactly within the inverters' limits. Raises SolverError."""
        result = self._model.solve(self._with_margins(problem))
        if not isfinite(result.p_kw.dot(result.q_kvar)):
            raise SolverError("the solver returned setpoints that are not finite")
        uncurtailed = problem.p_max_kw - result.p_kw < _UNCURTAILED * problem.s_max_kva
        p_kw = np.where(uncurtailed, problem.p_max_kw, np.maximum(result.p_kw, problem.p_min_kw))
        room = np.sqrt(np.maximum(problem.s_max_kva**2 - p_kw**2, 0))
        q_kvar = result.q_kvar.clip(np.maximum(problem.q_min_kvar, -room), np.minimum(problem.q_max_kvar, room))
        return replace(result, p_kw=p_kw, q_kvar=q_kvar)

    def decide(self, problem: StepProblem, forecast: StepInputs, result: Dispatch | None = None) -> Decision:
        """``result`` is the problem's solution, if that is known already."""
        try:
            result = result or self.solve(problem)
            if self._switching:
                result = self._switching.improve(
                    self._with_margins(problem), result, partial(self.tight_problem, forecast), self.solve
                )
            if result.status is Status.INFEASIBLE:
                result = self._sparing_the_sun(problem, result)
            if self._setup.inverters.low_power:
                result = self._within_low_power_range(problem, forecast, result)
            command = self._command(problem, forecast, result)
        except SolverError as error:
            return safe_decision(self._setup.inverters, forecast, str(error))
        if self._switching:
            taps, capacitors = self._switching.commanded()
            command = replace(command, taps=taps, capacitors=capacitors)
        decision = Decision(command, result.status, result, load_kw=forecast.load_kw)
        return self._batteries.concluded(decision, problem, forecast, result) if self._batteries else decision

    def _within_low_power_range(self, problem: StepProblem, forecast: StepInputs, result: Dispatch) -> Dispatch:
        """An inverter that is curtailed far has less Q to give, and with less Q it may be curtailed further."""
        fleet = self._setup.inverters
        for share in _FURTHER_CURTAILMENT:
            low, high = fleet.q_range_kvar(result.p_kw, forecast.available_kw)
            beyond = np.abs(result.q_kvar - np.clip(result.q_kvar, low, high)) > _UNCURTAILED * fleet.kva
            if not beyond.any():
                break
            low, high = fleet.q_range_kvar(np.where(beyond, share * result.p_kw, np.inf), forecast.available_kw)
            problem = replace(
                problem, q_min_kvar=np.maximum(problem.q_min_kvar, low), q_max_kvar=np.minimum(problem.q_max_kvar, high)
            )
            result = self.solve(problem)
        return result

    def _with_margins(self, problem: StepProblem) -> StepProblem:
        return self._local.with_margins(problem) if self._local else problem

    def _command(self, problem: StepProblem, forecast: StepInputs, result: Dispatch) -> Command:
        guard = self._uncertainty
        own_use_kw = guard.own_use_kw(forecast) if guard else problem.p_min_kw

        def for_pv(problem: StepProblem, used_kw: Floats, own_use_kw: Floats) -> Command:
            if self._local:
                return self._local.command(problem, forecast, result, own_use_kw)
            return Command(guard.ceilings(problem, forecast, result, used_kw) if guard else result.p_kw, result.q_kvar)

        if self._batteries:
            return self._batteries.command(problem, forecast, result, own_use_kw if guard else None, for_pv)
        return for_pv(problem, result.p_kw, own_use_kw)

    def _sparing_the_sun(self, problem: StepProblem, result: Dispatch) -> Dispatch:
        """No sun is given up for a violation that exists without it. Reactive power still does what it can.

        P is chosen as if each voltage that is out with the inverters off might be as far out as the worst such.
        """
        if (result.p_kw >= (self._batteries.all_sun_kw(problem) if self._batteries else problem.p_max_kw)).all():
            return result
        with contextlib.suppress(SolverError), self._model.without_sun(problem.load_kw) as (v2, overloaded):
            above, below = v2 > problem.v2_max, v2 < problem.v2_min
            if above.any() or below.any() or overloaded:
                v2_max, v2_min = np.where(above, v2.max(), problem.v2_max), np.where(below, v2.min(), problem.v2_min)
                spared = self.solve(replace(problem, v2_max=v2_max, v2_min=v2_min))
                result = replace(self.solve(replace(problem, p_min_kw=spared.p_kw)), status=Status.INFEASIBLE)
        return result
