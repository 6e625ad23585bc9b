"""Newton's method on the current balance of an unbalanced network, reusing one factorisation while it stays close.

With legs A, consumed power s and leg voltages u = A V, the balance is  Y V - I_source + A' conj(s / u) = 0.
It is not analytic in V, so the Jacobian is real and acts on complex vectors viewed as (re, im) pairs.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from eem.models.network import LoadResponse, Network
from eem.problem import KW_PER_MW, Complexes, Floats, Ints, SolverError

_TOLERANCE_PU = 1e-5  # of the last correction; what remains is smaller by the rate of convergence
_LOOSE_TOLERANCE_PU = 1e-3  # for load models that jump at the edge of their band
_MAX_ITERATIONS = 25
_MAX_CORRECTION_PU = 0.2


def incidence(nodes: Ints, scale: Floats, node_count: int) -> sparse.csr_array:
    rows = np.arange(len(nodes)).repeat(2)
    values = (scale[:, None] * [1.0, -1.0]).ravel()
    keep = nodes.ravel() >= 0
    return sparse.csr_array((values[keep], (rows[keep], nodes.ravel()[keep])), shape=(len(nodes), node_count))


@dataclass(frozen=True)
class Jacobian:
    """Factorised at the node voltages and rated leg powers given here."""

    voltage: Complexes
    rated_mva: Complexes
    leg_voltage: Complexes
    factors: SuperLU
    slope_rows: dict[int, Floats] = field(default_factory=dict)

    def solve(self, currents: Complexes, trans: str = "N") -> Complexes:
        """For one vector of node currents, or one in each row."""
        pairs = np.ascontiguousarray(currents).view(np.float64)
        return np.ascontiguousarray(self.factors.solve(pairs.T, trans).T).view(np.complex128)


class PowerFlow:
    def __init__(self, network: Network) -> None:
        self.network = network
        self._size = size = len(network.source_current)
        nodes = np.vstack([network.load_nodes, network.inverter_nodes])
        scale = np.concatenate([network.load_scale, network.inverter_scale])
        self.load_legs = len(network.load_nodes)
        self.legs = incidence(nodes, scale, size).astype(np.complex128)
        self.legs_to_nodes = self.legs.T.tocsr()
        self.inverter_share = 1 / np.bincount(network.inverter_of_leg)[network.inverter_of_leg]
        self.response = LoadResponse(network.load_shape)
        # A leg's admittance goes to four places of the Jacobian.
        places = np.stack([nodes[:, [0, 0, 1, 1]].ravel(), nodes[:, [0, 1, 0, 1]].ravel()], axis=1)
        keep = (places >= 0).all(axis=1)
        self._stamp_leg = np.arange(len(nodes)).repeat(4)[keep]
        self._stamp_weight = (scale[:, None] ** 2 * [1, -1, -1, 1]).ravel()[keep]
        self._lay_out_jacobian(places[keep])
        self.set_controls(network.taps, network.capacitors)

    def _lay_out_jacobian(self, leg_places: Ints) -> None:
        rows, columns = np.vstack([self.network.y_places, leg_places]).T
        keys = ((2 * columns[:, None] + [0, 1, 0, 1]) * 2 * self._size + 2 * rows[:, None] + [0, 0, 1, 1]).ravel()
        unique, slots = np.unique(keys, return_inverse=True)
        self._y_slots, self._leg_slots = np.split(slots, [4 * len(self.network.y_places)])
        self._rows = (unique % (2 * self._size)).astype(np.int32)
        self._column_starts = np.searchsorted(unique // (2 * self._size), np.arange(2 * self._size + 1)).astype(
            np.int32
        )

    def _stamp(self, slots: Ints, direct: Complexes, conjugate: Complexes | float) -> Floats:
        """The real 2 x 2 blocks of dI = direct * dV + conjugate * conj(dV)."""
        total, difference = direct + conjugate, direct - conjugate
        blocks = np.stack([total.real, -difference.imag, total.imag, difference.real], axis=1)
        return np.bincount(slots, blocks.ravel(), minlength=len(self._rows))

    def set_controls(self, taps: Floats, capacitors: Floats) -> None:
        network = self.network
        self.taps, self.capacitors = taps, capacitors
        values = network.y_values * np.concatenate([[1.0], network.taps / taps, capacitors])[network.y_tags].prod(
            axis=1
        )
        shape, places = (self._size, self._size), tuple(network.y_places.T)
        self._admittance = sparse.csr_array((values, places), shape=shape)
        passive = sparse.csr_array((values * ~network.y_is_source, places), shape=shape)
        self.conductance = ((passive + passive.conj().T) / 2).tocsr()
        self._passive_jacobian = self._stamp(self._y_slots, values, 0.0)
        self.jacobian: Jacobian | None = None

    def rated_mva(self, load_kw: Floats, p_kw: Floats, q_kvar: Floats) -> Complexes:
        """What each leg would consume at its rated voltage."""
        network = self.network
        loads = np.append(load_kw, 0.0)[network.load_of_leg] * network.load_mva_per_kw + network.load_fixed_mva
        inverters = (p_kw + 1j * q_kvar)[network.inverter_of_leg] * (self.inverter_share / -KW_PER_MW)
        return np.concatenate([loads, inverters])

    def consumed_mva(self, rated_mva: Complexes, leg_voltage: Complexes) -> Complexes:
        consumed = rated_mva.copy()
        loads = consumed[: self.load_legs].view(np.float64).reshape(-1, 2)
        loads *= self.response.factors(np.abs(leg_voltage[: self.load_legs]))
        return consumed

    def consumed_slope(self, rated_mva: Complexes, leg_voltage: Complexes) -> Complexes:
        """Of each leg's power in the magnitude of its voltage."""
        slope = np.zeros_like(rated_mva)
        factors = self.response.slopes(np.abs(leg_voltage[: self.load_legs]))
        loads = rated_mva[: self.load_legs]
        slope[: self.load_legs] = loads.real * factors[:, 0] + 1j * loads.imag * factors[:, 1]
        return slope

    def factorise(self, voltage: Complexes, rated_mva: Complexes) -> Jacobian:
        u = self.legs @ voltage
        direct = self.consumed_slope(rated_mva, u).conj() / (2 * np.abs(u))
        conjugate = (direct * u - (self.consumed_mva(rated_mva, u) / u).conj()) / u.conj()
        legs = self._stamp(
            self._leg_slots,
            direct[self._stamp_leg] * self._stamp_weight,
            conjugate[self._stamp_leg] * self._stamp_weight,
        )
        matrix = sparse.csc_array((self._passive_jacobian + legs, self._rows, self._column_starts))
        try:
            factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1, panel_size=1, relax=1)
        except RuntimeError as error:
            raise SolverError(f"the network's Jacobian is singular: {error}") from None
        self.jacobian = Jacobian(voltage, rated_mva, u, factors)
        return self.jacobian

    def solve(self, rated_mva: Complexes, start: Complexes) -> Complexes:
        """Node voltages."""
        voltage, u = start, self.legs @ start
        jacobian = self.jacobian or self.factorise(voltage, rated_mva)
        previous = np.inf
        for _ in range(_MAX_ITERATIONS):
            drawn = self.legs_to_nodes @ (self.consumed_mva(rated_mva, u) / u).conj()
            correction = jacobian.solve(self.network.source_current - self._admittance @ voltage - drawn)
            # Judged across the legs, as the common mode of an ungrounded system is all rounding error.
            leg_correction = self.legs @ correction
            size = np.abs(leg_correction).max()
            if not np.isfinite(size):
                break
            damping = _MAX_CORRECTION_PU / max(size, _MAX_CORRECTION_PU)
            voltage, u = voltage + damping * correction, u + damping * leg_correction
            stalled = size > 0.3 * previous
            if size < _TOLERANCE_PU or (size < _LOOSE_TOLERANCE_PU and size > 0.9 * previous):
                return voltage
            if stalled and size > _LOOSE_TOLERANCE_PU:
                jacobian = self.factorise(voltage, rated_mva)
            previous = size
        self.jacobian = None
        raise SolverError("the controller's power flow did not converge")
