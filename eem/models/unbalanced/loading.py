"""Limits on line and transformer currents and on unbalance: each keeps a phasor within the unit circle."""

import numpy as np

from eem.models.unbalanced.matrices import Setting
from eem.models.unbalanced.power_flow import PowerFlow
from eem.state import Stateful
from eem.types import Complexes, Floats

TOLERANCE = 1e-3  # of a limit, which is never known closer
_NEAR = 0.9  # of its limit; a phasor below this leaves the working set
_ALIKE = 0.05  # conductors in series carry nearly one current, and the worst of them stands for the rest
_BATCH = 12  # added in a round: a few for each phase


class Loading(Stateful):
    """The solver carries only the ``rows`` that are near their limits, of the thousands that a feeder may have."""

    STATE = ("rows",)

    def __init__(self, flow: PowerFlow) -> None:
        self._flow, self.rows = flow, np.zeros(0, dtype=np.intp)
        self.allowed: Floats | float = 1.0  # above 1 for an overload that exists without the sun

    def phasors(self, voltage: Complexes) -> Complexes:
        """All of them."""
        lines = self._flow.setting.lines
        return voltage[:0] if lines is None else lines @ voltage * self._scale(voltage)

    def moved(self, voltage: Complexes, change: Complexes, setting: Setting) -> Complexes:
        """All of them, after a small change of the voltages that was found at another setting."""
        if setting.lines is None:
            return voltage[:0]
        return self.phasors(voltage) + setting.lines @ change * self._scale(voltage)

    def matrix(self, voltage: Complexes, setting: Setting) -> Complexes:
        """From node voltages to the working set's phasors."""
        assert setting.lines is not None
        return self._scale(voltage)[self.rows, None] * setting.lines[self.rows].toarray()

    def _scale(self, voltage: Complexes) -> Floats:
        network, scale = self._flow.network, np.ones(self._flow.line_count)
        positive = np.abs((voltage[network.sequence_nodes] * network.sequence_weights).sum(axis=1))
        scale[len(scale) - len(positive) :] = 1 / positive
        return scale / self.allowed

    def add_broken(self, voltage: Complexes) -> bool:
        phasors = self.phasors(voltage)
        sizes = np.abs(phasors)
        # Where a limit is lost anyway, only a worse one matters.
        broken = np.flatnonzero(sizes > sizes[self.rows].max(initial=1.0) + TOLERANCE)
        broken, before = broken[np.argsort(-sizes[broken], kind="stable")], len(self.rows)
        while len(broken) and len(self.rows) < before + _BATCH:
            self.rows = np.append(self.rows, broken[0])
            broken = broken[np.abs(phasors[broken] - phasors[broken[0]]) > _ALIKE]
        return len(self.rows) > before

    def prune(self, voltage: Complexes) -> None:
        self.rows = self.rows[np.abs(self.phasors(voltage)[self.rows]) > _NEAR]
