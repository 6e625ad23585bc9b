"""The unbalanced grid model: the full AC network, corrected by measurements and linearised wherever it is asked."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

from eem.models.network import Network
from eem.models.power_flow import Jacobian, PowerFlow, incidence
from eem.problem import KW_PER_MW, Complexes, Dispatch, Floats, Ints, Measurement, State, StepProblem
from eem.solvers.sequential import SequentialSolver

# Slopes come from a Jacobian taken no further than this from the operating point. Values are always exact.
_JACOBIAN_RANGE_PU = 0.02
_FULL_CURVATURE_UP_TO = 32  # variables; beyond that, a diagonal and this many directions
_SAME_POWER_KW = 1e-2
_COLUMNS_AT_ONCE = 64


@dataclass(frozen=True)
class _OperatingPoint:
    model: "UnbalancedModel"
    jacobian: Jacobian
    voltage: Complexes
    leg_voltage: Complexes
    rated_mva: Complexes
    meter_voltage: Complexes
    v2: Floats

    @cached_property
    def _loss_current(self) -> Complexes:
        return self.model.flow.conductance @ self.voltage

    @property
    def losses_kw(self) -> float:
        return KW_PER_MW * np.vdot(self.voltage, self._loss_current).real

    @property
    def substation_kw(self) -> float:
        return KW_PER_MW * self.model.flow.consumed_mva(self.rated_mva, self.leg_voltage).real.sum() + self.losses_kw

    @property
    def line_current(self) -> Complexes:
        return self.model.lines @ self.voltage

    def line_current_slopes(self) -> Complexes:
        rows = self.model.lines.toarray().conj()
        return self._slopes(rows, self.leg_voltage) + 1j * self._slopes(1j * rows, self.leg_voltage)

    def v2_slopes(self, rows: Ints) -> Floats:
        known = self.jacobian.slope_rows
        missing = [row for row in rows.tolist() if row not in known]
        if missing:
            meters = self.model.meters[missing]
            gradients = meters.toarray() * (2 * (meters @ self.jacobian.voltage))[:, None]
            # One by one, so that a row's rounding does not depend on which others were asked for with it.
            for row, gradient in zip(missing, gradients, strict=True):
                known[row] = self._slopes(gradient[None], self.jacobian.leg_voltage)[0]
        return np.array([known[row] for row in rows.tolist()]).reshape(len(rows), 2 * self.model.inverter_count)

    def v2_change(self, change_mw: Floats) -> Floats:
        jacobian, meters = self.jacobian, self.model.meters
        change = self.model.voltage_change(jacobian, change_mw[None])[0]
        return 2 * ((meters @ jacobian.voltage).conj() * (meters @ change)).real

    def priced_slope(self, demand_price: float, v2_price: Floats) -> Floats:
        flow, u = self.model.flow, self.leg_voltage
        loads = flow.legs_to_nodes @ (flow.consumed_slope(self.rated_mva, u).real * u / np.abs(u))
        gradient = demand_price * (2 * self._loss_current + loads)
        gradient += self.model.meters_to_nodes @ (2 * v2_price * self.meter_voltage)
        return self._slopes(gradient[None], u)[0]

    def loss_curvature(self) -> tuple[Floats, Floats]:
        return self.model.curvature

    def _slopes(self, gradients: Complexes, leg_voltage: Complexes) -> Floats:
        """By the adjoint: the slopes over x of functions that change by Re(conj(gradient) . dV), one in each row."""
        model = self.model
        adjoint = (model.inverter_legs @ self.jacobian.solve(gradients, "T").T).T
        per_inverter = np.add.reduceat(
            adjoint * (model.flow.inverter_share / leg_voltage[model.flow.load_legs :]), model.first_legs, axis=1
        )
        return np.concatenate([per_inverter.real, -per_inverter.imag], axis=1)


class UnbalancedModel:
    """``correction_gain`` is how much of the last step's model error is taken into the voltage correction."""

    def __init__(self, network: Network, rating_kva: Floats, correction_gain: float = 1.0) -> None:
        size = len(network.source_current)
        self.flow = PowerFlow(network)
        self.meters = incidence(network.meter_nodes, network.meter_scale, size).astype(np.complex128)
        self.meters_to_nodes = self.meters.T.tocsr()
        self.inverter_legs = self.flow.legs[self.flow.load_legs :]
        self._inverters_to_nodes = self.inverter_legs.T.tocsr()
        self.inverter_count = len(rating_kva)
        self.first_legs = np.searchsorted(network.inverter_of_leg, np.arange(self.inverter_count))
        conductors = network.line_places[:, 0].max(initial=-1) + 1
        self.lines = sparse.csr_array((network.line_values, tuple(network.line_places.T)), shape=(conductors, size))
        self.price_share = np.ones(len(network.meter_nodes))
        self._correction_gain = correction_gain
        self._v2_correction = np.zeros(len(network.meter_nodes))
        self._voltage = network.no_load_voltage
        self._rated_mva = np.full(self.flow.legs.shape[0], np.inf, dtype=np.complex128)
        self.curvature, self.reach = self._survey(rating_kva / KW_PER_MW)
        self._solver = SequentialSolver(self.linearise, self.reach)

    def voltage_change(self, jacobian: Jacobian, changes_mw: Floats) -> Complexes:
        """To first order, for a change of x in each row."""
        flow, count = self.flow, self.inverter_count
        power = (changes_mw[:, :count] + 1j * changes_mw[:, count:])[:, flow.network.inverter_of_leg]
        currents = (power * flow.inverter_share / jacobian.leg_voltage[flow.load_legs :]).conj()
        return jacobian.solve((self._inverters_to_nodes @ currents.T).T)

    def _survey(self, rating_mva: Floats) -> tuple[tuple[Floats, Floats], Floats]:
        """The loss curvature and each voltage's reach. Both only guide the solver, so once, at no load, is enough."""
        flow, voltage = self.flow, self._voltage
        idle = np.zeros_like(self._rated_mva)
        jacobian = flow.factorise(voltage, idle)
        point = self._point(jacobian, voltage, idle)
        rating = np.tile(rating_mva, 2)
        hessian, reach = np.empty((len(rating), len(rating))), np.zeros(len(self.price_share))
        for first in range(0, len(rating), _COLUMNS_AT_ONCE):
            part = slice(first, first + _COLUMNS_AT_ONCE)
            change = self.voltage_change(jacobian, np.eye(len(rating))[part]).T
            hessian[part] = point._slopes(2 * (flow.conductance @ change).T, jacobian.leg_voltage)
            reach += np.abs(2 * (point.meter_voltage.conj()[:, None] * (self.meters @ change)).real) @ rating[part]
        flow.jacobian = None
        return _diagonal_and_directions((hessian + hessian.T) / 2), reach

    def _point(self, jacobian: Jacobian, voltage: Complexes, rated_mva: Complexes) -> _OperatingPoint:
        metered = self.meters @ voltage
        v2 = metered.real**2 + metered.imag**2 + self._v2_correction
        return _OperatingPoint(self, jacobian, voltage, self.flow.legs @ voltage, rated_mva, metered, v2)

    def _solve_flow(self, rated_mva: Complexes) -> Complexes:
        start, self._voltage = self._voltage, self.flow.network.no_load_voltage  # where to restart if it diverges
        self._rated_mva = np.full_like(rated_mva, np.inf)
        self._voltage, self._rated_mva = self.flow.solve(rated_mva, start), rated_mva
        return self._voltage

    def linearise(self, load_kw: Floats, p_kw: Floats, q_kvar: Floats) -> _OperatingPoint:
        flow = self.flow
        rated_mva = flow.rated_mva(load_kw, p_kw, q_kvar)
        voltage = self._solve_flow(rated_mva)
        jacobian = flow.jacobian
        if jacobian is None or np.abs(flow.legs @ voltage - jacobian.leg_voltage).max() > _JACOBIAN_RANGE_PU:
            jacobian = flow.factorise(voltage, rated_mva)
        return self._point(jacobian, voltage, rated_mva)

    def solve(self, problem: StepProblem) -> Dispatch:
        return self._solver.solve(problem)

    def observe(self, measurement: Measurement) -> None:
        """Follow the taps and capacitors, then correct by what the model gets wrong at the measured powers."""
        flow = self.flow
        switched = (measurement.taps != flow.taps).any() or (measurement.capacitors != flow.capacitors).any()
        if switched:
            flow.set_controls(measurement.taps, measurement.capacitors)
        rated_mva = flow.rated_mva(measurement.load_kw, measurement.p_kw, measurement.q_kvar)
        if not np.isfinite(rated_mva.sum() + measurement.v_pu.sum()):
            return
        if switched or np.abs(rated_mva - self._rated_mva).max() * KW_PER_MW > _SAME_POWER_KW:
            self._solve_flow(rated_mva)
        error = measurement.v_pu**2 - np.abs(self.meters @ self._voltage) ** 2
        self._v2_correction = self._v2_correction + self._correction_gain * (error - self._v2_correction)

    def snapshot(self) -> State:
        flow = self.flow
        state = {
            "taps": flow.taps,
            "capacitors": flow.capacitors,
            "voltage": self._voltage,
            "rated_mva": self._rated_mva,
            "v2_correction": self._v2_correction,
        }
        if flow.jacobian:
            state |= {"jacobian_voltage": flow.jacobian.voltage, "jacobian_mva": flow.jacobian.rated_mva}
        return state | self._solver.snapshot()

    def restore(self, state: State) -> None:
        self.flow.set_controls(state["taps"], state["capacitors"])
        self._voltage, self._rated_mva = state["voltage"], state["rated_mva"]
        self._v2_correction = state["v2_correction"]
        if "jacobian_voltage" in state:
            self.flow.factorise(state["jacobian_voltage"], state["jacobian_mva"])
        self._solver.restore(state)


def _diagonal_and_directions(hessian: Floats) -> tuple[Floats, Floats]:
    """(d, U) with diag(d) + U'U near the Hessian. The trunk gives a few directions, and each spur a diagonal term."""
    if len(hessian) <= _FULL_CURVATURE_UP_TO:
        values, vectors = np.linalg.eigh(hessian)
    else:
        start = np.random.default_rng(0).normal(size=len(hessian))
        values, vectors = eigsh(hessian, k=_FULL_CURVATURE_UP_TO // 2, which="LA", v0=start)
    directions = (vectors * np.sqrt(np.maximum(values, 0))).T
    return np.maximum(np.diag(hessian) - (directions**2).sum(axis=0), 0), directions
