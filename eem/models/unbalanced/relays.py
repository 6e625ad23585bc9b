"""Regulators and switched capacitors as the controller sees them: what their relays read, and how they would move.

*Positions* are every tap ratio, then the state of every capacitor step. A reading is 1 in the middle of its band.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from eem.models.unbalanced.network import Network
from eem.state import Stateful
from eem.types import Complexes, Floats, Ints

_FIRST_MOVE = 0.7  # OpenDSS makes this share of the change it needs, then looks again
_MODEL_ERROR = 0.01  # what wrong impedances explain; a relay further out is not the one that the model has
_MOST_MOVES = 32  # a regulator's whole travel, one step at a time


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


class ModeSettings(NamedTuple):
    """One value for each relay."""

    half_band: Floats
    step: Floats  # of its position, by which it raises a low reading: negative where that is downwards
    lowest: Floats
    highest: Floats
    most_steps: Floats  # at once
    delay_s: Floats
    loyalty: Floats  # by how much another mode's selector must exceed its own, to take over


class Relays(Stateful):
    """One for each position that moves by itself.

    A relay may have several *modes*, each with its own reading and settings: a reversible regulator has one for each
    direction of power, and one with ``PTphase=max`` has one for each phase. The mode whose *selector*, another reading,
    is the highest is in force. Methods take the squared readings of the modes in force, as ``rows`` picks them.
    """

    STATE = ("_mode", "trusted")

    def __init__(self, network: Network, first_row: int) -> None:
        """``first_row`` is where the readings begin among the model's outputs."""
        self._network = network
        self._first_row = first_row
        self.position, self._mode, self._owner = np.unique(
            network.relay_modes[:, 0], return_index=True, return_inverse=True
        )
        self.is_regulator = self.position < len(network.taps)
        self.trusted = np.ones(len(self.position), dtype=np.bool_)  # the others are only followed

    @property
    def rows(self) -> Ints:
        return self._first_row + self._network.relay_modes[self._mode, 1]

    @property
    def settings(self) -> ModeSettings:
        return ModeSettings(*self._network.relay_settings[self._mode].T)

    def select(self, outputs: Floats) -> None:
        if len(self._owner) > len(self._mode):
            score = outputs[self._first_row + self._network.relay_modes[:, 2]]
            score[self._mode] += self.settings.loyalty
            self._mode = np.where(self._owner == np.arange(len(self._mode))[:, None], score, -np.inf).argmax(axis=1)

    def observe(self, squared: Floats, positions: Floats) -> Floats:
        """Gives what they truly read: one that is at rest is within its band, which corrects a slightly wrong model."""
        half_band = self.settings.half_band * (1 - 1e-9)
        readings = np.sqrt(np.maximum(squared, 0))
        inside = np.clip(readings, 1 - half_band, 1 + half_band)
        would_move = self._wanted_steps(squared, positions) != 0
        self.trusted = ~would_move | (np.abs(inside - readings) < _MODEL_ERROR)
        return np.where(would_move & self.trusted, inside**2, squared)

    def travel(self, positions: Floats) -> tuple[Floats, Floats]:
        """The whole steps that each has left, down (negative) and up."""
        settings = self.settings
        ends = np.array([settings.lowest, settings.highest]) - positions[self.position]
        down, up = np.rint(ends / np.abs(settings.step)) * self.trusted
        return np.minimum(down, 0), np.maximum(up, 0)

    def band(self, positions: Floats, margin: float) -> tuple[Floats, Floats]:
        """The squared readings within which nothing moves. It is open on a side to which a relay cannot answer."""
        settings = self.settings
        down, up = self.travel(positions)
        raising, lowering = np.where(settings.step > 0, [up, down], [down, up])
        reach = np.maximum(settings.half_band - margin, settings.half_band / 2)
        return np.where(raising, (1 - reach) ** 2, -np.inf), np.where(lowering, (1 + reach) ** 2, np.inf)

    def come_to_rest(self, squared: Floats, by_step: Floats, positions: Floats) -> Floats:
        """The steps that each would make, if a step up of relay j changed reading i by ``by_step[i, j]``."""
        settings = self.settings
        made = np.zeros(len(squared))
        moved = positions.copy()
        for _ in range(_MOST_MOVES):
            wanted = self._wanted_steps(squared + by_step.dot(made), moved) * self.trusted
            if not wanted.any():
                break
            first = settings.delay_s == settings.delay_s[wanted != 0].min()
            made += first * np.sign(wanted) * np.clip(np.trunc(_FIRST_MOVE * np.abs(wanted)), 1, settings.most_steps)
            moved[self.position] = positions[self.position] + made * np.abs(settings.step)
        return made

    def _wanted_steps(self, squared: Floats, positions: Floats) -> Floats:
        settings = self.settings
        error = 1 - np.sqrt(np.maximum(squared, 0))
        error *= np.abs(error) > settings.half_band
        steps = np.where(self.is_regulator, np.rint(error / settings.step), np.sign(error))
        ends = np.array([settings.lowest, settings.highest]) - positions[self.position]
        return np.clip(steps, *np.rint(ends / np.abs(settings.step)))
