"""The single-phase equivalent of whatever joins two buses, worked out from the elements' admittance matrices.

A bus's *pattern* is the phasor, in volts, of each of its nodes when the bus is balanced at 1 pu. Projecting on the
patterns turns any winding connection or centre tap into a ratio and an impedance. Per unit is on 1 MVA in all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from feeders.topology.elements import Element

Complexes = NDArray[np.complex128]
Ints = NDArray[np.intp]

BASE_VA = 1e6
_LIVE_PU = 0.3  # a neutral or an open phase stays below this at no load
_TWELFTH_TURN = np.pi / 6


@dataclass(frozen=True)
class Terminal:
    nodes: Ints  # places in the circuit's node order
    base_v: float
    may_be_neutral: NDArray[np.bool_]  # the nodes numbered above 3
    pattern_v: Complexes


@dataclass(frozen=True)
class Equivalent:
    """A shunt at the parent, then the impedance, then an ideal ratio."""

    child: Terminal
    shunt_pu: complex
    z_pu: complex
    ratio: float  # 0 where nothing reaches the child
    self_z_pu: complex  # the mean self-impedance of the phases that are there, as if there were three
    drop_v: Complexes  # at the child's nodes, for a current of 1 pu


def admittance(elements: Sequence[Element], nodes: Ints) -> Complexes:
    total = np.zeros((len(nodes), len(nodes)), dtype=np.complex128)
    for element in elements:
        incidence = element.nodes[:, None] == nodes
        total += incidence.T @ element.admittance @ incidence
    return total


def shunt_pu(elements: Sequence[Element], bus: Terminal) -> complex:
    return complex(bus.pattern_v.conj() @ admittance(elements, bus.nodes) @ bus.pattern_v) / BASE_VA


def split_charging(line: Element) -> tuple[Element, Element]:
    """A line's series part, and the shunts at its two ends."""
    half = len(line.nodes) // 2
    series = np.kron([[-1, 1], [1, -1]], line.admittance[:half, half:]).astype(np.complex128)
    return (
        Element(line.name, line.buses, line.nodes, series),
        Element(line.name, line.buses, line.nodes, line.admittance - series),
    )


def equivalent(elements: Sequence[Element], parent: Terminal, child: Terminal) -> Equivalent:
    """Thevenin's equivalent as seen from the child, whose pattern this works out."""
    split, base_v = len(parent.nodes), child.base_v
    y = admittance(elements, np.concatenate([parent.nodes, child.nodes]))
    z_ohm = np.linalg.pinv(y[split:, split:], rcond=1e-13)
    open_v = -z_ohm @ y[split:, :split] @ parent.pattern_v
    no_load_amps = y[:split, :split] @ parent.pattern_v + y[:split, split:] @ open_v
    shunt = complex(parent.pattern_v.conj() @ no_load_amps) / BASE_VA

    live = np.abs(open_v) > max(_LIVE_PU * np.abs(open_v).max(), 1e-3 * base_v)
    child = replace(child, pattern_v=live * base_v * _nominal_angles(open_v, parent.pattern_v))
    if not live.any():
        return Equivalent(child, shunt, 0, 0.0, 0, open_v)
    ratio = float(np.abs(open_v[live]).mean()) / base_v
    amps = child.pattern_v * BASE_VA / (live.sum() * base_v**2)
    neutrals = child.may_be_neutral & ~live & (y.diagonal()[split:] != 0)
    amps[neutrals] = -amps.sum() / max(neutrals.sum(), 1)
    drop_v = z_ohm @ amps
    return Equivalent(
        child=child,
        shunt_pu=shunt,
        z_pu=complex(amps.conj() @ drop_v) / BASE_VA / ratio**2,
        ratio=ratio,
        self_z_pu=complex(z_ohm.diagonal()[live].mean()) * BASE_VA / (3 * base_v**2 * ratio**2),
        drop_v=drop_v / ratio,
    )


def _nominal_angles(volts: Complexes, parent_v: Complexes) -> Complexes:
    """Windings shift the phase by multiples of 30 degrees. What is left over is unbalance, which the model drops."""
    reference = np.angle(parent_v[np.abs(parent_v).argmax()])
    return np.exp(1j * (reference + _TWELFTH_TURN * np.round((np.angle(volts) - reference) / _TWELFTH_TURN)))


def with_tap_scaled(transformer: Element, winding: int, factor: float) -> Element:
    scale = np.where(transformer.terminal == winding - 1, 1 / factor, 1.0)
    scaled = scale[:, None] * transformer.admittance * scale
    return Element(transformer.name, transformer.buses, transformer.nodes, scaled)
