"""The controller's copy of the network: its last solution, and the linearisation at any other."""

from functools import cached_property

import numpy as np

from eem.models.unbalanced.loading import Loading
from eem.models.unbalanced.network import Network
from eem.models.unbalanced.power_flow import TOLERANCE_PU, PowerFlow, Voltages
from eem.models.unbalanced.preconditioning import preconditioning
from eem.models.unbalanced.remembered import RecentSolutions, SlopeLibrary
from eem.models.unbalanced.sensitivity import Sensitivity, Slopes, Solution
from eem.state import State, Stateful
from eem.types import KW_PER_MW, Complexes, Floats, Ints, largest

_SAME_POWER_KW = 1e-2  # moves no voltage by the power flow's tolerance
_LEAST_SOURCE = 1e-3  # the voltages must survive an outage, to be scaled back up
_NEARBY_TOLERANCE_PU = 5e-5  # a case that may never come is judged no closer than 1e-4


class OperatingPoint:
    """Its voltages are the monitored ones and, for the model's own solver, the relays' readings after them."""

    def __init__(
        self, state: "NetworkState", solution: Solution, *, with_relays: bool, near: Sensitivity | None = None
    ) -> None:
        self._flow, self.solution, self.has_relays = state.flow, solution, with_relays
        # Not the state itself, which holds its last point.
        self._library, self._loading, self._curvature = state.library, state.loading, state.preconditioning.curvature
        self._near = near
        voltage, loading, relays = solution.voltages.nodes, state.loading, solution.setting.relays
        self._metered = self._flow.metered(voltage)
        v2 = np.abs(self._metered) ** 2
        v2 = np.concatenate([v2, relays.squared(voltage)]) if with_relays and relays else v2
        self.v2 = v2 + state.v2_correction[: len(v2)]
        self.line_current = loading.phasors(voltage)[loading.rows] if len(loading.rows) else voltage[:0]

    @cached_property
    def slopes(self) -> Slopes:
        return (self._near or self._library.near(self.solution)).at(self.solution, self._metered)

    @cached_property
    def _loss_current(self) -> Complexes:
        return self.solution.setting.conductance @ self.solution.voltages.nodes

    @property
    def losses_kw(self) -> float:
        return KW_PER_MW * np.vdot(self.solution.voltages.nodes, self._loss_current).real

    @cached_property
    def substation_kw(self) -> float:
        return KW_PER_MW * self._flow.consumed_mw(self.solution.rated_mva, self.solution.voltages.legs) + self.losses_kw

    @cached_property
    def _demand_slope(self) -> Floats:
        """Of the loads and the losses."""
        u = self.solution.voltages.legs
        return self.slopes.of_sum(2 * self._loss_current, self._flow.consumed_gradient(self.solution.rated_mva, u))

    def line_current_slopes(self) -> Complexes:
        return self.slopes.of_phasors(self._loading.matrix(self.solution.voltages.nodes, self.slopes.setting))

    def v2_slopes(self, rows: Ints) -> Floats:
        return self.slopes.of_outputs(rows)

    def v2_change(self, change_mw: Floats) -> Floats:
        return self.slopes.output_change(change_mw)[: len(self.v2)]

    def priced_slope(self, demand_price: float, v2_price: Floats) -> Floats:
        slope = demand_price * self._demand_slope if demand_price else np.zeros(2 * self._flow.inverter_count)
        return slope + self.slopes.priced(v2_price) if np.count_nonzero(v2_price) else slope

    def loss_curvature(self) -> tuple[Floats, Floats]:
        return self._curvature

    def after(self, change_mw: Floats) -> tuple[Floats, Floats]:
        """``v2`` and the sizes of all limited phasors, with the node voltages changed to first order."""
        voltage, change = self.solution.voltages.nodes, self.slopes.voltage_change(change_mw)
        v2 = self.v2 + self.v2_change(change_mw)
        v2[: len(self._metered)] += np.abs(self._flow.metered(change)) ** 2
        return v2, np.abs(self._loading.moved(voltage, change, self.slopes.setting))


class NetworkState(Stateful):
    """Values are always exact. Slopes come from a factorisation whose signature is within ``slope_range_pu``."""

    STATE = ("_solution", "_rated_mva", "_recent", "library", "v2_correction", "terminal_correction", "loading")

    def __init__(self, network: Network, rating_kva: Floats, slope_range_pu: float) -> None:
        self.flow = flow = PowerFlow(network)
        self.monitored = len(network.meter_nodes)
        self.library, self._recent = SlopeLibrary(flow, slope_range_pu), RecentSolutions(flow)
        self.preconditioning = preconditioning(flow, self.library.latest.jacobian, rating_kva)
        self.loading = Loading(flow)
        # What is added to the model's squared voltages and relay readings, and to its terminal voltages.
        self.v2_correction = np.zeros(self.monitored + len(network.relay_position))
        self.terminal_correction = np.zeros(len(rating_kva))
        self._driven = self._shaped = 1.0  # the source's voltage, by a guest and by its own shape
        self._solution = flow.start
        self._point: OperatingPoint | None = None  # the last one, for as long as it is true
        self._rated_mva = self._unsolved = np.full(flow.legs.shape[0], np.inf, dtype=np.complex128)

    def set_positions(self, positions: Floats) -> None:
        if np.count_nonzero(np.abs(positions - self.flow.positions) > 1e-9):
            self.flow.set_positions(positions)
            self._rated_mva = self._unsolved

    def set_elements(self, values: Floats) -> None:
        network = self.flow.network
        if not len(values) or not np.isfinite(values.sum()):
            return
        (legs, columns), self.flow.fixed_mva = network.element_places.T, network.load_fixed_mva.copy()
        np.add.at(self.flow.fixed_mva, legs, network.element_mva * (values[columns] - network.element_start))
        if len(network.source_columns):
            self._shaped = float(values[network.source_columns].mean())
            self.scale_source(self._driven)

    def scale_source(self, factor: float) -> None:
        self._driven, factor = factor, max(factor * self._shaped, _LEAST_SOURCE)
        if factor != self.flow.source_factor:
            self.flow.source_factor, self._rated_mva = factor, self._unsolved

    def begin_step(self) -> None:
        """No point lives on from the last step, as none would after a resume."""
        self._point = None

    def correct(self, v2_correction: Floats, terminal_correction: Floats) -> None:
        self.v2_correction, self.terminal_correction, self._point = v2_correction, terminal_correction, None

    def voltages(self, load_kw: Floats, p_kw: Floats, q_kvar: Floats) -> Voltages:
        self._solve(self.flow.rated_mva(load_kw, p_kw, q_kvar), _SAME_POWER_KW)
        return self._solution

    def squared_readings(self, voltage: Complexes) -> Floats:
        """Of the monitored voltages and of the relays, uncorrected."""
        v2, relays = np.abs(self.flow.metered(voltage)) ** 2, self.flow.relays
        return np.concatenate([v2, relays.squared(voltage)]) if relays else v2

    def at(self, load_kw: Floats, p_kw: Floats, q_kvar: Floats, *, with_relays: bool = True) -> OperatingPoint:
        self._solve(self.flow.rated_mva(load_kw, p_kw, q_kvar), 0.0)
        with_relays &= self.flow.relays is not None
        point, rows = self._point, self.loading.rows
        if point is None or point.has_relays != with_relays or len(rows) or len(point.line_current):
            solution = Solution(self.flow.setting, self._solution, self._rated_mva)
            point = self._point = OperatingPoint(self, solution, with_relays=with_relays)
        return point

    def nearby(self, load_kw: Floats, p_kw: Floats, q_kvar: Floats) -> OperatingPoint:
        """A case that may never come, so the model stays where it is, and takes no factorisation for it."""
        rated_mva = self.flow.rated_mva(load_kw, p_kw, q_kvar)
        voltages = self._recent.solve(rated_mva, self.library.latest.jacobian, _NEARBY_TOLERANCE_PU)
        return OperatingPoint(
            self, Solution(self.flow.setting, voltages, rated_mva), with_relays=True, near=self.library.latest
        )

    def _solve(self, rated_mva: Complexes, same_kw: float) -> None:
        if not largest(np.abs(rated_mva - self._rated_mva)) * KW_PER_MW <= same_kw:
            self._solution = self._recent.solve(rated_mva, self.library.latest.jacobian, TOLERANCE_PU)
            self._rated_mva, self._point = rated_mva, None

    def snapshot(self) -> State:
        flow = self.flow
        state = super().snapshot() | {"positions": flow.positions, "fixed_mva": flow.fixed_mva}
        return state | {"source": np.array([flow.source_factor, self._driven, self._shaped])}

    def restore(self, state: State) -> None:
        flow = self.flow
        flow.fixed_mva, (flow.source_factor, self._driven, self._shaped) = state["fixed_mva"], state["source"].tolist()
        flow.set_positions(state["positions"])
        self._point = None
        super().restore(state)
