"""Tell a part that is stuck, or never joins, from one that is only slow."""

import time
from collections.abc import Sequence

from cosim.child import Child
from federates.job import Job

_STOPPED_S = 3.0
_SLOW_S = 3.0
_SILENT_S = 1.5
_BEFORE_JOINING = ("starting", "joining")


class Deadlines:
    def __init__(self, job: Job, children: Sequence[Child]) -> None:
        limits = job.case.settings["run"]
        self._broker, self._children = job.broker, children
        self._wall_step_s = job.case.wall_step_s or 0.0
        self._start_limit_s = limits["start_timeout_s"]
        self._step_limit_s = limits["step_timeout_s"] + self._wall_step_s
        self._began = self._checked = time.monotonic()
        self._trusted_from = 0.0

    def missed(self) -> str | None:
        """Why the run must stop, if it must. Call it several times a second."""
        now = time.monotonic()
        if now - self._checked > _STOPPED_S:  # the supervisor itself was held up, so what it knows is old
            self._began += now - self._checked
            self._trusted_from = now + 1
        self._checked = now
        if now < self._trusted_from:
            return None
        active = [child for child in self._children if child.phase != "failed"]
        if any(child.phase == "working" for child in active):  # such as the grid, solving the steps before a resume
            self._began = now
        stuck = next(filter(None, map(self._stuck, active)), None)
        return stuck or self._late_to_join(active, now - self._began) or self._stalled(active)

    def slow(self) -> str:
        """Who is being waited for, if that takes long."""
        child = self._busy_for(_SLOW_S + self._wall_step_s)
        return f"the {child.name} is slow: {_working_s(child):.0f} s on {_step(child)}" if child else ""

    def holding_up(self) -> str:
        """For a failure that came of waiting: the part that was waited for, if it is here."""
        child = self._busy_for(max(self._wall_step_s, 0.5))
        if child is None:
            return ""
        child.dump_stacks()
        return f". The {child.name} had spent {_working_s(child):.1f} s on {_step(child)}; {_where(child)}"

    def _busy_for(self, least_s: float) -> Child | None:
        return next((child for child in self._children if _working_s(child) > least_s), None)

    def _stuck(self, child: Child) -> str | None:
        """Silence alone proves nothing, as native code can hold the interpreter for as long as it works."""
        if time.monotonic() - child.heard_at > _STOPPED_S and child.is_stopped():
            what = "never joined" if child.phase in _BEFORE_JOINING else "is stuck"
            return f"the {child.name} {what}: its process has been stopped, as by SIGSTOP"
        if _working_s(child) > self._step_limit_s:
            state = "still computing" if child.is_computing() else "blocked"
            child.dump_stacks()
            return (
                f"the {child.name} is stuck: it is {state} after {self._step_limit_s:g} s on {_step(child)}. "
                f"{_where(child)}; if it is only slow, raise run.step_timeout_s"
            )
        return None

    def _late_to_join(self, active: Sequence[Child], waited_s: float) -> str | None:
        if waited_s <= self._start_limit_s:
            return None
        within = f"within run.start_timeout_s, {self._start_limit_s:g} s"
        late = [child.name for child in active if child.phase in _BEFORE_JOINING]
        if self._broker.across_hosts and any(child.phase == "joining" for child in active):
            return f"the {late[0]} found no broker at {self._broker.host}:{self._broker.port} {within}"
        if late:  # the others cannot join before the broker listens
            return f"the {'broker' if 'broker' in late else ' and the '.join(late)} never joined {within}"
        if not self._broker.across_hosts and all(child.phase == "joined" for child in _federates(active)):
            return f"the federation did not start {within}"
        return None

    def _stalled(self, active: Sequence[Child]) -> str | None:
        """A stuck part's own host names it sooner. Elsewhere it can only be seen that nothing moves."""
        limit_s = 2 * self._step_limit_s
        waiting = [child for child in _federates(active) if child.name != "player" and not child.done]
        if waiting and all(child.phase == "waiting" and child.in_phase_s > limit_s for child in waiting):
            return f"the {waiting[0].name} has waited {limit_s:g} s for step {waiting[0].step}, and nothing came"
        return None


def _federates(children: Sequence[Child]) -> list[Child]:
    return [child for child in children if child.name != "broker"]


def _working_s(child: Child) -> float:
    """Waiting never silences a process. So one that falls silent has begun work that holds its interpreter."""
    silent_s = time.monotonic() - child.heard_at
    if child.done or child.name == "broker":
        return 0.0
    if child.phase == "working":
        return child.in_phase_s + silent_s
    return silent_s if child.phase in ("waiting", "pacing") and silent_s > _SILENT_S else 0.0


def _step(child: Child) -> str:
    return f"step {child.step}" + ("" if child.phase == "working" else " or a later one")


def _where(child: Child) -> str:
    return f"logs/{child.name}.log shows where"
