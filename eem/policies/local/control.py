"""Turn a dispatch into curves and ceilings, and tell the next one what room their response will need."""

from dataclasses import replace

import numpy as np

from eem.devices.device import Command
from eem.models.unbalanced.model import UnbalancedModel
from eem.policies.base import Conditions, Setup
from eem.policies.local.design import CurveDesign
from eem.policies.local.response import CurveResponse
from eem.policies.local.sun_changes import SunChanges
from eem.problem import Dispatch, StepProblem
from eem.solvers.grouping import alike
from eem.state import Stateful
from eem.types import Floats, SolverError, StepInputs

# Of the fleet's whole output: more than reactive power for the margins costs, and less than curtailing. It is for each
# step that a setpoint lags, as the ceiling that stands in for a margin lasts so long.
_MARGIN_PRICE = 0.01
_CEILING_TRIALS = 4  # each is a power flow; the secant method seldom needs more
_SETTLED_SHARE = 0.02  # of the rise to full sun; the step that is then taken leaves a far smaller error
_TELLING_RISE = 0.25  # of the fleet's rating: the curvature of a smaller one is lost in the error of the slopes
_PUSHING = 0.1  # of the strongest effect on a broken limit: inverters with less are not held back for it
_TOLERANCE = 2e-4  # in squared voltage, as for a dispatch
_LOADING_WEIGHT = 0.1  # a current moves about ten times as far as a squared voltage


class LocalControl(Stateful):
    STATE = ("_changes", "_curtailed_to", "_curvature")

    def __init__(self, setup: Setup, model: UnbalancedModel, conditions: Conditions) -> None:
        self._setup, self._model, fleet = setup, model, setup.inverters
        self._lag_steps = conditions.lag_steps
        sampled = np.isin(np.arange(len(fleet.kw)), conditions.lab_inverters)
        self.design = CurveDesign(fleet, model.responses, model.relays, sampled)
        idle = np.zeros_like(fleet.kw)
        self._group = alike(model.linearise(model.state.flow.network.start_load_kw, idle, idle), fleet.kva)
        members = self._group == np.unique(self._group)[:, None]
        self._group_kw = members @ fleet.kw
        # Of each squared voltage to each group's rated power, with the curves' answer included.
        self._response = model.responses.outputs(self.design.settled_kw(members * fleet.kw))[:, : model.state.monitored]
        self._changes = SunChanges(len(members), conditions.lag_steps) if conditions.uncertain else None
        self._curtailed_to = np.full(len(members), np.inf)  # by the last dispatch, as a share of each group's rating
        self._curvature = np.zeros(model.state.monitored)  # what that misses, for a squared share of the fleet's rating
        self._needed = np.zeros((2, model.state.monitored))

    def note(self, forecast: StepInputs, instant_v2: tuple[Floats | float, Floats | float]) -> None:
        """Once in each step, with the instant limits less the estimate's margin, which a change of sun must not use."""
        self._instant_v2, self._standing = instant_v2, self._curtailed_to
        if self._changes:
            sun = self._by_group(forecast.available_kw)
            self._changes.note(sun)
            moves = np.minimum(self._changes.scenarios(), self._curtailed_to) - np.minimum(sun, self._curtailed_to)
            terms = np.column_stack([moves, self._share_of_fleet(moves) ** 2])
            # In single precision, as it has a row for each scenario and a column for each voltage.
            v2_changes = terms.astype(np.float32) @ np.vstack([self._response, self._curvature], dtype=np.float32)
            self._needed = np.maximum([v2_changes.max(axis=0), -v2_changes.min(axis=0)], 0, dtype=np.float64)

    def withdraw(self) -> None:
        self._curtailed_to = self._standing

    def with_margins(self, problem: StepProblem) -> StepProblem:
        """So that the instant limits hold in each scenario, as far as that is cheap."""
        low, high = self._instant_v2
        margin = np.maximum(self._needed - [high - problem.v2_max, problem.v2_min - low], 0)
        price = _MARGIN_PRICE * self._lag_steps * problem.fleet_value
        return replace(problem, v2_margin=margin, margin_price=price) if margin.any() else problem

    def command(self, problem: StepProblem, forecast: StepInputs, result: Dispatch, own_use_kw: Floats) -> Command:
        """``own_use_kw`` is what neither a ceiling nor reactive power may take from an inverter."""
        fleet, state, p_kw, q_kvar = self._setup.inverters, self._model.state, result.p_kw, result.q_kvar
        v_pu = state.flow.terminal_pu(state.voltages(problem.load_kw, p_kw, q_kvar)) + state.terminal_correction
        room_kvar = np.minimum(np.sqrt(np.maximum(fleet.s_max_kva**2 - own_use_kw**2, 0)), fleet.kva)
        _, q_min, q_max = self._setup.devices.capability(np.maximum(forecast.available_kw, fleet.kw), fleet.s_max_kva)
        q_range = np.minimum(np.maximum(q_min, -room_kvar), q_kvar), np.maximum(np.minimum(q_max, room_kvar), q_kvar)
        free = (p_kw >= problem.p_max_kw) & (-problem.prices.output > problem.prices.surplus)
        ceiling_kw = np.maximum(np.where(free, np.minimum(fleet.s_max_kva, fleet.p_max_kw), p_kw), own_use_kw)
        command = Command(ceiling_kw, q_kvar, self.design.curves(v_pu, q_kvar, *q_range))
        curtailing = np.bincount(self._group, ~free) > 0
        self._curtailed_to = np.where(curtailing, self._by_group(np.where(free, fleet.kw, p_kw)), np.inf)
        if self._changes is None or not free.any():
            return command
        return replace(command, p_set_kw=np.maximum(self._ceilings_kw(command, problem, result), own_use_kw))

    def _share_of_fleet(self, moves: Floats) -> Floats:
        return moves @ self._group_kw / self._group_kw.sum()

    def _learn_curvature(self, rise_kw: Floats, v2_change: Floats) -> None:
        """Reactive losses grow with the square of a swing, and sag the middle of a feeder whose ends are held."""
        move = self._by_group(rise_kw)
        if (size := self._share_of_fleet(move)) > _TELLING_RISE:
            seen = (v2_change - move @ self._response) / size**2
            self._curvature = self._curvature + (seen - self._curvature) * size

    def _by_group(self, p_kw: Floats) -> Floats:
        return np.bincount(self._group, p_kw) / self._group_kw

    def _ceilings_kw(self, command: Command, problem: StepProblem, result: Dispatch) -> Floats:
        """None that binds, unless full sun would break an instant limit in spite of the curves."""
        p_kw, state = result.p_kw, self._model.state
        rise_kw = np.maximum(np.minimum(command.p_set_kw, self._setup.inverters.kw) - p_kw, 0)
        low, high = np.square(self._setup.instant_pu)  # no sun is given up for the estimate's margin
        low, high = np.minimum(low, result.v2), np.maximum(high, result.v2)
        voltage = state.voltages(problem.load_kw, p_kw, result.q_kvar).nodes
        loading = np.maximum(np.abs(state.loading.phasors(voltage)), 1)
        response = CurveResponse(self._model, self.design, self._setup.inverters, command, problem.load_kw, result)

        def excess(v2: Floats, sizes: Floats) -> Floats:
            return np.concatenate([v2 - high, low - v2, _LOADING_WEIGHT * (sizes - loading)]) - _TOLERANCE

        def excess_at(more_kw: Floats) -> Floats:
            try:
                v2, by_taps, sizes = response.under(p_kw + more_kw)
            except SolverError:
                return np.ones_like(now)
            if more_kw is rise_kw:
                self._learn_curvature(rise_kw, v2 - result.v2)
            return excess(v2 + by_taps, sizes)

        now = excess(result.v2, loading)
        beyond = excess_at(rise_kw)
        broken = beyond > 0
        if not broken.any():
            return command.p_set_kw
        pushes = np.hstack([self._response, -self._response])[:, broken[: 2 * len(low)]] / self._group_kw[:, None]
        # Those that pull too, and all by the same share: unequal ceilings unbalance the phases, and lose more sun.
        near = (np.abs(pushes) > _PUSHING * pushes.max(axis=0)).any(axis=1)
        held = near[self._group] | broken[2 * len(low) :].any()
        # The secant method, kept between the highest share of the rise that is safe and the lowest that is not.
        safe, unsafe, before, latest = 0.0, 1.0, (0.0, now[broken].max()), (1.0, beyond.max())
        for trial in range(_CEILING_TRIALS + 1):
            share = latest[0] - latest[1] * (latest[0] - before[0]) / ((latest[1] - before[1]) or np.nan)
            share = share if safe <= share <= unsafe else (safe + unsafe) / 2
            if trial == _CEILING_TRIALS or abs(share - latest[0]) < _SETTLED_SHARE:
                break
            found = excess_at(np.where(held, share, 1.0) * rise_kw)
            before, latest = latest, (share, found[broken | (found > 0)].max())
            safe, unsafe = (safe, share) if latest[1] > 0 else (share, unsafe)
        return np.where(held & (rise_kw > 0), p_kw + share * rise_kw, command.p_set_kw)
