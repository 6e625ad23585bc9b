"""An unbalanced network as arrays, and how its loads respond to voltage."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from eem.types import Complexes, Floats, Ints

_CONSTANT_POWER = (0, 0, 0, 0, 0, 0, -1, -1, 1e9, 0)  # as a row of LoadResponse's shape


@dataclass(frozen=True)
class Network:
    """Per unit of each node's base voltage and of 1 MVA.

    Whatever consumes, produces or measures does so across a *leg*: a pair of nodes, where -1 is ground. A leg's voltage
    is its scale times the difference of theirs. So wye, delta and centre-tapped connections are all alike.
    """

    y_places: Ints  # row and column of each admittance entry
    y_values: Complexes
    y_tags: Ints  # two for each entry, into (1, each tap's change, each capacitor step's state), which multiply it
    y_is_source: NDArray[np.bool_]
    y_line: Ints  # the number of the line that each entry belongs to, or -1
    source_current: Complexes
    start_load_kw: Floats
    start_voltage: Complexes  # at that load, with the inverters off
    taps: Floats  # at which y_values were taken
    capacitors: Floats
    meter_nodes: Ints  # of the monitored voltages
    meter_scale: Floats
    sensor_nodes: Ints  # of the voltages that sparse meters read, besides the inverters'
    sensor_scale: Floats
    inverter_nodes: Ints
    inverter_scale: Floats
    inverter_of_leg: Ints
    load_nodes: Ints
    load_scale: Floats
    load_of_leg: Ints
    load_mva_per_kw: Complexes
    load_fixed_mva: Complexes
    # What the scenario does not control: as each column of its table moves from its start, it adds to some legs.
    element_places: Ints  # the leg and the column
    element_mva: Complexes
    element_start: Floats  # for each of those
    source_columns: Ints  # those that multiply the source's voltage
    load_shape: Floats  # see LoadResponse
    line_places: Ints  # entries of the matrix from node voltages to limited phasors, over their limits
    line_values: Complexes
    line_tags: Ints
    sequence_nodes: Ints  # the last phasors are negative sequences, each to be divided by this positive one
    sequence_weights: Complexes
    # The relays of controls that switch by themselves; see RelayMeters. The matrix gives two signals for each pair.
    relay_places: Ints
    relay_values: Complexes
    relay_tags: Ints
    relay_of_pair: Ints
    relay_offset: Floats
    relay_modes: Ints  # a row for each way in which a relay may work: its position, its reading and its selector
    relay_settings: Floats  # and the fields of ModeSettings
    # The elements that a fuse or a switch can open; see ``with_switches``.
    switches: Ints  # a row for each: its column, its element, its first conductor, its phases, and its start
    switched_conductors: Ints  # a row for each conductor of each element: the element, its node and its tag
    switched_values: Complexes  # each element's own admittance matrix when closed, flattened
    y_switched: Ints  # the element that each admittance entry belongs to, or -1
    line_switched: Ints  # and each limited phasor


class LoadResponse:
    """Each leg's P and Q as multiples of their values at rated voltage, as OpenDSS's load models have them.

    A row of ``shape`` is (exponent, Z share, I share) for P, the same for Q, the low, minimum and maximum voltage, and
    the exponent that gives the power at the band's edges (NaN: the curve's own value). Above the band a load is an
    impedance. Below it, its current runs linearly down to that of the rated impedance at the low voltage.
    """

    def __init__(self, shape: Floats, constant_legs: int) -> None:
        """After those of ``shape`` come legs whose power is constant at any voltage."""
        shape = np.vstack([shape, np.tile(_CONSTANT_POWER, (constant_legs, 1))])
        self._exponent, self._z_share, self._i_share = (shape[:, [first, first + 3]].ravel() for first in range(3))
        self._has_zip = bool(self._z_share.any() or self._i_share.any())
        self._low, self._min, self._max, edge_exponent = (shape[:, column].repeat(2) for column in range(6, 10))
        at_min, at_max = (
            np.where(np.isnan(edge_exponent), self._in_band(edge), edge ** np.nan_to_num(edge_exponent))
            for edge in (np.maximum(self._min, 1e-6), self._max)
        )
        self._above = at_max / self._max**2
        self._below = (at_min / np.maximum(self._min, 1e-6) - self._low) / np.maximum(self._min - self._low, 1e-6)
        # As for OpenDSS's usual models: one exponent for P and Q, and no jump at the top of the band.
        is_plain = not self._has_zip and np.array_equal(self._exponent[::2], self._exponent[1::2])
        is_plain = is_plain and np.allclose(at_max, self._in_band(self._max), rtol=1e-12)
        self._plain = (shape[:, 7].copy(), shape[:, 8].copy(), shape[:, 0] - 2) if is_plain else None

    def admittances(self, conjugate_mva: Complexes, magnitude_pu: Floats) -> Complexes:
        """Of the legs at these voltages, from the conjugates of their rated powers."""
        if self._plain:
            lowest, highest, exponent = self._plain
            if not np.count_nonzero(magnitude_pu <= lowest):
                return conjugate_mva * np.minimum(magnitude_pu, highest) ** exponent
        return (conjugate_mva.view(np.float64) * self._factors(magnitude_pu)).view(np.complex128) / magnitude_pu**2

    def real_slopes_per_volt(self, rated_mw: Floats, magnitude_pu: Floats) -> Floats:
        """Of each leg's P in its voltage, over that voltage."""
        if self._plain:
            lowest, highest, exponent = self._plain
            if not np.count_nonzero((magnitude_pu <= lowest) | (magnitude_pu > highest)):
                return (exponent + 2) * rated_mw * magnitude_pu**exponent
        return rated_mw * self.slopes(magnitude_pu)[::2] / magnitude_pu

    def _in_band(self, v_pu: Floats) -> Floats:
        factors = v_pu**self._exponent
        return factors + self._z_share * (v_pu**2 - 1) + self._i_share * (v_pu - 1) if self._has_zip else factors

    def _factors(self, magnitude_pu: Floats) -> Floats:
        """For each leg in turn, the multiple of its P and that of its Q."""
        v_pu = magnitude_pu.repeat(2)
        factors = self._in_band(v_pu)
        if np.count_nonzero(above := v_pu > self._max):
            np.putmask(factors, above, self._above * v_pu * v_pu)
        if np.count_nonzero(below := v_pu <= self._min):
            current = np.where(v_pu <= self._low, v_pu, self._low + self._below * (v_pu - self._low))
            np.putmask(factors, below, current * v_pu)
        return factors

    def slopes(self, magnitude_pu: Floats) -> Floats:
        v_pu = magnitude_pu.repeat(2)
        slopes = self._exponent * v_pu**self._exponent / v_pu
        if self._has_zip:
            slopes += 2 * self._z_share * v_pu + self._i_share
        if np.count_nonzero(above := v_pu > self._max):
            np.putmask(slopes, above, 2 * self._above * v_pu)
        if np.count_nonzero(below := v_pu <= self._min):
            falling = np.where(v_pu <= self._low, 2 * v_pu, self._low + self._below * (2 * v_pu - self._low))
            np.putmask(slopes, below, falling)
        return slopes
