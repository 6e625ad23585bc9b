"""The curves' slopes, chosen from the model, and the volt-var curve through a setpoint."""

import numpy as np

from eem.devices.curves import LocalCurves
from eem.devices.fleet import Fleet
from eem.models.unbalanced.relays import Relays
from eem.models.unbalanced.responses import Responses
from eem.types import Floats

# What IEEE 1547-2018 lets one set, in pu: the reference voltage, and how far from it the outer points may lie.
_REFERENCE_PU, _NEAREST_PU, _FARTHEST_PU = (0.95, 1.05), 0.02, 0.18
_STEEPEST = 22.0  # kVA per pu: the steepest curve that reaches category B's 0.44 kVA, within 0.02 pu
# A first-order lag of time constant T behind a dead time D is stable below a gain of about (pi / 2) T / D. The
# standard's 5 s response has T = 2.2 s, so this gain bears 0.45 s of dead time.
_LOOP_GAIN = 8.0
_SAMPLED_GAIN = 0.5  # a lab device's curve sees the step before, which is stable only below 1
_TAP_AUTHORITY = 0.35  # the share of a tap step that must still reach its own relay, or the two would fight
_SOFTENING = 0.8  # of the slopes behind a regulator, in each round until it has that share


class CurveDesign:
    """With q = q_set - slope x (v - v_set), a change d in the terminal voltages shrinks to (I + X slope)^-1 d."""

    def __init__(self, fleet: Fleet, responses: Responses, relays: Relays, sampled: np.ndarray) -> None:
        self.by_power = np.hstack(responses.terminal)
        self.by_p, self.by_q = np.hsplit(self.by_power, 2)
        # By Gershgorin's theorem, no mode of the loop has a higher gain than the largest of these row sums.
        coupling = np.maximum(np.abs(self.by_q) @ fleet.kva, 1e-12)
        per_kva = np.minimum(_STEEPEST, _LOOP_GAIN / coupling)
        among_sampled = np.maximum(np.abs(self.by_q) @ (fleet.kva * sampled), 1e-12)
        self.slope = fleet.kva * np.where(sampled, np.minimum(per_kva, _SAMPLED_GAIN / among_sampled), per_kva)
        if relays.is_regulator.any():
            self._give_way(responses, relays)
        self.closed_loop = np.linalg.inv(np.eye(len(self.slope)) + self.by_q * self.slope)

    def _give_way(self, responses: Responses, relays: Relays) -> None:
        """Curves undo a tap step, and line-drop compensation reads their current as a call for another."""
        own, taps = np.flatnonzero(relays.is_regulator), relays.position[relays.is_regulator]
        outputs, terminals = (part[taps] for part in responses.to_positions)
        readings = np.arange(len(own)), responses.monitored + own
        behind = np.abs(terminals) > 0.5
        for _ in range(20):
            settled = np.linalg.solve(np.eye(len(self.slope)) + self.by_q * self.slope, terminals.T).T
            undone = responses.outputs(np.hstack([0 * settled, -self.slope * settled]))
            fought = (1 + undone[readings] / outputs[readings]) < _TAP_AUTHORITY
            if not fought.any():
                return
            self.slope = np.where(behind[fought].any(axis=0), _SOFTENING, 1.0) * self.slope

    def settled_kw(self, p_change_kw: Floats) -> Floats:
        """For each row of changes of P: that, and the change of Q with which the curves answer it."""
        return np.hstack([p_change_kw, -self.slope * (self.closed_loop @ (self.by_p @ p_change_kw.T)).T])

    def curves(self, v_pu: Floats, q_kvar: Floats, q_min_kvar: Floats, q_max_kvar: Floats) -> LocalCurves:
        """Through each (v, q), with no dead band, and flat from the limits of Q on."""
        reference_pu = np.clip(v_pu, *_REFERENCE_PU)
        middle = np.clip(q_kvar + self.slope * (v_pu - reference_pu), q_min_kvar, q_max_kvar)
        reach = self.slope * _FARTHEST_PU
        # The standard's first point injects and its last absorbs, however soft the slope.
        most = np.maximum(np.minimum(q_max_kvar, middle + reach), 0)
        least = np.minimum(np.maximum(q_min_kvar, middle - reach), 0)
        below, above = (
            np.clip(span / self.slope, _NEAREST_PU, _FARTHEST_PU) for span in (most - middle, middle - least)
        )
        at_pu = np.column_stack([reference_pu - below, reference_pu, reference_pu, reference_pu + above])
        return LocalCurves(np.stack([at_pu, np.column_stack([most, middle, middle, least])], axis=2))
