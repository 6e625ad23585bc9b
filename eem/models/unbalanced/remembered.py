"""What the model keeps of where it has been. Clouds come and go, and a plan visits the same few cases at every step."""

import numpy as np

from eem.models.unbalanced.power_flow import Jacobian, PowerFlow, Voltages
from eem.models.unbalanced.sensitivity import Sensitivity, Solution
from eem.state import State, Stateful
from eem.types import Complexes, SolverError, largest

_SOLUTIONS = 12  # about two steps' worth
_MOST_POINTS, _LEAST_POINTS = 16, 6
_NODES_IN_ALL = 50_000  # over all points; a factorisation takes about 1 kB for each
_POINT = ("positions", "nodes", "legs", "rated_mva")


class RecentSolutions(Stateful):
    """A power flow starts from the one whose powers were nearest."""

    STATE = ("_rated_mva", "_leg_voltage", "_newest")

    def __init__(self, flow: PowerFlow) -> None:
        self._flow = flow
        self._forget()

    def _forget(self) -> None:
        self._rated_mva = np.tile(self._flow.start_mva, (_SOLUTIONS, 1))
        self._leg_voltage = np.tile(self._flow.start.legs, (_SOLUTIONS, 1))  # at the source's first voltage
        self._newest = 0

    def solve(self, rated_mva: Complexes, near: Jacobian, tolerance_pu: float) -> Voltages:
        apart = (self._rated_mva - rated_mva).view(np.float64)
        distances, source = np.vecdot(apart, apart), self._flow.source_factor
        nearest = distances.argmin()
        if distances[self._newest] == distances[nearest]:  # its taps are likely the nearest, too
            nearest = self._newest
        try:
            found = self._flow.solve(rated_mva, source * self._leg_voltage[nearest], near, tolerance_pu)
        except SolverError:
            self._forget()
            raise
        self._newest = (self._newest + 1) % _SOLUTIONS
        self._rated_mva[self._newest], self._leg_voltage[self._newest] = rated_mva, found.legs / source
        return found


class SlopeLibrary(Stateful):
    """The factorisations that were last of use. A new one is taken only where none is within ``range_pu``."""

    def __init__(self, flow: PowerFlow, range_pu: float) -> None:
        self._flow, self._range_pu, self._kind = flow, range_pu, Sensitivity.kind_for(flow)
        self._most = min(max(_NODES_IN_ALL // len(flow.start.nodes), _LEAST_POINTS), _MOST_POINTS)
        self._points = [self._taken(Solution(flow.setting, flow.start, flow.start_mva))]

    def _taken(self, solution: Solution) -> tuple[Sensitivity, Complexes]:
        return self._kind(self._flow, solution), self._kind.signature(self._flow, solution)

    @property
    def latest(self) -> Sensitivity:
        return self._points[-1][0]

    def near(self, solution: Solution) -> Sensitivity:
        points, signature = self._points, self._kind.signature(self._flow, solution)
        if largest(np.abs(signature - points[-1][1])) > self._range_pu:
            distances = np.abs(np.array([each for _, each in points]) - signature).max(axis=1)
            points.append(
                points.pop(distances.argmin()) if distances.min() <= self._range_pu else self._taken(solution)
            )
            del points[: -self._most]
        return self.latest

    def snapshot(self) -> State:
        """A factorisation is kept as the point at which it was taken."""
        solutions = (each.taken_at for each, _ in self._points)
        rows = [(each.setting.positions, each.voltages.nodes, each.voltages.legs, each.rated_mva) for each in solutions]
        return dict(zip(_POINT, map(np.array, zip(*rows, strict=True)), strict=True))

    def restore(self, state: State) -> None:
        self._points = [
            self._taken(Solution(self._flow.matrices.at(positions), Voltages(nodes, legs), rated_mva))
            for positions, nodes, legs, rated_mva in zip(*(state[name] for name in _POINT), strict=True)
        ]
