"""How the feeder answers its inverters, taps and capacitors. Taken once, to design and to guide control."""

from functools import cached_property

import numpy as np
from scipy import sparse

from eem.models.unbalanced.network import Network
from eem.models.unbalanced.power_flow import PowerFlow
from eem.models.unbalanced.sensitivity import output_gradients
from eem.types import KW_PER_MW, Floats

_COLUMNS_AT_ONCE = 64  # about 10 MB on the largest feeders
_TRIAL_TAP = 0.00625  # the usual step
_TRIAL_TOLERANCE_PU = 1e-6  # as the slopes are differences of two solutions


class Responses:
    """*Outputs* are the monitored squared voltages, then the relays' squared readings. Powers are in kW and kvar."""

    def __init__(self, network: Network) -> None:
        self._flow = flow = PowerFlow(network)
        self._jacobian = flow.factorise(flow.start.legs, flow.start_mva)
        self._outputs = output_gradients(flow, flow.start.nodes, flow.setting)
        self._terminals = flow.terminal_gradients(flow.start.nodes)
        self.monitored = len(network.meter_nodes)

    def _answers(self, gradients: sparse.csr_array, changes_kw: Floats) -> Floats:
        parts = np.array_split(changes_kw / KW_PER_MW, -(-len(changes_kw) // _COLUMNS_AT_ONCE))
        return np.vstack([(gradients @ self._flow.voltage_change(self._jacobian, part).T).real.T for part in parts])

    def outputs(self, changes_kw: Floats) -> Floats:
        """A row for each row of changes of (every p, then every q)."""
        return self._answers(self._outputs, changes_kw)

    @cached_property
    def terminal(self) -> tuple[Floats, Floats]:
        """(R, X): of each terminal voltage, in pu, to each inverter's P and to its Q."""
        by_p, by_q = np.split(self._answers(self._terminals, np.eye(2 * self._flow.inverter_count)), 2)
        return by_p.T, by_q.T

    @cached_property
    def to_positions(self) -> tuple[Floats, Floats]:
        """Of the outputs and of the terminal voltages: a row for each tap ratio, then for each capacitor step."""
        flow, start, taps = self._flow, self._flow.positions, len(self._flow.network.taps)
        changes = np.where(np.arange(len(start)) < taps, _TRIAL_TAP, 1 - 2 * start)
        values = []
        for positions in (*(start + np.diag(changes)), start):
            flow.set_positions(positions)
            found = flow.solve(flow.start_mva, flow.start.legs, self._jacobian, _TRIAL_TOLERANCE_PU)
            relays = [flow.relays.squared(found.nodes)] if flow.relays else []
            values.append(np.concatenate([np.abs(flow.meters @ found.nodes) ** 2, *relays, flow.terminal_pu(found)]))
        slopes = (np.array(values)[:-1] - values[-1]) / changes[:, None]
        return slopes[:, : -flow.inverter_count], slopes[:, -flow.inverter_count :]
