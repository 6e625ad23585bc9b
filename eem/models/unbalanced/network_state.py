"""The controller's copy of the network: its last solution, and the linearisation at any other."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eem.models.unbalanced.loading import Loading
from eem.models.unbalanced.network import Network
from eem.models.unbalanced.power_flow import TOLERANCE_PU, PowerFlow, Voltages
from eem.models.unbalanced.remembered import RecentSolutions, SlopeLibrary
from eem.models.unbalanced.sensitivity import Sensitivity, preconditioning
from eem.state import State, Stateful
from eem.types import KW_PER_MW, Complexes, Floats, Ints, largest

_SAME_POWER_KW = 1e-2  # moves no voltage by the power flow's tolerance
_LEAST_SOURCE = 1e-3  # the voltages must survive an outage, to be scaled back up
_NEARBY_TOLERANCE_PU = 5e-5  # a case that may never come is judged no closer than 1e-4


@dataclass(frozen=True)
class OperatingPoint:
    """Its voltages are the monitored ones and, for the model's own solver, the relays' readings after them."""

    flow: PowerFlow
    loading: Loading
    sensitivity: Sensitivity
    curvature: tuple[Floats, Floats]
    voltage: Complexes
    leg_voltage: Complexes
    rated_mva: Complexes
    metered: Complexes
    loss_current: Complexes
    line_current: Complexes
    v2: Floats

    @cached_property
    def losses_kw(self) -> float:
        return KW_PER_MW * np.vdot(self.voltage, self.loss_current).real

    @cached_property
    def substation_kw(self) -> float:
        return KW_PER_MW * self.flow.consumed_mw(self.rated_mva, self.leg_voltage) + self.losses_kw

    def line_current_slopes(self) -> Complexes:
        jacobian = self.sensitivity.jacobian
        rows = self.loading.matrix(self.voltage, jacobian.setting).toarray().conj()
        real, imaginary = (self.flow.slopes(jacobian, part * rows, self.leg_voltage) for part in (1, 1j))
        return real + 1j * imaginary

    def v2_slopes(self, rows: Ints) -> Floats:
        return self.sensitivity.v2_slopes(rows)

    def v2_change(self, change_mw: Floats) -> Floats:
        return self.sensitivity.v2_change(change_mw)[: len(self.v2)]

    def priced_slope(self, demand_price: float, v2_price: Floats) -> Floats:
        flow, u, monitored = self.flow, self.leg_voltage, len(self.metered)
        gradient = 2 * demand_price * self.loss_current
        if np.count_nonzero(v2_price):
            gradient += flow.meters_to_nodes @ (2 * v2_price[:monitored] * self.metered)
        if demand_price:
            gradient += flow.legs_to_nodes @ (
                demand_price * flow.consumed_slope(self.rated_mva, u).real / np.abs(u) * u
            )
        slope = flow.slopes(self.sensitivity.jacobian, gradient[None], u)[0]
        if len(v2_price) > monitored and len(relays := monitored + v2_price[monitored:].nonzero()[0]):
            slope += v2_price[relays] @ self.v2_slopes(relays)
        return slope

    def loss_curvature(self) -> tuple[Floats, Floats]:
        return self.curvature


class NetworkState(Stateful):
    """Values are always exact. Slopes are those of a point whose voltages are within ``slope_range_pu``."""

    STATE = ("_solution", "_rated_mva", "_recent", "_slopes", "v2_correction", "terminal_correction", "loading")

    def __init__(self, network: Network, rating_kva: Floats, slope_range_pu: float) -> None:
        self.flow = flow = PowerFlow(network)
        self.monitored = len(network.meter_nodes)
        self._slopes, self._recent = SlopeLibrary(flow, slope_range_pu), RecentSolutions(flow)
        self.preconditioning = preconditioning(flow, self._slopes.latest, rating_kva)
        self.loading = Loading(flow)
        # What is added to the model's squared voltages and relay readings, and to its terminal voltages.
        self.v2_correction = np.zeros(self.monitored + len(network.relay_position))
        self.terminal_correction = np.zeros(len(rating_kva))
        self._driven = self._shaped = 1.0  # the source's voltage, by a guest and by its own shape
        self._solution = flow.start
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

    def correct(self, v2_correction: Floats, terminal_correction: Floats) -> None:
        self.v2_correction, self.terminal_correction = v2_correction, terminal_correction

    def voltage(self, load_kw: Floats, p_kw: Floats, q_kvar: Floats) -> Complexes:
        self._solve(self.flow.rated_mva(load_kw, p_kw, q_kvar), _SAME_POWER_KW)
        return self._solution.nodes

    def voltage_nearby(self, load_kw: Floats, p_kw: Floats, q_kvar: Floats) -> Voltages:
        """Of a case that may never come, so the model stays where it is."""
        rated_mva = self.flow.rated_mva(load_kw, p_kw, q_kvar)
        return self._recent.solve(rated_mva, self._slopes.latest.jacobian, _NEARBY_TOLERANCE_PU)

    def after_change(self, voltages: Voltages, change_mw: Floats) -> tuple[Floats, Floats]:
        """The corrected squared readings and the limited phasors' sizes, to first order in this change of (p, q)."""
        slopes, voltage = self._slopes.latest, voltages.nodes
        change = self.flow.voltage_change(slopes.jacobian, change_mw[None], voltages.legs)[0]
        squared = self._with_relays(np.abs(self.flow.meters @ (voltage + change)) ** 2, voltage)
        # A regulator's current is a small difference of voltages, so a change must be read at the taps it is of.
        if len(relays := np.arange(self.monitored, len(squared))):
            squared[relays] += slopes.v2_slopes(relays) @ change_mw
        return squared + self.v2_correction, np.abs(self.loading.moved(voltage, change, slopes.jacobian.setting))

    def squared_readings(self, voltage: Complexes) -> Floats:
        """Of the monitored voltages and of the relays, uncorrected."""
        return self._with_relays(np.abs(self.flow.meters @ voltage) ** 2, voltage)

    def at(self, load_kw: Floats, p_kw: Floats, q_kvar: Floats) -> OperatingPoint:
        flow, loading = self.flow, self.loading
        self._solve(flow.rated_mva(load_kw, p_kw, q_kvar), 0.0)
        voltage, metered = self._solution.nodes, flow.meters @ self._solution.nodes
        return OperatingPoint(
            flow=flow,
            loading=loading,
            sensitivity=self._slopes.near(self._solution, self._rated_mva),
            curvature=self.preconditioning.curvature,
            voltage=voltage,
            leg_voltage=self._solution.legs,
            rated_mva=self._rated_mva,
            metered=metered,
            loss_current=flow.setting.conductance @ voltage,
            line_current=loading.phasors(voltage)[loading.rows] if len(loading.rows) else voltage[:0],
            v2=self._with_relays(np.abs(metered) ** 2, voltage) + self.v2_correction,
        )

    def _with_relays(self, v2: Floats, voltage: Complexes) -> Floats:
        return np.concatenate([v2, self.flow.relays.squared(voltage)]) if self.flow.relays else v2

    def _solve(self, rated_mva: Complexes, same_kw: float) -> None:
        if not largest(np.abs(rated_mva - self._rated_mva)) * KW_PER_MW <= same_kw:
            self._solution = self._recent.solve(rated_mva, self._slopes.latest.jacobian, TOLERANCE_PU)
            self._rated_mva = rated_mva

    def snapshot(self) -> State:
        flow = self.flow
        state = super().snapshot() | {"positions": flow.positions, "fixed_mva": flow.fixed_mva}
        return state | {"source": np.array([flow.source_factor, self._driven, self._shaped])}

    def restore(self, state: State) -> None:
        flow = self.flow
        flow.fixed_mva, (flow.source_factor, self._driven, self._shaped) = state["fixed_mva"], state["source"].tolist()
        flow.set_positions(state["positions"])
        super().restore(state)
