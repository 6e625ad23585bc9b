"""A model's own controls. An action that fits within a step is taken in it; a later one waits for its time."""

from collections.abc import Callable
from typing import Any

from feeders.flow import Flow
from feeders.layout import Layout
from feeders.opendss.properties import each_enabled, enable, flag, number
from feeders.timeseries.switches import SWITCH_CONTROLS

OFF, STATIC, TIME = -1, 0, 2  # the engine's control modes
_DELAYS = {"RegControl": ("delay", "tapdelay"), "CapControl": ("delay", "delayoff")}
_OTHERS = ("InvControl", "ExpControl", "StorageController", "GenDispatcher", "UPFCControl", "ESPVLControl")
_CONTROL_LIMIT_ERROR = 485
_ROUNDING_S = 1e-5  # the queue gives its times to nine digits


class Controls:
    """``stated_off`` is whether the model turned them off. ``after_action`` hears the name of each that acts.

    A snapshot, which has no schedule, has no inverter control, and its other controls act only with the taps.
    """

    def __init__(self, dss: Any, layout: Layout, stated_off: bool, after_action: Callable[[str], None]) -> None:
        self._dss, self._schedule, self._after_action = dss, layout.schedule, after_action
        self._stated_off = stated_off or not layout.schedule.steps
        if not layout.schedule.steps:
            enable(dss, [f"{kind}.{name}" for kind in _OTHERS[:2] for name in each_enabled(dss, kind)], False)
        delays_s = {
            f"{kind.lower()}.{name}": max(number(dss, delay) for delay in delays)
            for kind, delays in _DELAYS.items()
            for name in each_enabled(dss, kind)
        }
        self._voltage_controls = list(delays_s)
        self._slow = [name for name, delay_s in delays_s.items() if delay_s > self._schedule.step_s]
        self._slow_regulators = {name.partition(".")[2] for name in self._slow if name.startswith("regcontrol.")}
        self._has_switches = bool(layout.switches)
        self._has_others = any(name for kind in (*_OTHERS, *SWITCH_CONTROLS) for name in each_enabled(dss, kind))
        self._reverses = any(flag(dss, "reversible") or flag(dss, "cogen") for _ in each_enabled(dss, "RegControl"))
        self._held, self._step, self._old_handle = False, 0, 0
        self._switch_controls = [f"{kind}.{name}" for kind in SWITCH_CONTROLS for name in each_enabled(dss, kind)]
        self._is_warming_up = False

    @property
    def remember(self) -> bool:
        """Whether they may hold more than their positions from one step to the next."""
        return self._has_others or (not self._held and bool(self._slow or self._reverses))

    def begin_step(self, step: int, switching: bool) -> bool:
        """Without ``switching``, taps and capacitors are held. Gives whether any control may act.

        A warm-up's steps are negative. Each is taken as step 0, but no fuse, relay or switch acts in it.
        """
        if self._is_warming_up != (step < 0):
            self._is_warming_up = step < 0
            enable(self._dss, self._switch_controls, not self._is_warming_up)
        if self._has_others and self._held == switching:
            enable(self._dss, self._voltage_controls, switching)
        self._held, self._step = not switching, max(step, 0)
        acts = switching or (self._has_others and not self._stated_off)
        if acts and (self._slow or self._has_switches):
            self._old_handle = max((handle for _, handle, _ in self._queue()), default=0)
        return acts

    def solve(self, move: bool) -> Flow:
        solution = self._dss.Solution
        if move and (self._has_switches or (self._slow and not self._held)):
            return self._solve_in_time()
        solution.ControlMode(STATIC if move else OFF)
        try:
            solution.SolveSnap()
        except self._dss.DSSException as error:
            if error.args[0] != _CONTROL_LIMIT_ERROR:
                raise
            # The last control action has not been solved for yet, and the abort flag would block later solutions.
            self._dss.Text.Command("set controlmode=off")
            self._dss.CtrlQueue.ClearQueue()
            return self._unsettled()
        return Flow.CONVERGED if solution.Converged() else Flow.UNCONVERGED

    def _unsettled(self) -> Flow:
        return Flow.CONTROLS_UNSETTLED if self.solve(False) is Flow.CONVERGED else Flow.UNCONVERGED

    def _solve_in_time(self) -> Flow:
        """The engine's control loop: what is due as in its time mode, and then what is quick as in its static mode."""
        solution = self._dss.Solution
        solution.InitSnap()
        for iteration in range(1, solution.MaxControlIterations() + 1):
            solution.ControlIterations(iteration)
            solution.ControlMode(TIME)
            solution.SolveNoControl()
            if not solution.Converged():
                return Flow.UNCONVERGED
            solution.SampleControlDevices()
            queue = self._queue()
            solution.ControlActionsDone(False)
            solution.DoControlActions()
            if solution.ControlActionsDone():
                if not queue or not self._is_quick(*min(queue)):
                    return Flow.CONVERGED
                solution.ControlMode(STATIC)
                solution.DoControlActions()
            for name in dict.fromkeys(name for *_, name in queue):
                self._after_action(name)
        return self._unsettled()

    def _is_quick(self, due_s: float, handle: int, name: str) -> bool:
        """The first step brings taps and capacitors to the run's own load, whatever their delays."""
        if self._step == 0 and (f"regcontrol.{name}" in self._slow or f"capcontrol.{name}" in self._slow):
            return True
        within = due_s - self._schedule.end_s(self._step) <= self._schedule.step_s + _ROUNDING_S
        return within and handle > self._old_handle and name not in self._slow_regulators

    def _queue(self) -> list[tuple[float, int, str]]:
        """When each pending action is due, its serial number, and its control's name."""
        queue = self._dss.CtrlQueue
        rows = [line.split(",", 5) for line in queue.Queue()[1:]] if queue.QueueSize() else []
        return [(3600 * int(row[1]) + float(row[2]), int(row[0]), row[5].strip().lower()) for row in rows]
