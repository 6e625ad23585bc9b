"""Tell a federate that is stuck, or never joins, from one that is only slow."""

import time
from collections.abc import Sequence

from cosim.supervision.federate_process import FederateProcess
from cosim.supervision.job import Job

_STOPPED_S = 3.0
SLOW_S = 3.0
_SILENT_S = 1.5
_BEFORE_JOINING = ("starting", "joining")


class Deadlines:
    def __init__(self, job: Job, federates: Sequence[FederateProcess]) -> None:
        self._broker, self._federates = job.broker, federates
        self._wall_step_s = job.case.scenario.wall_step_s or 0.0
        self._start_limit_s = job.case.scenario.run.start_timeout_s
        self._step_limit_s = job.step_limit_s
        self._began = self._checked = time.monotonic()
        self._trusted_from = 0.0
        self.why_not_started = ""  # as a federate of an open federation sees it

    def missed(self) -> str | None:
        """Why the run must stop, if it must. Call it several times a second."""
        now = time.monotonic()
        if now - self._checked > _STOPPED_S:  # the supervisor itself was held up, so what it knows is old
            self._began += now - self._checked
            self._trusted_from = now + 1
        self._checked = now
        if now < self._trusted_from:
            return None
        active = [federate for federate in self._federates if federate.phase != "failed"]
        if any(federate.phase == "working" for federate in active):  # such as the grid, catching up
            self._began = now
        stuck = next(filter(None, map(self._stuck, active)), None)
        return stuck or self._late_to_join(active, now - self._began) or self._stalled(active)

    def slow(self) -> str:
        """Who is being waited for, if that takes long."""
        joined = [each for each in self._federates if each.phase == "joined" and each.in_phase_s > SLOW_S]
        if joined and self._broker.is_open:
            return "waiting for the other federates to join"
        federate = self._busy_for(SLOW_S + self._wall_step_s)
        return f"the {federate.name} is slow: {_working_s(federate):.0f} s on {_step(federate)}" if federate else ""

    def holding_up(self) -> str:
        """For a failure that came of waiting: the federate that was waited for, if it is here."""
        federate = self._busy_for(max(self._wall_step_s, 0.5))
        if federate is None:
            return ""
        federate.dump_stacks()
        return f". The {federate.name} had spent {_working_s(federate):.1f} s on {_step(federate)}; {_where(federate)}"

    def _busy_for(self, least_s: float) -> FederateProcess | None:
        return next((federate for federate in self._federates if _working_s(federate) > least_s), None)

    def _stuck(self, federate: FederateProcess) -> str | None:
        """Silence alone proves nothing, as native code can hold the interpreter for as long as it works."""
        if time.monotonic() - federate.heard_at > _STOPPED_S and federate.is_stopped():
            what = "never joined" if federate.phase in _BEFORE_JOINING else "is stuck"
            return f"the {federate.name} {what}: its process has been stopped, as by SIGSTOP"
        if _working_s(federate) > self._step_limit_s:
            state = "still computing" if federate.is_computing() else "blocked"
            federate.dump_stacks()
            return (
                f"the {federate.name} is stuck: it is {state} after {self._step_limit_s:g} s on {_step(federate)}. "
                f"{_where(federate)}; if it is only slow, raise run.step_timeout_s"
            )
        return None

    def _late_to_join(self, active: Sequence[FederateProcess], waited_s: float) -> str | None:
        if waited_s <= self._start_limit_s:
            return None
        within = f"within run.start_timeout_s, {self._start_limit_s:g} s"
        late = [federate.name for federate in active if federate.phase in _BEFORE_JOINING]
        broker = self._broker
        if (broker.across_hosts or broker.is_stock) and any(federate.phase == "joining" for federate in active):
            core = f". It must be running, on the {broker.core} core, which helics.core sets"
            return f"the {late[0]} found no broker at {broker.host}:{broker.port} {within}{core}"
        if late:  # the others cannot join before the broker listens
            return f"the {'broker' if 'broker' in late else ' and the '.join(late)} never joined {within}"
        # Across hosts, a broker of ours is the judge of this, and no federate says why.
        joined = all(federate.phase == "joined" for federate in _without_broker(active))
        if joined and (self.why_not_started or not broker.across_hosts):
            return self.why_not_started or f"the federation did not start {within}"
        return None

    def _stalled(self, active: Sequence[FederateProcess]) -> str | None:
        """A stuck federate's own host names it sooner. Elsewhere it can only be seen that nothing moves."""
        limit_s = 2 * self._step_limit_s
        waiting = [federate for federate in _without_broker(active) if federate.name != "player" and not federate.done]
        if waiting and all(federate.phase == "waiting" and federate.in_phase_s > limit_s for federate in waiting):
            return f"the {waiting[0].name} has waited {limit_s:g} s for step {waiting[0].step}, and nothing came"
        return None


def _without_broker(federates: Sequence[FederateProcess]) -> list[FederateProcess]:
    return [federate for federate in federates if federate.name != "broker"]


def _working_s(federate: FederateProcess) -> float:
    """Waiting never silences a process. So one that falls silent has begun work that holds its interpreter."""
    silent_s = time.monotonic() - federate.heard_at
    if federate.done or federate.name == "broker":
        return 0.0
    if federate.phase == "working":
        return federate.in_phase_s + silent_s
    return silent_s if federate.phase in ("waiting", "pacing") and silent_s > _SILENT_S else 0.0


def _step(federate: FederateProcess) -> str:
    return f"step {federate.step}" + ("" if federate.phase == "working" else " or a later one")


def _where(federate: FederateProcess) -> str:
    return f"logs/{federate.name}.log shows where"
