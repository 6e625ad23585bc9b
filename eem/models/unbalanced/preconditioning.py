"""What guides the solver without deciding its answer, and so is taken only once, at the start."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import eigsh

from eem.models.unbalanced.power_flow import Jacobian, PowerFlow
from eem.models.unbalanced.sensitivity import output_gradients
from eem.types import KW_PER_MW, Floats

_FULL_CURVATURE_UP_TO = 32  # variables; beyond, a dense Hessian slows the solver more than it helps
_MOST_OVERSHOOT = 1.3  # of a step, in its worst direction; from 2 on, the setpoints swing ever wider
_SIGNATURE_SIZE = 24  # random projections; exact up to twelve inverters
_COLUMNS_AT_ONCE = 64  # about 10 MB on the largest feeders


@dataclass(frozen=True)
class Preconditioning:
    curvature: tuple[Floats, Floats]  # (d, U): the Hessian of the losses is about diag(d) + U'U
    sensitivity: Floats  # how far the whole fleet can move each squared voltage
    signature: Floats  # a short sketch of each voltage's slopes: alike for voltages that move together


def preconditioning(flow: PowerFlow, jacobian: Jacobian, rating_kva: Floats) -> Preconditioning:
    gradients, rating = output_gradients(flow, flow.start.nodes, jacobian.setting), np.tile(rating_kva, 2) / KW_PER_MW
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
