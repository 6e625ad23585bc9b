"""What the feeder would do under another sun, once the inverters' curves have answered."""

import numpy as np

from eem.devices.curves import settle
from eem.devices.device import Command
from eem.devices.fleet import Fleet
from eem.devices.pv_inverter import PvInverters
from eem.models.unbalanced.model import UnbalancedModel
from eem.policies.local.design import CurveDesign
from eem.problem import Dispatch
from eem.types import KW_PER_MW, Floats

_ROUGH_PU, _SETTLED_PU = 3e-4, 5e-5  # for the curves on a linearised feeder, before a power flow and after it
_POWER_FLOWS, _SMALL_CHANGE = 3, 0.04  # until the curves move by less than this share of the fleet, which is linear
_TAP_RELIEF = 0.7  # of the tap steps that the relays call for: the curves undo some of them


class CurveResponse:
    """By Newton's method: the curves settle on the linearised feeder, which is then linearised where they did."""

    def __init__(
        self,
        model: UnbalancedModel,
        design: CurveDesign,
        fleet: Fleet,
        command: Command,
        load_kw: Floats,
        result: Dispatch,
    ) -> None:
        self._model, self._design, self._command, self._load_kw = model, design, command, load_kw
        self._devices, self._small_kw = PvInverters(fleet), _SMALL_CHANGE * fleet.kva.sum()
        self._x_kw = np.concatenate([result.p_kw, result.q_kvar])
        self._point = model.state.at(load_kw, result.p_kw, result.q_kvar)

    def under(self, sun_kw: Floats) -> tuple[Floats, Floats, Floats]:
        """The squared voltages, what the taps would add to them, and the loading. Raises SolverError."""
        state, count = self._model.state, len(sun_kw)
        x_kw = self._on_linearised(sun_kw, _ROUGH_PU)
        for _ in range(_POWER_FLOWS):
            self._point, self._x_kw = state.nearby(self._load_kw, x_kw[:count], x_kw[count:]), x_kw
            x_kw = self._on_linearised(sun_kw, _SETTLED_PU)
            if np.abs(x_kw - self._x_kw).sum() < self._small_kw:
                break
        squared, sizes = self._point.after((x_kw - self._x_kw) / KW_PER_MW)
        return squared[: state.monitored], self._by_taps(squared[state.monitored :]), sizes

    def _on_linearised(self, sun_kw: Floats, tolerance_pu: float) -> Floats:
        """Every p, then every q."""
        state, design, x_kw = self._model.state, self._design, self._x_kw
        around_pu = state.flow.terminal_pu(self._point.solution.voltages) + state.terminal_correction
        slopes = self._point.slopes.of_terminals()
        slopes = design.by_power if slopes is None else slopes / KW_PER_MW

        def respond(trial_pu: Floats) -> Floats:
            nonlocal x_kw
            x_kw = np.concatenate(self._devices.respond(self._command, sun_kw, trial_pu))
            return trial_pu + design.closed_loop.dot(around_pu + slopes.dot(x_kw - self._x_kw) - trial_pu)

        settle(respond, around_pu, tolerance_pu, damping=1.0)
        return x_kw

    def _by_taps(self, readings2: Floats) -> Floats:
        state, relays = self._model.state, self._model.relays
        if not len(readings2):
            return np.zeros(state.monitored)
        slopes = self._model.responses.to_positions[0][relays.position, : state.monitored]
        steps = relays.wanted_steps(np.sqrt(np.maximum(readings2, 0)), state.flow.positions)
        return _TAP_RELIEF * (steps * relays.step * relays.trusted * relays.is_regulator) @ slopes
