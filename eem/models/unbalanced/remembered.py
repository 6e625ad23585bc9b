"""What the model keeps of where it has been. Clouds come and go, and a plan visits the same few cases at every step."""

import numpy as np

from eem.models.unbalanced.power_flow import Jacobian, PowerFlow, Voltages
from eem.models.unbalanced.sensitivity import Sensitivity
from eem.state import State, Stateful
from eem.types import Complexes, SolverError, largest

_SOLUTIONS = 12  # about two steps' worth
_MOST_POINTS, _LEAST_POINTS = 48, 6
_NODES_IN_ALL = 50_000  # over all points; a factorisation takes about 1 kB for each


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
    """Slopes at the points that were last of use. New ones are taken only where none is within ``range_pu``."""

    def __init__(self, flow: PowerFlow, range_pu: float) -> None:
        self._flow, self._range_pu = flow, range_pu
        self._most = min(max(_NODES_IN_ALL // len(flow.start.nodes), _LEAST_POINTS), _MOST_POINTS)
        self._keep([Sensitivity(flow, flow.factorise(flow.start.legs, flow.start_mva), flow.start.nodes)])

    def _keep(self, points: list[Sensitivity]) -> None:
        self._points, self._order = points, list(range(len(points)))  # the last that was used comes last
        self._leg_voltage = np.array([each.jacobian.leg_voltage for each in points])
        self._squares = np.vecdot(self._leg_voltage, self._leg_voltage).real

    @property
    def latest(self) -> Sensitivity:
        return self._points[self._order[-1]]

    def near(self, voltages: Voltages, rated_mva: Complexes) -> Sensitivity:
        u = voltages.legs
        if not self._reaches(self._order[-1], u):
            if self._reaches(nearest := int((self._squares - 2 * self._leg_voltage.dot(u.conj()).real).argmin()), u):
                self._order.remove(nearest)
                self._order.append(nearest)
            else:
                taken = Sensitivity(self._flow, self._flow.factorise(u, rated_mva), voltages.nodes)
                self._keep([*(self._points[each] for each in self._order[1 - self._most :]), taken])
        return self.latest

    def _reaches(self, point: int, leg_voltage: Complexes) -> bool:
        return largest(np.abs(leg_voltage - self._leg_voltage[point])) <= self._range_pu

    def snapshot(self) -> State:
        """A factorisation is kept as the point at which it was taken."""
        jacobians = [each.jacobian for each in self._points]
        return {
            "order": np.array(self._order),
            "voltage": np.array([each.voltage for each in self._points]),
            "leg_voltage": np.array([each.leg_voltage for each in jacobians]),
            "rated_mva": np.array([each.rated_mva for each in jacobians]),
            "positions": np.array([each.setting.positions for each in jacobians]),
        }

    def restore(self, state: State) -> None:
        flow, columns = self._flow, (state[name] for name in ("voltage", "leg_voltage", "rated_mva", "positions"))
        self._keep(
            [
                Sensitivity(flow, flow.factorise(u, rated_mva, flow.matrices.at(positions)), voltage)
                for voltage, u, rated_mva, positions in zip(*columns, strict=True)
            ]
        )
        self._order = state["order"].tolist()
