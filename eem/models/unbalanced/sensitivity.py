"""First-order effects of the inverters on a network, from a Jacobian that was factorised somewhere near.

Slopes are per MW and Mvar, over x = (every p, then every q). *Outputs* are the monitored squared voltages, and then
the relays' squared readings. A regulator's current is a small difference of voltages, so a change of the voltages is
always read at the Jacobian's own taps.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgesv

from eem.models.unbalanced.matrices import Setting
from eem.models.unbalanced.power_flow import PowerFlow, Voltages
from eem.types import Complexes, Floats, Ints, SolverError

_MOST_ROWS_KEPT = 1500  # 24 MB with 1000 inverters
# Up to here, correcting for the inverters is quicker than the sparse solves that it saves.
_CORRECTED_LEGS, _CORRECTED_ENTRIES = 60, 100_000  # the inverters' legs, and those times the nodes
_LOAD_WEIGHT = 8.0  # the loads' part changes slowly, so it can be held to a per cent for few factorisations


class Solution(NamedTuple):
    setting: Setting
    voltages: Voltages
    rated_mva: Complexes


class Slopes(Protocol):
    @property
    def setting(self) -> Setting: ...

    def of_outputs(self, rows: Ints) -> Floats: ...

    def output_change(self, change_mw: Floats) -> Floats: ...

    def voltage_change(self, change_mw: Floats) -> Complexes: ...

    def priced(self, output_prices: Floats) -> Floats:
        """Of the first outputs, at these prices."""

    def of_sum(self, by_node: Complexes, by_leg: Complexes) -> Floats:
        """Of a function that changes by Re(conj(by_node) . dV + conj(by_leg) . du)."""

    def of_phasors(self, rows: Complexes) -> Complexes:
        """Of those that are these rows times the node voltages."""

    def of_terminals(self) -> Floats | None:
        """Of each inverter's voltage, in pu. None where that would take a solve for each."""


def output_gradients(flow: PowerFlow, voltage: Complexes, setting: Setting) -> sparse.csr_array:
    """G, with which the outputs change by Re(G dV)."""
    meters, metered = flow.meters, flow.meters @ voltage
    data = meters.data * (2 * metered.conj()).repeat(np.diff(meters.indptr))
    gradients = sparse.csr_array((data, meters.indices, meters.indptr), shape=meters.shape)
    return sparse.vstack([gradients, setting.relays.gradients(voltage)], format="csr") if setting.relays else gradients


class Sensitivity(ABC):
    """One factorisation, which serves the solutions whose ``signature`` is near its own."""

    def __init__(self, flow: PowerFlow, taken_at: Solution) -> None:
        self.flow, self.taken_at = flow, taken_at
        self.jacobian = flow.factorise(taken_at.voltages.legs, taken_at.rated_mva, taken_at.setting)

    @staticmethod
    def kind_for(flow: PowerFlow) -> type["Sensitivity"]:
        nodes, legs = flow.inverters_to_nodes.shape
        return _Corrected if legs <= _CORRECTED_LEGS and nodes * legs <= _CORRECTED_ENTRIES else _Borrowed

    @staticmethod
    @abstractmethod
    def signature(flow: PowerFlow, solution: Solution) -> Complexes:
        """Slopes err by up to twice the largest difference of two signatures, as a share of themselves."""

    @abstractmethod
    def at(self, solution: Solution, metered: Complexes) -> Slopes: ...


class _Borrowed(Sensitivity):
    """For a large network or fleet: the outputs' slopes are those where it was taken, each found when asked for."""

    def __init__(self, flow: PowerFlow, taken_at: Solution) -> None:
        super().__init__(flow, taken_at)
        self.gradients = output_gradients(flow, taken_at.voltages.nodes, taken_at.setting)
        self._rows: dict[int, Floats] = {}

    @staticmethod
    def signature(flow: PowerFlow, solution: Solution) -> Complexes:
        return solution.voltages.legs

    def at(self, solution: Solution, metered: Complexes) -> Slopes:
        return _BorrowedSlopes(self, solution.voltages.legs, metered)

    def of_outputs(self, rows: Ints) -> Floats:
        """Each row is solved for alone, so that its rounding does not depend on which others were asked for."""
        outputs = self.gradients
        if len(self._rows) > _MOST_ROWS_KEPT:
            self._rows.clear()
        slopes = np.empty((len(rows), 2 * self.flow.inverter_count))
        for place, row in enumerate(rows.tolist()):
            if row not in self._rows:
                entries = slice(outputs.indptr[row], outputs.indptr[row + 1])
                gradient = np.zeros((1, outputs.shape[1]), dtype=np.complex128)
                gradient[0, outputs.indices[entries]] = outputs.data[entries].conj()
                self._rows[row] = self.flow.slopes(self.jacobian, gradient, self.jacobian.leg_voltage)[0]
            slopes[place] = self._rows[row]
        return slopes


class _BorrowedSlopes:
    def __init__(self, taken: _Borrowed, leg_voltage: Complexes, metered: Complexes) -> None:
        self._taken, self._flow, self._leg_voltage, self._metered = taken, taken.flow, leg_voltage, metered
        self.setting, self.of_outputs = taken.jacobian.setting, taken.of_outputs

    def output_change(self, change_mw: Floats) -> Floats:
        return (self._taken.gradients @ self.voltage_change(change_mw)).real

    def voltage_change(self, change_mw: Floats) -> Complexes:
        return self._flow.voltage_change(self._taken.jacobian, change_mw[None])[0]

    def priced(self, output_prices: Floats) -> Floats:
        monitored = len(self._metered)
        gradient = self._flow.meters_to_nodes @ (2 * output_prices[:monitored] * self._metered)
        relays = monitored + output_prices[monitored:].nonzero()[0]
        return self._of(gradient[None])[0] + output_prices[relays] @ self.of_outputs(relays)

    def of_sum(self, by_node: Complexes, by_leg: Complexes) -> Floats:
        return self._of((by_node + self._flow.legs_to_nodes @ by_leg)[None])[0]

    def of_phasors(self, rows: Complexes) -> Complexes:
        return self._of(rows.conj()) + 1j * self._of(1j * rows.conj())

    def of_terminals(self) -> None:
        return None

    def _of(self, gradients: Complexes) -> Floats:
        return self._flow.slopes(self._taken.jacobian, gradients, self._leg_voltage)


class _Corrected(Sensitivity):
    """For a small one: it keeps the answer to a current into each inverter's leg, and corrects that for the inverters'
    present powers and voltages. Only the loads' part is then borrowed, so the sun may change as it will.

    Its matrices have a row for a real current into each leg, and after each a row for an imaginary one.
    """

    def __init__(self, flow: PowerFlow, taken_at: Solution) -> None:
        super().__init__(flow, taken_at)
        legs, relays = flow.inverters_to_nodes.T.toarray(), taken_at.setting.relays
        self.nodes = self.jacobian.solve((legs[:, None] * np.array([[1], [1j]])).reshape(2 * len(legs), -1))
        self.nodes_and_legs = np.hstack([self.nodes, self.nodes @ flow.legs_to_nodes]).copy().view(np.float64)
        self.meters = np.ascontiguousarray(self.nodes @ flow.meters_to_nodes)
        self.signals = self.nodes @ relays.signals.T if relays else self.nodes[:, :0]
        self.mirrored_legs = (self.nodes @ legs.T).conj()
        self.shares = shares = (
            np.arange(flow.inverter_count)[:, None] == flow.network.inverter_of_leg
        ) * flow.inverter_share
        self._conjugate_powers, self._identity = np.vstack([shares, -1j * shares]), np.eye(2 * len(legs))

    @staticmethod
    def signature(flow: PowerFlow, solution: Solution) -> Complexes:
        """The voltages by which the loads answer a rise of all voltages, and the taps."""
        u, impedance = solution.voltages.legs, solution.setting.impedance
        currents = (solution.rated_mva * flow.start.legs / (u * u)).conj()
        currents[flow.load_legs :] = 0
        taps = solution.setting.positions[: len(flow.network.taps)]
        return np.concatenate([_LOAD_WEIGHT * impedance.at_legs(impedance.respond(0.0, currents)), taps])

    def at(self, solution: Solution, metered: Complexes) -> Slopes:
        first = self.flow.load_legs
        per_volt = (1 / solution.voltages.legs[first:]).conj()
        # An inverter's current follows its own voltage, by this much more than where the Jacobian was taken.
        more = solution.rated_mva[first:].conj() * per_volt * per_volt + self.jacobian.conjugate[first:]
        loop = self._identity - (self.mirrored_legs * more).view(np.float64)
        *_, currents, failed = dgesv(loop.T, (self._conjugate_powers * per_volt).view(np.float64).T, 1, 1)
        if failed:
            raise SolverError("the network's Jacobian is singular")
        return _CorrectedSlopes(self, solution, metered, currents)


class _CorrectedSlopes:
    def __init__(self, taken: _Corrected, solution: Solution, metered: Complexes, currents: Floats) -> None:
        """``currents`` has a column for each of x."""
        self._taken, self._solution, self._metered, self._currents = taken, solution, metered, currents
        self.setting = taken.jacobian.setting

    @cached_property
    def _outputs(self) -> Floats:
        by_current = (self._taken.meters * (2 * self._metered.conj())).real
        if relays := self._solution.setting.relays:
            by_current = np.hstack([by_current, relays.changes(self._solution.voltages.nodes, self._taken.signals)])
        return np.ascontiguousarray(by_current).T.dot(self._currents)

    def of_outputs(self, rows: Ints) -> Floats:
        return self._outputs.take(rows, axis=0)

    def output_change(self, change_mw: Floats) -> Floats:
        return self._outputs.dot(change_mw)

    def voltage_change(self, change_mw: Floats) -> Complexes:
        return self._currents.dot(change_mw).dot(self._taken.nodes.view(np.float64)).view(np.complex128)

    def priced(self, output_prices: Floats) -> Floats:
        return output_prices.dot(self._outputs[: len(output_prices)])

    def of_sum(self, by_node: Complexes, by_leg: Complexes) -> Floats:
        return self._taken.nodes_and_legs.dot(np.concatenate([by_node, by_leg]).view(np.float64)).dot(self._currents)

    def of_phasors(self, rows: Complexes) -> Complexes:
        return rows @ self._taken.nodes.T @ self._currents

    def of_terminals(self) -> Floats:
        u = self._solution.voltages.legs[self._taken.flow.load_legs :]
        return self._taken.shares @ (self._taken.mirrored_legs * (u / np.abs(u))).real.T @ self._currents
