"""Commanded taps and capacitors: whole steps, each taken only once it has been worth its price."""

from collections.abc import Callable

import numpy as np

from eem.models.unbalanced.model import UnbalancedModel
from eem.policies.base import Setup
from eem.problem import Dispatch, StepProblem
from eem.solvers.working_set import excess_over_limits
from eem.state import Stateful
from eem.types import KW_PER_MW, Floats, SolverError, Status

_MOVE_S = 1.0  # by default a move costs this many seconds of the fleet's rated output: about 0.70 for 8 MVA at 0.30
_PAYBACK_S = 1800.0  # a gain is remembered, and counted on, for about as long as the weather lasts
_VIOLATION_PRICE = 100.0  # of the fleet's whole output, for a unit of squared voltage: 0.005 pu outweighs it all
_TRIALS = 24  # in one step: enough to cross most of a regulator's range when limits are broken
_REFUSALS = 3  # moves that did not pay, after which the step gives up


class Switching(Stateful):
    """The multipliers tell what a step of each control would have saved, and that is added up over time. When the sum
    reaches the price of a move, the step is solved again with that move, which is kept if it really pays. That is the
    rent-or-buy rule, whose cost is at most about twice that of knowing the future.
    """

    STATE = ("positions", "_forgone")

    def __init__(self, setup: Setup, model: UnbalancedModel, move_price: float | None) -> None:
        controls, self._model, self._move_price, self._step_s = setup.controls, model, move_price, setup.step_s
        capacitors = np.ones(len(controls.capacitor_names))
        self._step = np.concatenate([controls.tap_step, capacitors])
        self._lowest, self._highest = (
            np.append(controls.tap_min, 0 * capacitors),
            np.append(controls.tap_max, capacitors),
        )
        self._v2_change = model.responses.to_positions[0][:, : model.state.monitored] * self._step[:, None]
        self._whole_taps, self._taps = controls.whole_taps, len(controls.tap_step)
        self.positions = np.full(len(self._step), np.nan)  # as commanded
        self._forgone = np.zeros(len(self._step))  # by not moving up, or if negative, down

    def open(self) -> None:
        """After the model has followed a measurement: it plans for the positions that are on their way."""
        state, self._at_opening = self._model.state, (self.positions, self._forgone)
        state.set_positions(np.where(np.isnan(self.positions), state.flow.positions, self.positions))

    def withdraw(self) -> None:
        """A move that was not sent is still worth making."""
        self.positions, self._forgone = self._at_opening

    def commanded(self) -> tuple[Floats | None, Floats | None]:
        return (
            (None, None)
            if np.isnan(self.positions).any()
            else (self.positions[: self._taps], self.positions[self._taps :])
        )

    def improve(
        self,
        problem: StepProblem,
        result: Dispatch,
        average: Callable[[], StepProblem],
        solve: Callable[[StepProblem], Dispatch],
    ) -> Dispatch:
        """``average`` gives the step within the average limits. A position lasts, so must leave those in reach."""
        state, hours = self._model.state, self._step_s / 3600
        # Prices and gains are in units of the objective, times steps.
        price = problem.fleet_value * _MOVE_S / self._step_s
        if self._move_price is not None:
            price = self._move_price / (KW_PER_MW * hours)
        payback_steps = max(_PAYBACK_S / self._step_s, 1.0)
        positions, refused = state.flow.positions, np.zeros(len(self._step), dtype=np.bool_)
        self._forgone = self._forgone * (1 - 1 / payback_steps)
        for _ in range(_TRIALS):
            # To first order a move may seem to save more than there is to save.
            gain = -self._v2_change @ (result.v2_multiplier + problem.v2_price)
            forgone = self._forgone + gain
            target = positions + np.sign(forgone) * self._step
            possible = (
                (target > self._lowest - 1e-6) & (target < self._highest + 1e-6) & (gain * forgone > 0) & ~refused
            )
            if not (possible & (np.abs(forgone) > price)).any() or refused.sum() >= _REFUSALS:
                break
            chosen = np.abs(forgone * possible).argmax()
            target[: self._taps] = self._whole_taps(target[: self._taps])
            moved = np.where(np.arange(len(positions)) == chosen, target, positions)
            state.set_positions(moved)
            try:
                trial = solve(problem)
                saved = _score(problem, result) - _score(problem, trial)
                if (
                    saved > 0
                    and result.status is not Status.INFEASIBLE
                    and solve(average()).status is Status.INFEASIBLE
                ):
                    saved = 0.0
            except SolverError:
                saved = -np.inf
            if saved * (np.abs(self._forgone[chosen] / gain[chosen]) + 1) > price:
                positions, result, self._forgone = moved, trial, self._forgone / 2
            else:
                refused[chosen] = True
            self._forgone[chosen] *= 0.0 if not refused[chosen] else max(saved, 0) / abs(gain[chosen])
        gain = -self._v2_change @ (result.v2_multiplier + problem.v2_price)
        self._forgone = np.clip(self._forgone + gain * (result.status is not Status.INFEASIBLE), -2 * price, 2 * price)
        state.set_positions(positions)
        self.positions = positions
        return result


def _score(problem: StepProblem, result: Dispatch) -> float:
    excess = np.maximum(excess_over_limits(problem, result.v2), 0) * (result.status is Status.INFEASIBLE)
    return problem.objective(result) + _VIOLATION_PRICE * problem.fleet_value * (excess.max() + excess.mean())
