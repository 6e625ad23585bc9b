"""Dispatch on a feeder whose regulators and capacitors switch by themselves.

Left to itself an optimiser hunts against them: it lowers a voltage, a regulator raises it again, and both run to their
limits. So no relay is pushed further out of its band than uncontrolled PV would push it. Where that costs sun or
compliance, one tap step is tried, and taken only if it pays. Each answer is judged where the controls would stop.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from eem.models.unbalanced.network_state import NetworkState
from eem.models.unbalanced.relays import MARGIN, Relays
from eem.problem import Dispatch, StepProblem
from eem.solvers.sequential import LimitsOutOfReach, SequentialSolver
from eem.solvers.working_set import excess_over_limits
from eem.state import Stateful
from eem.types import KW_PER_MW, Floats, Status

_WORTH_LEAVING = 2e-4  # of the fleet's whole output, for a tap step: twice the tolerance of the cost
_MAX_MOVES = 30  # about a regulator's whole travel, one step at a time
_TOLERATED_EXCESS = 1e-3  # in squared voltage: 0.0005 pu, the tolerance of a window
# Shares of the value of the fleet's whole output in one step.
_TAP_MOVE_PRICE = 0.005  # five times the cost's tolerance on a large network, so that rounding moves no tap
_VIOLATION_PRICE = 100.0  # for a unit of squared voltage: 0.005 pu outweighs all the output
_RETRY_STEPS = 10  # a tap step that did not pay costs a solve, and will not pay until the sun changes
_RESOLVE_TURNS = (True, False, True, False, True)  # each is a solve; see _solve_where_they_stop


@dataclass(frozen=True)
class Outcome:
    dispatch: Dispatch  # with the voltages at which the controls come to rest
    positions: Floats
    readings: Floats
    pressure: Floats  # the multiplier of each relay's band: positive where the dispatch wants it higher
    excess: float
    score: float


class Coordinator(Stateful):
    STATE = ("measured", "reading_price", "_relays", "_wait")

    def __init__(self, state: NetworkState, relays: Relays, solver: SequentialSolver) -> None:
        self._state, self._relays, self._solver = state, relays, solver
        self.measured = state.flow.positions
        self._wait = 0
        # Set by Steering: where to lead the regulators in this step, and the long-run price of each squared reading.
        self.target: Floats | None = None
        self.reading_price = np.zeros(relays.count)

    def observe(self, readings: Floats | None) -> None:
        """The model stands at the measured positions. A relay at rest where its model would move is only followed."""
        self.measured = self._state.flow.positions
        self._wait = max(self._wait - 1, 0)
        if readings is not None:
            self._relays.trusted = self._relays.wanted_steps(readings, self.measured) == 0

    def solve(self, problem: StepProblem) -> Dispatch:
        if self.target is not None:
            relays, target = self._relays, self.target
            best = self._attempt(problem, target, *relays.band_after(target, relays.direction(self.measured, target)))
        else:
            best = self.hold(problem)
        self._state.set_positions(best.positions)
        return best.dispatch

    def hold(self, problem: StepProblem) -> Outcome:
        """The best dispatch that leaves the controls where they are, or moves them one step."""
        state, relays = self._state, self._relays
        state.set_positions(self.measured)
        start_kw = self._solver.start_kw(problem)
        start = state.at(problem.load_kw, *start_kw.reshape(2, -1))
        to_uncontrolled = (np.append(problem.p_max_kw, np.zeros(len(problem.site))) - start_kw) / KW_PER_MW
        uncontrolled = _root((start.v2 + start.v2_change(to_uncontrolled))[state.monitored :])
        low, high = relays.quiet_band(self.measured)
        low, high = np.minimum(low, uncontrolled), np.maximum(high, uncontrolled)
        gain = -2 * self.reading_price * relays.step / problem.fleet_value  # of a tap step down
        low, high = low - relays.step * (gain < -_WORTH_LEAVING), high + relays.step * (gain > _WORTH_LEAVING)
        best = self._attempt(problem, self.measured, low, high)

        if best.excess > _TOLERATED_EXCESS or self._curtails(problem, best):
            if relays.direction(self.measured, best.positions).any():
                best = self._solve_where_they_stop(problem, best)
            elif not self._wait:
                best = self._try_one_step(problem, best, uncontrolled)
        return best

    def settled_at(self, problem: StepProblem, positions: Floats) -> Outcome:
        """The best dispatch, were the controls there already."""
        measured, self.measured = self.measured, positions
        try:
            return self._attempt(problem, positions, *self._relays.quiet_band(positions))
        finally:
            self.measured = measured

    def _solve_where_they_stop(self, problem: StepProblem, best: Outcome) -> Outcome:
        """New setpoints may stop them elsewhere. So try by turns with and without keeping what made them move."""
        relays, latest = self._relays, best
        for keep_cause in _RESOLVE_TURNS:
            positions, readings = latest.positions, latest.readings
            low, high = relays.quiet_band(positions)
            if keep_cause:
                moved = relays.direction(self.measured, positions)
                low = np.where(moved < 0, readings - MARGIN / 2, np.minimum(low, readings))
                high = np.where(moved > 0, readings + MARGIN / 2, np.maximum(high, readings))
            latest = self._attempt(problem, positions, low, high)
            best = min(best, latest, key=_score)
            nothing_left_to_try = not keep_cause and not relays.direction(positions, latest.positions).any()
            if best.excess <= _TOLERATED_EXCESS or nothing_left_to_try:
                break
        return best

    def _try_one_step(self, problem: StepProblem, best: Outcome, uncontrolled: Floats) -> Outcome:
        """Either where the dispatch is holding a regulator back, or where a regulator is holding the dispatch back."""
        relays = self._relays
        held_back = np.sign(relays.wanted_steps(uncontrolled, self.measured))
        pressing = np.abs(best.pressure) > max(0.1 * np.abs(best.pressure).max(), 1e-6 * problem.prices.scale)
        for direction in (held_back, -np.sign(best.pressure) * pressing):
            positions = relays.shifted(self.measured, direction * (relays.trusted & relays.is_regulator))
            moved = relays.direction(self.measured, positions)
            if moved.any():
                band, keeps_limits = relays.band_after(positions, moved), best.excess <= _TOLERATED_EXCESS / 2
                with suppress(LimitsOutOfReach):
                    outcome = self._attempt(problem, positions, *band, or_give_up=keeps_limits)
                    if outcome.score < best.score - _TAP_MOVE_PRICE:
                        return outcome
                self._wait = _RETRY_STEPS
        return best

    def _attempt(
        self, problem: StepProblem, positions: Floats, low: Floats, high: Floats, or_give_up: bool = False
    ) -> Outcome:
        state, monitored = self._state, self._state.monitored
        state.set_positions(positions)
        planned = self._solver.solve(
            replace(
                problem,
                v2_min=np.append(problem.v2_min, np.where(low > 0, low**2, -99.0)),
                v2_max=np.append(problem.v2_max, high**2),
                v2_price=np.append(problem.v2_price, self.reading_price),
                v2_margin=None if problem.v2_margin is None else np.pad(problem.v2_margin, ((0, 0), (0, len(low)))),
            ),
            or_give_up=or_give_up,
        )
        powers = problem.load_kw, planned.p_kw, planned.q_kvar
        self.let_controls_act(*powers)
        rest = state.at(*powers)
        v2 = rest.v2[:monitored]
        excess = max(float(excess_over_limits(problem, v2).max()), 0.0)
        dispatch = replace(
            planned,
            status=Status.INFEASIBLE if excess > _TOLERATED_EXCESS else planned.status,
            v2=v2,
            substation_kw=rest.substation_kw,
            losses_kw=rest.losses_kw,
            v2_multiplier=planned.v2_multiplier[:monitored],
        )
        score = problem.objective(dispatch) / problem.fleet_value + _VIOLATION_PRICE * max(
            excess - _TOLERATED_EXCESS / 2, 0.0
        )
        readings, pressure = _root(rest.v2[monitored:]), planned.v2_multiplier[monitored:]
        return Outcome(dispatch, state.flow.positions, readings, pressure, excess, score)

    def let_controls_act(self, load_kw: Floats, p_kw: Floats, q_kvar: Floats) -> None:
        """From the measured positions, leave the model where they would come to rest."""
        state = self._state
        positions: Floats | None = self.measured
        for _ in range(_MAX_MOVES):
            if positions is None:
                break
            state.set_positions(positions)
            squared = state.squared_readings(state.voltages(load_kw, p_kw, q_kvar).nodes) + state.v2_correction
            positions = self._relays.next_move(_root(squared[state.monitored :]), positions)

    @staticmethod
    def _curtails(problem: StepProblem, outcome: Outcome) -> bool:
        return bool((problem.p_max_kw - outcome.dispatch.p_kw).sum() > 2 * _TAP_MOVE_PRICE * problem.s_max_kva.sum())


def _root(squares: Floats) -> Floats:
    return np.sqrt(np.maximum(squares, 0.0))


def _score(outcome: Outcome) -> float:
    return outcome.score
