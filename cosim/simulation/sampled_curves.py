"""Volt-var and volt-watt for lab devices, which learn each voltage a step late. Arrays have a value for each device."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from eem.devices.curves import LocalCurves
from eem.devices.device import Command
from eem.devices.fleet import Fleet
from eem.types import Floats
from hil.safety.damping import step_share

_BESIDE_CORNER_PU = 0.001  # so that a vertical step in a curve counts as a slope over 0.002 pu


class SampledCurves:
    """Damps whatever curves a command holds, by the law of hil/safety/damping.py.

    ``chosen`` are the devices' inverters in the fleet. ``on_device`` marks those that hold the curves themselves: their
    voltage is damped instead. ``sensitivity`` gives that law's array, and is called only for a command with curves.
    """

    def __init__(
        self, fleet: Fleet, chosen: Sequence[int], on_device: Sequence[bool], sensitivity: Callable[[], Floats]
    ) -> None:
        self._fleet = fleet
        self._chosen = list(chosen)
        self._on_device = np.array(on_device)
        self._sensitivity = sensitivity
        self._v_pu = np.ones(len(chosen))
        self.setpoints: Floats | None = None  # the last ceilings and Q, before a ceiling that came with the curves

    def share(self, command: Command) -> Floats:
        return step_share(self._sensitivity(), self._slopes(command))

    def step(self, command: Command, v_pu: Floats, unavailable: Floats) -> tuple[Floats, Floats, Floats]:
        """The ceilings, Q, and the grid simulators' voltages. ``v_pu`` is of the last step, and NaN in the first."""
        if command.curves is None:
            self.setpoints = np.array([self._fleet.s_max_kva, command.q_set_kvar])[:, self._chosen]
            return command.p_set_kw[self._chosen], command.q_set_kvar[self._chosen], v_pu
        slopes = self._slopes(command)
        share = step_share(self._sensitivity(), slopes)
        is_known = np.isfinite(v_pu)
        known_pu = np.where(is_known, v_pu, self._v_pu)
        self._v_pu = self._v_pu + share * (known_pu - self._v_pu)
        target = self._at(command, known_pu)
        last = target if self.setpoints is None else self.setpoints
        if self.setpoints is None and isinstance(command.curves, LocalCurves):
            last = np.array([target[0], command.q_set_kvar[self._chosen]])  # such a curve may be centred far from 1 pu
        moved = np.where(slopes > 0, last + is_known * share * (target - last), target)
        moved[1, (unavailable > 0) & (slopes[1] > 0)] = 0  # what a tripped device does not give must not build up
        self.setpoints = setpoints = np.where(self._on_device, self._at(command, self._v_pu), moved)
        sent_kw = command.p_set_kw[self._chosen] if isinstance(command.curves, LocalCurves) else np.inf
        return np.minimum(setpoints[0], sent_kw), setpoints[1], np.where(self._on_device, self._v_pu, v_pu)

    def _at(self, command: Command, v_pu: Floats) -> Floats:
        """What the curves alone ask for: (2, devices), in kW and kvar."""
        terminal_pu = np.ones(len(self._fleet.names))
        terminal_pu[self._chosen] = v_pu
        return np.array(replace(command, p_set_kw=self._fleet.s_max_kva).setpoints(terminal_pu))[:, self._chosen]

    def _slopes(self, command: Command) -> Floats:
        """The steepest: (2, devices), in kW and kvar for each pu."""
        curves = command.curves
        if isinstance(curves, LocalCurves):
            lines = [line for line in (curves.volt_var, curves.volt_watt) if line is not None]
            corners_pu = np.nan_to_num(np.hstack([line[self._chosen, :, 0] for line in lines]).T, nan=1.0)
        else:
            points = (*curves.volt_var, *(curves.volt_watt or ())) if curves else ()
            corners_pu = np.outer([v_pu for v_pu, _ in points], np.ones(len(self._chosen)))
        at_pu = np.sort(np.vstack([corners_pu - _BESIDE_CORNER_PU, corners_pu + _BESIDE_CORNER_PU]), axis=0)
        rises = np.diff([self._at(command, v_pu) for v_pu in at_pu], axis=0)
        return np.abs(rises / np.maximum(np.diff(at_pu, axis=0), 1e-9)[:, None]).max(axis=0, initial=0)
