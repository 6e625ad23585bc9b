"""Setpoints that stay sensible when the sun and the load turn out otherwise than forecast.

More sun on one phase raises that phase and lowers the other two, so each voltage is guarded against an unfavourable mix
of inverters. Inverters that act alike are grouped, which keeps the work small on a large feeder.
"""

from dataclasses import replace

import numpy as np

from eem.policies.base import Setup
from eem.policies.forecast_errors import ForecastErrors
from eem.problem import Dispatch, GridModel, Linearisation, StepProblem
from eem.solvers.grouping import alike
from eem.solvers.headroom import Claims, share_room
from eem.state import Stateful
from eem.types import KW_PER_MW, Floats, SolverError, StepInputs

_GROUPS = 12  # four stretches of each phase; a ceiling's work grows with their number
_DEEPEST_SHADE = 0.2  # the share of the sun that a thick cloud leaves, as diffuse light
_PRICE_SMOOTHING = 0.3  # over about three steps, as a linear program's duals jump


class Uncertainty(Stateful):
    """Each step's ceilings leave behind, for the next step, the margins that errors need and what room is worth."""

    STATE = ("_group", "_shadow_price_mw", "v2_margin", "errors")

    def __init__(self, setup: Setup, model: GridModel, lag_steps: int) -> None:
        self._setup, self._fleet, self._model = setup, setup.inverters, model
        self.errors = ForecastErrors(setup.inverters, lag_steps)
        self._group = np.zeros(0, dtype=np.intp)
        self._shadow_price_mw = np.zeros(len(setup.voltage_names))  # of a lower squared voltage
        self.v2_margin = np.zeros((2, len(setup.voltage_names)))  # below the upper instant limit, and above the lower

    def guarded(self, problem: StepProblem, forecast: StepInputs) -> StepProblem:
        """A site that a cloud could leave short of sun is not curtailed below its load, and room has a price.

        Room is bought under cloud only. In full sun, the reactive power for it would deepen the dip at the next cloud.
        """
        sun_kw, own_use_kw = forecast.available_kw, self.own_use_kw(forecast)
        shade = self.errors.shade(sun_kw)
        # Reactive power has priority in an inverter, and must not crowd out such a site's sun either, if a cloud lifts.
        cleared_kw = np.minimum(sun_kw / _DEEPEST_SHADE, self._fleet.kw)
        kept_kw = np.minimum(own_use_kw, np.maximum(cleared_kw, sun_kw + self.errors.rise_kw(sun_kw)))
        q_room_kvar = np.sqrt(np.maximum(problem.s_max_kva**2 - kept_kw**2, 0))
        return replace(
            problem,
            p_min_kw=np.clip(own_use_kw, problem.p_min_kw, problem.p_max_kw),
            q_min_kvar=np.maximum(problem.q_min_kvar, -q_room_kvar),
            q_max_kvar=np.minimum(problem.q_max_kvar, q_room_kvar),
            v2_price=_export_gain(problem) * min(2 * shade, 1.0) ** 2 * self._shadow_price_mw,
        )

    def ceilings(self, problem: StepProblem, forecast: StepInputs, result: Dispatch, used_kw: Floats) -> Floats:
        """Inverters that are not curtailed may give more than forecast, as far as the instant limits allow.

        ``used_kw`` is the sun that each is to use, which is its P unless it has a battery.
        """
        p_kw = result.p_kw
        most_kw, safe_kw = (
            np.minimum(np.sqrt(np.maximum(s_kva**2 - result.q_kvar**2, 0)), self._fleet.p_max_kw)
            for s_kva in (problem.s_max_kva, self._fleet.s_max_kva)
        )
        wanted_kw = np.maximum(most_kw - p_kw, 0) * (used_kw >= forecast.available_kw) * (_export_gain(problem) > 0)
        try:
            more_kw = self._granted_kw(wanted_kw, forecast, result, used_kw)
        except SolverError:
            more_kw = np.zeros_like(p_kw)
        return np.maximum(p_kw + more_kw, np.minimum(self.own_use_kw(forecast), safe_kw))

    def own_use_kw(self, forecast: StepInputs) -> Floats:
        fleet = self._fleet
        load_kw = fleet.site_load_kw(self._model.highest_load_kw(forecast.load_kw)) * (1 + 2 * self.errors.load_rise)
        at_risk = _DEEPEST_SHADE * np.bincount(fleet.site, forecast.available_kw) < load_kw
        return np.minimum((at_risk * load_kw)[fleet.site] * fleet.site_share(forecast.available_kw), fleet.kva)

    def _granted_kw(self, wanted_kw: Floats, forecast: StepInputs, result: Dispatch, used_kw: Floats) -> Floats:
        errors, kw = self.errors, self._fleet.kw
        response = self._response(self._model.linearise(forecast.load_kw, result.p_kw, result.q_kvar))
        towards = np.hstack([response, -response])  # each upper limit, then each lower one
        pushes, pulls = np.maximum(towards, 0), np.maximum(-towards, 0)
        group, group_kw = self._group, np.bincount(self._group, kw)
        wanted = np.zeros(len(group_kw))
        np.maximum.at(wanted, group, wanted_kw / kw)
        all_rise = np.bincount(group, wanted_kw <= 0) == 0
        low, high = np.square(self._setup.instant_pu)
        claims = Claims(
            pushes=pushes,
            relief=np.minimum(errors.correlation * (all_rise @ pulls), (wanted > 0) @ pushes),
            room=np.maximum(np.append(high - result.v2, result.v2 - low), 0),
            wanted=wanted,
            likely=np.bincount(group, errors.rise_kw(forecast.available_kw)) / group_kw,
            rating_mw=group_kw / KW_PER_MW,
        )
        granted, shadow_price_mw = share_room(claims)

        lost = np.bincount(group, np.maximum(used_kw - (1 - errors.fall) * forecast.available_kw, 0)) / group_kw
        self.v2_margin = np.maximum(np.minimum(wanted, claims.likely) @ pushes, lost @ pulls).reshape(2, -1)
        change_mw = np.subtract(*shadow_price_mw.reshape(2, -1)) - self._shadow_price_mw
        self._shadow_price_mw = self._shadow_price_mw + _PRICE_SMOOTHING * change_mw
        return np.minimum(wanted_kw, granted[group] * kw)

    def _response(self, linear: Linearisation) -> Floats:
        """Of every squared voltage to each group's rated power."""
        rating_mw = self._fleet.kw / KW_PER_MW
        if not len(self._group):
            self._group = alike(linear, self._fleet.kva, _GROUPS)
        changes_mw = (np.append(rating_mw * (self._group == each), 0 * rating_mw) for each in np.unique(self._group))
        return np.array([linear.v2_change(change_mw) for change_mw in changes_mw])


def _export_gain(problem: StepProblem) -> float:
    return max(-problem.prices.output - problem.prices.surplus, 0.0)
