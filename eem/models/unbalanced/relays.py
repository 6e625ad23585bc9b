"""Regulators and switched capacitors as the controller sees them: what their relays read, and how they would move.

*Positions* are every tap ratio, then the state of every capacitor step. A reading is 1 in the middle of its band.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from eem.models.unbalanced.network import Network
from eem.state import Stateful
from eem.types import Complexes, Floats, Ints

MARGIN = 0.0015  # from the edge of a band, for what the controller does not know: a quarter of a tap step
_FIRST_MOVE = 0.7  # OpenDSS makes this share of the change it needs, then looks again
_MODEL_ERROR = 0.01  # what wrong impedances explain; a relay further out is not the one that the model has


class RelayMeters:
    """The squared readings, ``offset + sum(Re(conj(a) b))``, where a and b are linear in the node voltages."""

    def __init__(self, network: Network, factors: Floats) -> None:
        values = network.relay_values * factors[network.relay_tags].prod(axis=1)
        pairs = len(network.relay_of_pair)
        shape = (2 * pairs, len(network.source_current))
        self.signals = sparse.csr_array((values, tuple(network.relay_places.T)), shape=shape)
        self._relay_of_pair, self._offset = network.relay_of_pair, network.relay_offset

    def squared(self, voltage: Complexes) -> Floats:
        signals = self.signals @ voltage
        return self._offset + np.bincount(self._relay_of_pair, (signals[::2].conj() * signals[1::2]).real)

    def changes(self, voltage: Complexes, signal_changes: Complexes) -> Floats:
        """Of the squared readings, to first order, for each row of changes of the signals."""
        partners = (self.signals @ voltage).reshape(-1, 2)[:, ::-1].conj().ravel()
        return (signal_changes * partners).real.dot(
            self._relay_of_pair.repeat(2)[:, None] == np.arange(len(self._offset))
        )

    def gradients(self, voltage: Complexes) -> sparse.csr_array:
        """G, with which the squared readings change by Re(G dV)."""
        partners = (self.signals @ voltage).reshape(-1, 2)[:, ::-1].conj().ravel()
        return sparse.csr_array((partners, (self._relay_of_pair.repeat(2), np.arange(len(partners))))) @ self.signals


class Relays(Stateful):
    STATE = ("trusted",)

    def __init__(self, network: Network) -> None:
        self.position = network.relay_position
        self.half_band, self.step, self._lowest, self._highest, self._most, self._delay_s = network.relay_settings.T
        self.count = len(self.position)
        self.is_regulator = self.position < len(network.taps)
        self.trusted = np.ones(self.count, dtype=np.bool_)
        self.sensed_voltage = _sensed_voltages(network)

    def at_rest(self, readings: Floats, positions: Floats) -> Floats:
        """A relay that did not move was within its band, which tells a slightly wrong model what it read."""
        inside = np.clip(readings, 1 - self.half_band, 1 + self.half_band)
        explained = (self.wanted_steps(readings, positions) != 0) & (np.abs(inside - readings) < _MODEL_ERROR)
        return np.where(explained, 1 + (inside - 1) * (1 - 1e-9), readings)

    def _room(self, positions: Floats) -> tuple[Floats, Floats]:
        """The steps that are left down (negative) and up."""
        position = positions[self.position]
        return np.rint((self._lowest - position) / self.step), np.rint((self._highest - position) / self.step)

    def wanted_steps(self, readings: Floats, positions: Floats) -> Floats:
        error = np.where(np.abs(1 - readings) > self.half_band, 1 - readings, 0)
        return np.clip(np.where(self.is_regulator, np.rint(error / self.step), np.sign(error)), *self._room(positions))

    def shifted(self, positions: Floats, steps: Floats) -> Floats:
        moved = positions.copy()
        acting = steps != 0
        moved[self.position[acting]] += (np.clip(steps, *self._room(positions)) * self.step)[acting]
        return moved

    def next_move(self, readings: Floats, positions: Floats) -> Floats | None:
        """The positions after those with the shortest delay have acted. None if all are at rest."""
        steps = self.wanted_steps(readings, positions) * self.trusted
        if not steps.any():
            return None
        acting = self._delay_s == self._delay_s[steps != 0].min()
        return self.shifted(
            positions, acting * np.sign(steps) * np.clip(np.trunc(_FIRST_MOVE * np.abs(steps)), 1, self._most)
        )

    def quiet_band(self, positions: Floats) -> tuple[Floats, Floats]:
        """The readings at which nothing moves. At the end of its travel a relay cannot answer on that side."""
        down, up = self._room(positions)
        reach = np.maximum(self.half_band - MARGIN, self.half_band / 2)
        return np.where(self.trusted & (up > 0), 1 - reach, 0.0), np.where(self.trusted & (down < 0), 1 + reach, 9.0)

    def band_after(self, positions: Floats, direction: Floats) -> tuple[Floats, Floats]:
        """The quiet band, narrowed for regulators that have just moved to where one step back would be out of it."""
        low, high = self.quiet_band(positions)
        inner = self.half_band - self.step + MARGIN
        return (
            np.where(self.is_regulator & (direction < 0), np.minimum(1 + inner, high - MARGIN), low),
            np.where(self.is_regulator & (direction > 0), np.maximum(1 - inner, low + MARGIN), high),
        )

    def direction(self, before: Floats, after: Floats) -> NDArray[np.float64]:
        """For each relay: 1 where its position rose, -1 where it fell."""
        return np.sign(np.rint((after - before)[self.position] / self.step))


def _sensed_voltages(network: Network) -> Ints:
    """For each relay, the monitored voltage at the node that it senses, or -1."""
    meter_at = {node: number for number, node in enumerate(network.meter_nodes[:, 0].tolist())}
    sensed = np.full(len(network.relay_position), -1)
    by_volts = np.flatnonzero(network.relay_values[::2]) * 2  # each entry by voltage has one by current after it
    for row, node in network.relay_places[by_volts][::-1].tolist():
        sensed[network.relay_of_pair[row // 2]] = meter_at.get(node, -1)
    return np.where(network.relay_offset == 0, sensed, -1)
