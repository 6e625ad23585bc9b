"""The controller's deadline in a paced run. A step never waits beyond it: the last setpoints stand instead."""

import statistics
import time
from collections import deque
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from math import inf

from cosim.results.signals import ControlResult
from cosim.simulation.control_loop import Briefing, ControlLoop
from cosim.simulation.policy_thread import PolicyThread
from eem.devices.device import Command
from eem.policies.base import Decision
from eem.types import Measurement, StepInputs

# The deadline is this long before the setpoints must leave, for the jitter of the link and of the operating system.
_MARGIN_SHARE, _LONGEST_MARGIN_S = 0.1, 0.05
# Of a step: what the slowest device leaves. A policy has this even when others have put the run behind its clock.
_LEAST_SHARE = 0.25
_STEPS_REMEMBERED = 5  # their median passes over two frames that were held up on the way


class Deadline:
    """On this host's clock, from how early the last setpoints were where the run is paced. No clocks need agree."""

    def __init__(self, wall_step_s: float) -> None:
        self._wall_step_s, self._margin_s = wall_step_s, min(_MARGIN_SHARE * wall_step_s, _LONGEST_MARGIN_S)
        self._origins: deque[float] = deque(maxlen=_STEPS_REMEMBERED)
        self._sent_at: float | None = None

    def note_sent(self) -> None:
        self._sent_at = time.perf_counter()

    def of(self, step: int, slack_s: float, *, is_free: bool) -> float:
        """Once in each step, with the last one's slack. The first has none, as the clock starts with its setpoints."""
        if self._sent_at is None:
            return inf
        self._origins.append(self._sent_at + slack_s - (step - 1) * self._wall_step_s)
        deadline = statistics.median_high(self._origins) + step * self._wall_step_s - self._margin_s
        return max(deadline, time.perf_counter() + _LEAST_SHARE * self._wall_step_s) if is_free else deadline


class TimedControl:
    """A ControlLoop's step, made in the stepping thread while its policy works in ``thread``."""

    def __init__(self, loop: ControlLoop, thread: PolicyThread, wall_step_s: float) -> None:
        self._loop, self._thread, self._deadline = loop, thread, Deadline(wall_step_s)
        self._asked: Future[tuple[Decision, float]] | None = None

    def step(self, forecast: StepInputs, true: Measurement | None, slack_s: float) -> tuple[Command, ControlResult]:
        step, loop = forecast.step, self._loop
        deadline = self._deadline.of(step, slack_s, is_free=self._thread.is_idle)
        briefing = loop.open(forecast, true)
        sent = self._dispatch(step, briefing, deadline) if briefing else loop.send(step, None)
        self._deadline.note_sent()
        return sent

    def _dispatch(self, step: int, briefing: Briefing, deadline: float) -> tuple[Command, ControlResult]:
        loop, thread = self._loop, self._thread
        asked = self._asked = self._asked or thread.submit(lambda: (loop.decide(briefing), time.perf_counter()), step)
        with suppress(TimeoutError):
            decision, answered_at = asked.result(None if deadline == inf else max(deadline - time.perf_counter(), 0))
            if answered_at <= deadline:  # native code may have kept this thread from waking in time
                self._asked = None
                return loop.send(step, decision)
        if not loop.is_due(step + 1):  # the answer is for the later steps of its period too
            return loop.miss(step)
        self._asked, began = None, not asked.cancel()
        thread.submit(loop.policy.withdraw if began else partial(loop.skip, briefing), step)
        return loop.miss(step, began=began)
