"""Newton's method on the current balance of an unbalanced network, reusing one factorisation while it stays close.

With legs A, consumed power s and leg voltages u = A V, the balance is  Y V - I_source + A' conj(s / u) = 0.
It is not analytic in V, so the Jacobian is real and acts on complex vectors viewed as (re, im) pairs.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from eem.models.unbalanced.network import LoadResponse, Network
from eem.models.unbalanced.relays import RelayMeters
from eem.types import KW_PER_MW, Complexes, Floats, Ints, SolverError

_TOLERANCE_PU = 5e-6  # on the error left, as the rate of convergence tells it: a tenth of the solver's
_LOOSE_TOLERANCE_PU = 1e-3  # for load models that jump at the edge of their band
_ZERO_TAP = 1e-4
_MAX_ITERATIONS = 25  # a solvable flow takes under ten, even with an old Jacobian
_MAX_CORRECTION_PU = 0.2  # a longer Newton step may land on the low-voltage solution


def _not_zero(taps: Floats) -> Floats:
    """A booster's series winding has its neutral at tap 0, which OpenDSS takes as this."""
    return np.where(np.abs(taps) < _ZERO_TAP, _ZERO_TAP, taps)


def _incidence(nodes: Ints, scale: Floats, node_count: int) -> sparse.csr_array:
    rows = np.arange(len(nodes)).repeat(2)
    values = (scale[:, None] * [1 + 0j, -1 + 0j]).ravel()
    keep = nodes.ravel() >= 0
    return sparse.csr_array((values[keep], (rows[keep], nodes.ravel()[keep])), shape=(len(nodes), node_count))


class _Pattern:
    """Where entries fall in a compressed matrix, found once, so that new values cost only a sum."""

    def __init__(self, major: Ints, minor: Ints, size: int) -> None:
        keys, self.slots = np.unique(major * size + minor, return_inverse=True)
        self.indices = (keys % size).astype(np.int32)
        self.starts = np.searchsorted(keys // size, np.arange(size + 1)).astype(np.int32)

    def sum(self, values: Floats, slots: Ints) -> Floats:
        return np.bincount(slots, values, minlength=len(self.indices)).astype(np.float64, copy=False)


@dataclass(frozen=True)
class Jacobian:
    """Factorised at the point given here."""

    voltage: Complexes
    rated_mva: Complexes
    positions: Floats
    leg_voltage: Complexes
    factors: SuperLU

    def solve(self, currents: Complexes, trans: str = "N") -> Complexes:
        """For one vector of node currents, or one in each row."""
        pairs = np.ascontiguousarray(currents).view(np.float64)
        return np.ascontiguousarray(self.factors.solve(pairs.T, trans).T).view(np.complex128)


class PowerFlow:
    def __init__(self, network: Network) -> None:
        self.network = network
        self.source_factor, self.fixed_mva = 1.0, network.load_fixed_mva
        self._size = size = len(network.source_current)
        nodes = np.vstack([network.load_nodes, network.inverter_nodes])
        scale = np.concatenate([network.load_scale, network.inverter_scale])
        self._load_legs = len(network.load_nodes)
        self.legs = _incidence(nodes, scale, size)
        self.legs_to_nodes = self.legs.T.tocsr()
        self._inverter_legs = self.legs[self._load_legs :]
        self._inverters_to_nodes = self._inverter_legs.T.tocsr()
        self._first_legs = np.flatnonzero(np.diff(network.inverter_of_leg, prepend=-1))
        self._inverter_share = 1 / np.bincount(network.inverter_of_leg)[network.inverter_of_leg]
        self.inverter_count = len(self._first_legs)
        self.meters = _incidence(network.meter_nodes, network.meter_scale, size)
        self.meters_to_nodes = self.meters.T.tocsr()
        self.sensors = _incidence(network.sensor_nodes, network.sensor_scale, size)
        self.line_count = network.line_places[:, 0].max(initial=-1) + 1
        self._response = LoadResponse(network.load_shape)
        self._lay_out(nodes, scale)
        self.set_positions(np.concatenate([network.taps, network.capacitors]))

    def _lay_out(self, leg_nodes: Ints, leg_scale: Floats) -> None:
        """Lay the matrices out, with all that no tap or capacitor changes already summed."""
        network = self.network
        # A leg's admittance goes to four places of the Jacobian.
        leg_places = np.stack([leg_nodes[:, [0, 0, 1, 1]].ravel(), leg_nodes[:, [0, 1, 0, 1]].ravel()], axis=1)
        keep = (leg_places >= 0).all(axis=1)
        self._stamp_leg = np.arange(len(leg_nodes)).repeat(4)[keep]
        self._stamp_weight = (leg_scale[:, None] ** 2 * [1, -1, -1, 1]).ravel()[keep]
        rows, columns = np.vstack([network.y_places, leg_places[keep]]).T[:, :, None]
        self._real = _Pattern((2 * columns + [0, 1, 0, 1]).ravel(), (2 * rows + [0, 0, 1, 1]).ravel(), 2 * self._size)
        real_slots, self._leg_slots = np.split(self._real.slots.reshape(-1, 4), [len(network.y_places)])
        self._complex = _Pattern(network.y_places.T.ravel(), network.y_places.T[::-1].ravel(), self._size)
        slots = np.column_stack([*self._complex.slots.reshape(2, -1), real_slots])
        self._switched = switched = np.flatnonzero(network.y_tags.any(axis=1))
        self._switched_slots = slots[switched]
        fixed = ~network.y_tags.any(axis=1)
        self._fixed = self._assemble(network.y_values[fixed], ~network.y_is_source[fixed], slots[fixed])

    def _assemble(self, values: Complexes, lossy: np.ndarray | bool, slots: Ints) -> list[np.ndarray]:
        """The data of the admittance matrix, of its Hermitian part without the sources, and of its real form."""
        half, total = values * lossy / 2, self._complex.sum
        hermitian, both_ways = np.concatenate([half, half.conj()]), slots[:, :2].T.ravel()
        return [
            total(values.real, slots[:, 0]) + 1j * total(values.imag, slots[:, 0]),
            total(hermitian.real, both_ways) + 1j * total(hermitian.imag, both_ways),
            self._stamp(slots[:, 2:], values, 0.0),
        ]

    def _stamp(self, slots: Ints, direct: Complexes, conjugate: Complexes | float) -> Floats:
        """The real 2 x 2 blocks of dI = direct * dV + conjugate * conj(dV)."""
        total, difference = direct + conjugate, direct - conjugate
        blocks = np.stack([total.real, -difference.imag, total.imag, difference.real], axis=1)
        return self._real.sum(blocks.ravel(), slots.ravel())

    def set_positions(self, positions: Floats) -> None:
        """Every tap ratio, then the state of every capacitor step."""
        network, size = self.network, self._size
        self.positions = positions
        taps, capacitors = np.split(positions, [len(network.taps)])
        factors = np.concatenate([[1.0], _not_zero(network.taps) / _not_zero(taps), capacitors])
        values = network.y_values[self._switched] * factors[network.y_tags[self._switched]].prod(axis=1)
        admittance, conductance, self._passive = map(
            np.add, self._fixed, self._assemble(values, True, self._switched_slots)
        )
        self._admittance, self.conductance = (
            sparse.csr_array((data, self._complex.indices, self._complex.starts), shape=(size, size))
            for data in (admittance, conductance)
        )
        entries = network.line_values * factors[network.line_tags].prod(axis=1), tuple(network.line_places.T)
        self.lines = sparse.csr_array(entries, shape=(self.line_count, size)) if self.line_count else None
        self.relays = RelayMeters(network, factors) if len(network.relay_position) else None
        self.jacobian: Jacobian | None = None

    def rated_mva(self, load_kw: Floats, p_kw: Floats, q_kvar: Floats) -> Complexes:
        """What each leg would consume at its rated voltage."""
        network = self.network
        loads = np.concatenate([load_kw, [0.0]])[network.load_of_leg] * network.load_mva_per_kw + self.fixed_mva
        inverters = (p_kw + 1j * q_kvar)[network.inverter_of_leg] * (self._inverter_share / -KW_PER_MW)
        return np.concatenate([loads, inverters])

    def terminal_pu(self, voltage: Complexes) -> Floats:
        """Each inverter's voltage: the mean over its legs."""
        return np.add.reduceat(np.abs(self._inverter_legs @ voltage) * self._inverter_share, self._first_legs)

    def terminal_gradients(self, voltage: Complexes) -> sparse.csr_array:
        """G, with which those change by Re(G dV)."""
        u, owner = self._inverter_legs @ voltage, self.network.inverter_of_leg
        means = sparse.csr_array((self._inverter_share * u.conj() / np.abs(u), (owner, np.arange(len(u)))))
        return means @ self._inverter_legs

    def consumed_mva(self, rated_mva: Complexes, leg_voltage: Complexes) -> Complexes:
        consumed = rated_mva.copy()
        loads = consumed[: self._load_legs].view(np.float64).reshape(-1, 2)
        loads *= self._response.factors(np.abs(leg_voltage[: self._load_legs]))
        return consumed

    def consumed_slope(self, rated_mva: Complexes, leg_voltage: Complexes) -> Complexes:
        """Of each leg's power in the magnitude of its voltage."""
        slope = rated_mva.copy()
        slope[self._load_legs :] = 0
        loads = slope[: self._load_legs].view(np.float64).reshape(-1, 2)
        loads *= self._response.slopes(np.abs(leg_voltage[: self._load_legs]))
        return slope

    def factorise(self, voltage: Complexes, rated_mva: Complexes) -> Jacobian:
        u = self.legs @ voltage
        direct = self.consumed_slope(rated_mva, u).conj() / (2 * np.abs(u))
        conjugate = (direct * u - (self.consumed_mva(rated_mva, u) / u).conj()) / u.conj()
        leg, weight = self._stamp_leg, self._stamp_weight
        data = self._passive + self._stamp(self._leg_slots, direct[leg] * weight, conjugate[leg] * weight)
        matrix = sparse.csc_array((data, self._real.indices, self._real.starts), shape=(2 * self._size,) * 2)
        try:
            factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1, panel_size=1, relax=1)
        except RuntimeError as error:
            raise SolverError(f"the network's Jacobian is singular: {error}") from None
        self.jacobian = Jacobian(voltage, rated_mva, self.positions, u, factors)
        return self.jacobian

    def solve(self, rated_mva: Complexes, start: Complexes) -> Complexes:
        """Node voltages."""
        voltage, u = start, self.legs @ start
        jacobian = self.jacobian or self.factorise(voltage, rated_mva)
        previous, source_current = np.inf, self.source_factor * self.network.source_current
        for iteration in range(_MAX_ITERATIONS):
            drawn = self.legs_to_nodes @ (self.consumed_mva(rated_mva, u) / u).conj()
            correction = jacobian.solve(source_current - self._admittance @ voltage - drawn)
            # Judged across the legs, as the common mode of an ungrounded system is all rounding error.
            leg_correction = self.legs @ correction
            size = np.abs(leg_correction).max()
            if not np.isfinite(size):
                break
            damping = _MAX_CORRECTION_PU / max(size, _MAX_CORRECTION_PU)
            voltage, u = voltage + damping * correction, u + damping * leg_correction
            rate = size / previous if iteration else 0.2
            if size * max(rate, 0.02) < _TOLERANCE_PU or (size < _LOOSE_TOLERANCE_PU and rate > 0.9):
                return voltage
            if rate > 0.3 and size > _LOOSE_TOLERANCE_PU:
                jacobian = self.factorise(voltage, rated_mva)
            previous = size
        self.jacobian = None
        raise SolverError("the controller's power flow did not converge")

    def voltage_change(self, jacobian: Jacobian, changes_mw: Floats) -> Complexes:
        """To first order, for a change of (every p, then every q) in each row."""
        count = self.inverter_count
        power = (changes_mw[:, :count] + 1j * changes_mw[:, count:])[:, self.network.inverter_of_leg]
        currents = (power * self._inverter_share / jacobian.leg_voltage[self._load_legs :]).conj()
        return jacobian.solve((self._inverters_to_nodes @ currents.T).T)

    def slopes(self, jacobian: Jacobian, gradients: Complexes, leg_voltage: Complexes) -> Floats:
        """By the adjoint: the slopes in (p, q) of functions that change by Re(conj(gradient) . dV), one in each row."""
        adjoint = (self._inverter_legs @ jacobian.solve(gradients, "T").T).T
        by_leg = adjoint * (self._inverter_share / leg_voltage[self._load_legs :])
        by_inverter = np.add.reduceat(by_leg, self._first_legs, axis=1)
        return np.concatenate([by_inverter.real, -by_inverter.imag], axis=1)
