"""The feeder as it is in the long run, with every regulator moving until its relay reads the middle of its band.

At fixed taps, absorbing reactive power always lowers a voltage. In the long run it may not: the regulator taps up, by
more still if line-drop compensation reads the current. A dispatch that sees only fixed taps can so be drawn into a
state of high taps and heavy absorption, and stay there. This model has no such trap, and tells where to lead them.
"""

from dataclasses import dataclass

import numpy as np

from eem.models.unbalanced.coordination import Coordinator
from eem.models.unbalanced.network_state import NetworkState, OperatingPoint
from eem.models.unbalanced.relays import Relays
from eem.models.unbalanced.responses import Responses
from eem.problem import StepProblem
from eem.solvers.sequential import SequentialSolver, Tolerances
from eem.solvers.working_set import WorkingSet
from eem.state import Stateful
from eem.types import Complexes, Floats, Ints, Status

_EVERY_STEPS = 4  # a look costs a solve, and taps drift far more slowly than that
_FAR_STEPS = 2.5  # nearer than a band's width, the regulators are where they should be
_MOVE_PRICE = 2e-4  # of the fleet's whole output in a step, for each tap step
_TRUSTED_STEPS = 4.0  # a longer way is gone only in part, as the geometric mean of it and this
_PRICE_SHARE = 0.7  # of the long-run price; the rest is what the band lets a dispatch get away with
_PRICE_MEMORY = 2.5  # looks; about one cloud
_HIGHEST_PRICE = 0.2  # of the fleet's whole output, for a unit of squared reading


@dataclass(frozen=True)
class FollowedPoint:
    point: OperatingPoint
    rows: Ints  # of the regulators' readings, among the point's outputs
    by_reading: Floats  # of each monitored squared voltage, to a squared reading that the taps then undo

    def _followed(self, outputs: Floats, middle: float) -> Floats:
        return outputs[: len(self.by_reading)] + self.by_reading @ (outputs[self.rows] - middle)

    @property
    def v2(self) -> Floats:
        return self._followed(self.point.v2, 1.0)

    @property
    def substation_kw(self) -> float:
        return self.point.substation_kw

    @property
    def losses_kw(self) -> float:
        return self.point.losses_kw

    @property
    def line_current(self) -> Complexes:
        return self.point.line_current

    def line_current_slopes(self) -> Complexes:
        return self.point.line_current_slopes()

    def v2_slopes(self, rows: Ints) -> Floats:
        return self.point.v2_slopes(rows) + self.by_reading[rows] @ self.point.v2_slopes(self.rows)

    def v2_change(self, change_mw: Floats) -> Floats:
        return self._followed(self.point.v2_change(change_mw), 0.0)

    def priced_slope(self, demand_price: float, v2_price: Floats) -> Floats:
        prices = np.pad(v2_price, (0, len(self.point.v2) - len(v2_price)))
        prices[self.rows] = v2_price @ self.by_reading
        return self.point.priced_slope(demand_price, prices)

    def loss_curvature(self) -> tuple[Floats, Floats]:
        return self.point.loss_curvature()


class Steering(Stateful):
    STATE = ("_solver", "_due", "_aim", "_under_way")

    def __init__(
        self,
        state: NetworkState,
        relays: Relays,
        responses: Responses,
        coordinator: Coordinator,
        tolerances: Tolerances,
        delay_steps: int,
    ) -> None:
        self._state, self._relays, self._coordinator, self._due = state, relays, coordinator, 0
        # A target stands until its command has arrived, or the next would lead the regulators straight back.
        self._delay_steps, self._under_way, self._aim = delay_steps, 0, state.flow.positions
        self._regulators = np.flatnonzero(relays.is_regulator)
        self._rows = state.monitored + self._regulators
        slopes = responses.to_positions[0][relays.position[self._regulators]].T
        self._taps_by_reading = -np.linalg.pinv(slopes[self._rows], rtol=1e-3)  # parallel regulators make it singular
        self._by_reading = slopes[: state.monitored] @ self._taps_by_reading
        guide, monitored = state.preconditioning, state.monitored
        working = WorkingSet(
            guide.sensitivity[:monitored], guide.signature[:monitored], monitored, state.flow.inverter_count
        )
        self._solver = SequentialSolver(self._linearise, working, tolerances)

    def _linearise(self, load_kw: Floats, p_kw: Floats, q_kvar: Floats) -> FollowedPoint:
        return FollowedPoint(self._state.at(load_kw, p_kw, q_kvar), self._rows, self._by_reading)

    def steer(self, problem: StepProblem) -> None:
        """Once in each step, with the average limits. Tells the coordinator its target and prices."""
        coordinator = self._coordinator
        if self._under_way:
            coordinator.target, self._under_way = self._aim, self._under_way - 1
            return
        coordinator.target, self._due = None, self._due - 1
        if self._due > 0:
            return
        self._due = _EVERY_STEPS
        try:
            coordinator.target = self._target(problem)
        finally:
            self._state.set_positions(coordinator.measured)
        if coordinator.target is not None:
            self._due, self._aim, self._under_way = 1, coordinator.target, self._delay_steps

    def _target(self, problem: StepProblem) -> Floats | None:
        relays, coordinator, regulators = self._relays, self._coordinator, self._regulators
        ideal = self._solver.solve(problem)
        price, most = np.zeros(relays.count), _HIGHEST_PRICE * problem.fleet_value
        if ideal.status is Status.OPTIMAL:
            price[regulators] = np.clip(_PRICE_SHARE * ideal.v2_multiplier @ self._by_reading, -most, most)
        coordinator.reading_price = (
            coordinator.reading_price + (price * relays.trusted - coordinator.reading_price) / _PRICE_MEMORY
        )

        steps, readings2 = (
            np.zeros(relays.count),
            self._state.at(problem.load_kw, ideal.p_kw, ideal.q_kvar).v2[self._rows],
        )
        steps[regulators] = self._taps_by_reading @ (readings2 - 1) / relays.step[regulators]
        if (np.abs(steps * relays.trusted) < _FAR_STEPS).all():
            return None
        held = coordinator.hold(problem)
        steps -= (held.positions - coordinator.measured)[relays.position] / relays.step
        steps *= relays.trusted & relays.is_regulator
        if (np.abs(steps) < _FAR_STEPS).all():
            return None
        # Over many steps the linear model overshoots, and the next look goes on from there.
        steps = np.trunc(np.sign(steps) * np.minimum(np.abs(steps), np.sqrt(_TRUSTED_STEPS * np.abs(steps))))
        target = relays.shifted(held.positions, steps * (np.abs(steps) > 1))
        moves = np.abs((target - held.positions)[relays.position] / relays.step).sum()
        if moves and coordinator.settled_at(problem, target).score < held.score - _MOVE_PRICE * np.sqrt(
            _TRUSTED_STEPS * moves
        ):
            return target
        return None
