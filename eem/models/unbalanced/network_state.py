"""The controller's copy of the network: its last solution, and the linearisation at any other."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eem.models.unbalanced.loading import Loading
from eem.models.unbalanced.network import Network
from eem.models.unbalanced.power_flow import Jacobian, PowerFlow
from eem.models.unbalanced.sensitivity import Sensitivity, preconditioning
from eem.state import State, Stateful
from eem.types import KW_PER_MW, Complexes, Floats, Ints

_SAME_POWER_KW = 1e-2  # moves no voltage by the power flow's tolerance
_LEAST_SOURCE = 1e-3  # the voltages must survive an outage, to be scaled back up
_JACOBIAN_POINT = ("voltage", "rated_mva", "positions")


@dataclass(frozen=True)
class OperatingPoint:
    """Its voltages are the monitored ones and, for the model's own solver, the relays' readings after them."""

    flow: PowerFlow
    loading: Loading
    jacobian: Jacobian
    sensitivity: Sensitivity
    curvature: tuple[Floats, Floats]
    voltage: Complexes
    leg_voltage: Complexes
    rated_mva: Complexes
    metered: Complexes
    loss_current: Complexes
    v2: Floats

    @cached_property
    def losses_kw(self) -> float:
        return KW_PER_MW * np.vdot(self.voltage, self.loss_current).real

    @cached_property
    def substation_kw(self) -> float:
        return KW_PER_MW * self.flow.consumed_mva(self.rated_mva, self.leg_voltage).real.sum() + self.losses_kw

    @property
    def line_current(self) -> Complexes:
        return self.loading.phasors(self.voltage)[self.loading.rows] if len(self.loading.rows) else self.voltage[:0]

    def line_current_slopes(self) -> Complexes:
        rows = self.loading.matrix(self.voltage).toarray().conj()
        real, imaginary = (self.flow.slopes(self.jacobian, part * rows, self.leg_voltage) for part in (1, 1j))
        return real + 1j * imaginary

    def v2_slopes(self, rows: Ints) -> Floats:
        return self.sensitivity.v2_slopes(rows)

    def v2_change(self, change_mw: Floats) -> Floats:
        return self.sensitivity.v2_change(change_mw)[: len(self.v2)]

    def priced_slope(self, demand_price: float, v2_price: Floats) -> Floats:
        flow, u = self.flow, self.leg_voltage
        loads = flow.legs_to_nodes @ (flow.consumed_slope(self.rated_mva, u).real * u / np.abs(u))
        gradient = demand_price * (2 * self.loss_current + loads)
        if v2_price.any():
            gradient += flow.meters_to_nodes @ (2 * v2_price[: len(self.metered)] * self.metered)
        if flow.relays and v2_price[len(self.metered) :].any():
            gradient += (v2_price[len(self.metered) :] @ flow.relays.gradients(self.voltage)).conj()
        return flow.slopes(self.jacobian, gradient[None], u)[0]

    def loss_curvature(self) -> tuple[Floats, Floats]:
        return self.curvature


class NetworkState(Stateful):
    """Values are always exact. Slopes are taken again once the voltages are ``slope_range_pu`` from where they were."""

    STATE = ("_voltage", "_rated_mva", "v2_correction", "terminal_correction", "loading")

    def __init__(self, network: Network, rating_kva: Floats, slope_range_pu: float) -> None:
        self.flow = flow = PowerFlow(network)
        self.monitored = len(network.meter_nodes)
        self.preconditioning = preconditioning(flow, rating_kva)
        self.loading = Loading(flow)
        # What is added to the model's squared voltages and relay readings, and to its terminal voltages.
        self.v2_correction = np.zeros(self.monitored + len(network.relay_position))
        self.terminal_correction = np.zeros(len(rating_kva))
        self._slope_range_pu = slope_range_pu
        self._driven = self._shaped = 1.0  # the source's voltage, by a guest and by its own shape
        self._voltage = network.start_voltage
        self._rated_mva = np.full(flow.legs.shape[0], np.inf, dtype=np.complex128)
        self._sensitivity: Sensitivity | None = None
        self._point: OperatingPoint | None = None  # the last one, for as long as it is true

    def set_positions(self, positions: Floats) -> None:
        if np.abs(positions - self.flow.positions).max(initial=0.0) > 1e-9:
            self.flow.set_positions(positions)
            self._rated_mva = np.full_like(self._rated_mva, np.inf)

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
            self._voltage, self.flow.source_factor = self._voltage * (factor / self.flow.source_factor), factor
            self._rated_mva = np.full_like(self._rated_mva, np.inf)

    def correct(self, v2_correction: Floats, terminal_correction: Floats) -> None:
        self.v2_correction, self.terminal_correction, self._point = v2_correction, terminal_correction, None

    def voltage(self, load_kw: Floats, p_kw: Floats, q_kvar: Floats) -> Complexes:
        rated_mva = self.flow.rated_mva(load_kw, p_kw, q_kvar)
        if np.abs(rated_mva - self._rated_mva).max() * KW_PER_MW > _SAME_POWER_KW:
            self._solve(rated_mva)
        return self._voltage

    def voltage_nearby(self, load_kw: Floats, p_kw: Floats, q_kvar: Floats) -> Complexes:
        """Of a case that may never come, so the model stays where it is."""
        jacobian = self.flow.jacobian
        try:
            return self.flow.solve(self.flow.rated_mva(load_kw, p_kw, q_kvar), self._voltage)
        finally:
            self.flow.jacobian = jacobian or self.flow.jacobian

    def squared_readings(self, voltage: Complexes) -> Floats:
        """Of the monitored voltages and of the relays, uncorrected."""
        return self._with_relays(np.abs(self.flow.meters @ voltage) ** 2, voltage)

    def at(self, load_kw: Floats, p_kw: Floats, q_kvar: Floats) -> OperatingPoint:
        rated_mva = self.flow.rated_mva(load_kw, p_kw, q_kvar)
        if (rated_mva != self._rated_mva).any():
            self._solve(rated_mva)
        self._point = self._point or self._linearised()
        return self._point

    def _linearised(self) -> OperatingPoint:
        flow, rated_mva = self.flow, self._rated_mva
        voltage, sensitivity = self._voltage, self._sensitivity
        u, metered = flow.legs @ voltage, flow.meters @ voltage
        if sensitivity is None or np.abs(u - sensitivity.jacobian.leg_voltage).max() > self._slope_range_pu:
            sensitivity = self._sensitivity = Sensitivity(flow, flow.factorise(voltage, rated_mva))
        return OperatingPoint(
            flow=flow,
            loading=self.loading,
            jacobian=flow.jacobian or flow.factorise(voltage, rated_mva),
            sensitivity=sensitivity,
            curvature=self.preconditioning.curvature,
            voltage=voltage,
            leg_voltage=u,
            rated_mva=rated_mva,
            metered=metered,
            loss_current=flow.conductance @ voltage,
            v2=self._with_relays(metered.real**2 + metered.imag**2, voltage) + self.v2_correction,
        )

    def _with_relays(self, v2: Floats, voltage: Complexes) -> Floats:
        return np.concatenate([v2, self.flow.relays.squared(voltage)]) if self.flow.relays else v2

    def _solve(self, rated_mva: Complexes) -> None:
        start, self._voltage = self._voltage, self.flow.network.start_voltage  # where to restart if it diverges
        self._rated_mva, self._point = np.full_like(rated_mva, np.inf), None
        self._voltage, self._rated_mva = self.flow.solve(rated_mva, start), rated_mva

    def snapshot(self) -> State:
        """A factorisation is kept as the point at which it was taken."""
        flow = self.flow
        state = super().snapshot() | {"positions": flow.positions, "fixed_mva": flow.fixed_mva}
        state["source"] = np.array([flow.source_factor, self._driven, self._shaped])
        for use, jacobian in (("slopes", self._sensitivity and self._sensitivity.jacobian), ("newton", flow.jacobian)):
            state |= {f"{use}_{name}": getattr(jacobian, name) for name in _JACOBIAN_POINT if jacobian}
        return state

    def restore(self, state: State) -> None:
        flow = self.flow
        self._sensitivity = self._point = None
        flow.fixed_mva, (flow.source_factor, self._driven, self._shaped) = state["fixed_mva"], state["source"].tolist()
        if "slopes_voltage" in state:
            flow.set_positions(state["slopes_positions"])
            self._sensitivity = Sensitivity(flow, flow.factorise(state["slopes_voltage"], state["slopes_rated_mva"]))
        flow.set_positions(state["positions"])
        if "newton_voltage" in state:
            flow.factorise(state["newton_voltage"], state["newton_rated_mva"])
        super().restore(state)
