"""The paper's feeder: a tree of single-phase branches, in per unit on 1 MVA."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from eem.types import KW_PER_MW, Complexes, Floats, Ints


@dataclass(frozen=True, eq=False)
class RadialFeeder:
    """Branch n feeds bus n through an impedance and then an ideal ratio. Parents come before their children.

    Bus 0 is the substation. Its branch is the source's own impedance, whose losses are upstream of the meter.
    """

    parent: Ints  # -1 for bus 0
    r_pu: Floats
    x_pu: Floats
    ratio: Floats  # at ``taps``
    source_v2: Floats  # one number
    shunt_g_pu: Floats
    shunt_b_pu: Floats
    fixed_mw: Floats  # demand that follows no profile, less fixed generation
    fixed_mvar: Floats

    inverter_bus: Ints
    monitored_bus: Ints
    load_bus: Ints  # -1 for a load with no supply
    load_rated_kw: Floats
    load_kvar_per_kw: Floats

    # Each regulator adds weight x ((its tap / its entry in taps) ^ exponent - 1) to its branch's ratio.
    taps: Floats
    tap_branch: Ints
    tap_weight: Floats
    tap_exponent: Floats

    capacitors: Floats  # 1 or 0 for each step of each capacitor
    capacitor_bus: Ints
    capacitor_b_pu: Floats

    limit_branch: Ints
    limit_pu: Floats  # on the current

    # What the scenario does not control: as each column of its table moves from its start, it adds to a bus's demand.
    element_places: Ints  # the bus and the column
    element_mva: Complexes
    element_start: Floats
    source_columns: Ints  # those that multiply the source's voltage

    @cached_property
    def moved_mva(self) -> Complexes:
        """That added demand, by bus. It is written to in place, as the compiled programs hold this feeder."""
        return np.zeros(self.size, dtype=np.complex128)

    @property
    def size(self) -> int:
        return len(self.parent)

    @cached_property
    def to_parent(self) -> sparse.csr_array:
        """Gives each branch the value at its parent bus. The transpose sums over each bus's children."""
        children = np.arange(1, self.size)
        return sparse.csr_array((np.ones(len(children)), (children, self.parent[1:])), shape=(self.size, self.size))

    @cached_property
    def at_inverter_bus(self) -> sparse.csr_array:
        count = len(self.inverter_bus)
        return sparse.csr_array((np.ones(count), (self.inverter_bus, np.arange(count))), shape=(self.size, count))

    @cached_property
    def from_source_v2(self) -> Floats:
        """The sending voltage of the branch that has no parent."""
        return np.where(self.parent < 0, self.source_v2, 0.0)

    @cached_property
    def metered_r_pu(self) -> Floats:
        return np.where(self.parent < 0, 0.0, self.r_pu)

    def demand_mva(self, load_kw: Floats) -> tuple[Floats, Floats]:
        """Each bus's constant-power demand, in MW and Mvar."""
        load_mw = load_kw / KW_PER_MW
        return (
            self.fixed_mw + self.moved_mva.real + self._by_bus(self.load_bus, load_mw),
            self.fixed_mvar + self.moved_mva.imag + self._by_bus(self.load_bus, load_mw * self.load_kvar_per_kw),
        )

    def ratio_at(self, taps: Floats) -> Floats:
        return self.ratio + self._by_bus(
            self.tap_branch, self.tap_weight * ((taps / self.taps) ** self.tap_exponent - 1)
        )

    def susceptance_at(self, capacitors: Floats) -> Floats:
        return self.shunt_b_pu + self._by_bus(self.capacitor_bus, self.capacitor_b_pu * capacitors)

    @cached_property
    def typical_mva(self) -> Floats:
        """The order of each branch's flow, to scale the solver: its loads, or what its inverters can export."""
        path_z = self._along_paths(np.hypot(self.r_pu, self.x_pu))
        loads = np.hypot(*self.demand_mva(self.load_rated_kw)) + np.abs(
            self.susceptance_at(np.ones_like(self.capacitors))
        )
        exports = np.zeros(self.size)
        # A rise of some 5%, but next to a stiff source that says nothing of the inverter's size.
        exports[self.inverter_bus] = np.minimum(0.05 / (path_z[self.inverter_bus] + 1e-9), loads.sum() or 1.0)
        for bus in range(self.size - 1, 0, -1):
            loads[self.parent[bus]] += loads[bus]
            exports[self.parent[bus]] = max(exports[self.parent[bus]], exports[bus])
        flows = np.maximum(loads, exports)
        return np.maximum(flows, 1e-3 * (flows[0] or 1.0))

    def _along_paths(self, by_branch: Floats) -> Floats:
        sums = by_branch.copy()
        for bus in range(1, self.size):
            sums[bus] += sums[self.parent[bus]]
        return sums

    def _by_bus(self, buses: Ints, values: Floats) -> Floats:
        return np.bincount(buses + 1, values, minlength=self.size + 1)[1:].astype(np.float64)
