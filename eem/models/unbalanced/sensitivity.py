"""First-order effects of the inverters on a network, from one factorised Jacobian."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

from eem.models.unbalanced.matrices import Setting
from eem.models.unbalanced.power_flow import Jacobian, PowerFlow
from eem.types import KW_PER_MW, Complexes, Floats, Ints

_FULL_CURVATURE_UP_TO = 32  # variables; beyond, a dense Hessian slows the solver more than it helps
_MOST_OVERSHOOT = 1.3  # of a step, in its worst direction; from 2 on, the setpoints swing ever wider
_SIGNATURE_SIZE = 24  # random projections; exact up to twelve inverters
_COLUMNS_AT_ONCE = 64  # about 10 MB on the largest feeders
_MOST_ROWS_KEPT = 1500  # 24 MB with 1000 inverters
_ALL_SLOPES_UP_TO = 40_000  # inverters x nodes; about where all slopes cost as much as those that will be asked for


class Sensitivity:
    """Slopes are per MW and Mvar, over x = (every p, then every q)."""

    def __init__(self, flow: PowerFlow, jacobian: Jacobian, voltage: Complexes) -> None:
        self._flow, self.jacobian, self.voltage = flow, jacobian, voltage
        self.gradients = self.gradients_at(flow, voltage, jacobian.setting)
        self._rows: dict[int, Floats] = {}
        # For a few inverters on a small network, all slopes at once cost less than those that will be asked for.
        self._all: Floats | None = None
        if flow.inverter_count * flow.meters.shape[1] <= _ALL_SLOPES_UP_TO:
            self._all = (self.gradients @ flow.voltage_change(jacobian, np.eye(2 * flow.inverter_count)).T).real.copy()

    @staticmethod
    def gradients_at(flow: PowerFlow, voltage: Complexes, setting: Setting) -> sparse.csr_array:
        """G, with which the squared voltages and relay readings change by Re(G dV)."""
        meters, metered = flow.meters, flow.meters @ voltage
        data = meters.data * (2 * metered.conj()).repeat(np.diff(meters.indptr))
        gradients = sparse.csr_array((data, meters.indices, meters.indptr), shape=meters.shape)
        return (
            sparse.vstack([gradients, setting.relays.gradients(voltage)], format="csr") if setting.relays else gradients
        )

    def v2_slopes(self, rows: Ints) -> Floats:
        """Each row is solved for alone, so that its rounding does not depend on which others were asked for."""
        if self._all is not None:
            return self._all.take(rows, axis=0)
        meters = self.gradients
        if len(self._rows) > _MOST_ROWS_KEPT:
            self._rows.clear()
        slopes = np.empty((len(rows), 2 * self._flow.inverter_count))
        for place, row in enumerate(rows.tolist()):
            if row not in self._rows:
                entries = slice(meters.indptr[row], meters.indptr[row + 1])
                gradient = np.zeros((1, meters.shape[1]), dtype=np.complex128)
                gradient[0, meters.indices[entries]] = meters.data[entries].conj()
                self._rows[row] = self._flow.slopes(self.jacobian, gradient, self.jacobian.leg_voltage)[0]
            slopes[place] = self._rows[row]
        return slopes

    def v2_change(self, change_mw: Floats) -> Floats:
        if self._all is not None:
            return self._all.dot(change_mw)
        change = self._flow.voltage_change(self.jacobian, change_mw[None])[0]
        return (self.gradients @ change).real


@dataclass(frozen=True)
class Preconditioning:
    """What guides the solver without deciding its answer, and so is taken only once, at the start."""

    curvature: tuple[Floats, Floats]  # (d, U): the Hessian of the losses is about diag(d) + U'U
    sensitivity: Floats  # how far the whole fleet can move each squared voltage
    signature: Floats  # a short sketch of each voltage's slopes: alike for voltages that move together


def preconditioning(flow: PowerFlow, start: Sensitivity, rating_kva: Floats) -> Preconditioning:
    jacobian, gradients, rating = start.jacobian, start.gradients, np.tile(rating_kva, 2) / KW_PER_MW
    random = np.random.default_rng(0)
    sketch = np.linalg.qr(random.normal(size=(len(rating), min(len(rating), _SIGNATURE_SIZE))))[0]
    hessian = np.empty((len(rating), len(rating)))
    sensitivity, signature = np.zeros(gradients.shape[0]), np.zeros((gradients.shape[0], sketch.shape[1]))
    for first in range(0, len(rating), _COLUMNS_AT_ONCE):
        part = slice(first, first + _COLUMNS_AT_ONCE)
        change = flow.voltage_change(jacobian, np.eye(len(rating[part]), len(rating), first)).T
        hessian[part] = flow.slopes(jacobian, 2 * (jacobian.setting.conductance @ change).T, jacobian.leg_voltage)
        swing = (gradients @ change).real * rating[part]
        sensitivity += np.abs(swing).sum(axis=1)
        signature += swing @ sketch[part]
    return Preconditioning(_diagonal_and_directions((hessian + hessian.T) / 2, random), sensitivity, signature)


def _diagonal_and_directions(hessian: Floats, random: np.random.Generator) -> tuple[Floats, Floats]:
    """The trunk of a feeder gives a few strong directions, and each spur a diagonal term."""
    if len(hessian) <= _FULL_CURVATURE_UP_TO or not hessian.any():
        values, vectors = (part[..., -_FULL_CURVATURE_UP_TO:] for part in np.linalg.eigh(hessian))
    else:
        start = random.normal(size=len(hessian))
        values, vectors = eigsh(hessian, k=min(len(hessian) // 3, 60), which="LA", v0=start)
    directions = (vectors * np.sqrt(np.maximum(values, 0))).T
    rest = hessian - directions.T @ directions
    diagonal = np.maximum(np.diag(rest), 0)
    if len(directions) < len(hessian) and diagonal.any():
        # Neighbours on a spur share its losses. Steps that leave this out overshoot, further each time.
        weight = (diagonal + 1e-3 * diagonal.mean()) ** -0.5
        shared = eigsh(weight[:, None] * rest * weight, k=1, which="LA", v0=random.normal(size=len(rest)), tol=1e-3)[0]
        diagonal = diagonal * max(shared[0] / _MOST_OVERSHOOT, 1.0)
    return diagonal, directions
