"""Who is in an open federation: hold its start for those who are expected, and name one that is dead or stuck."""

import threading
import time
from collections.abc import Iterable, Mapping

from cosim.scenario.helics import OWN_FEDERATES
from cosim.simulation.failures import BadInput
from cosim.supervision.job import Job, Members
from federates.process.supervisor_link import SupervisorLink, in_background
from federates.transport.queries import POLL_S, SILENCE_S, Asker, Question, states_in
from feeders.names import listing

_JOIN_POLL_S = 0.02
TOO_LATE = "came too late: the federation has started. A stock broker's -f must count all {} federates"


def await_members(asker: Asker, members: Members) -> list[str]:
    """A broker only counts, so an observer could take the place of one who is needed. It does wait for the caller.

    Gives the names of those that have joined.
    """
    if asker.once("root", "isinit") is True:
        raise BadInput(TOO_LATE.format(members.count))
    while not members.are_among(joined := asker.once("root", "federates") or []):
        time.sleep(_JOIN_POLL_S)
    return joined


def the(names: list[str]) -> str:
    words = [name if name in OWN_FEDERATES else f"guest {name!r}" for name in names]
    return f"the {', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else f"the {words[0]}"


def why_not_started(states: Mapping[str, str], members: Members, topics: list[str], limit_s: float) -> str:
    """``topics`` are those that are published so far."""
    within = f"within run.start_timeout_s, {limit_s:g} s"
    others = [name for name in states if name not in members.names]
    details = f". Others that joined: {listing(others)}" if others else ""
    if unpublished := [topic for topic in members.topics if topic not in topics]:
        details += f". Nobody publishes {listing(unpublished)}"
    if missing := [name for name in members.names if name not in states]:
        return f"{the(missing)} never joined {within}{details}"
    if (absent := members.count - len(states)) > 0:
        return f"{absent} of the guests that helics.guests counts never joined {within}{details}"
    return (
        f"the federation of {listing(states, 16)} did not start {within}: one of them never entered executing mode, "
        f"or the broker waits for more than these {len(states)}{details}"
    )


class Roster:
    """Watches the guests and, where no supervisor or referee sees them, our own federates and the broker too."""

    def __init__(self, name: str, asker: Asker, job: Job, supervisor: SupervisorLink, *, watches_own: bool) -> None:
        self._asker, self._job, self._supervisor = asker, job, supervisor
        self._unwatched = {name} if watches_own else set(job.own_federates)
        self._state = asker.always("root", "current_state")
        self._clocks: dict[str, Question] = {}
        self._polls_at: dict[str, tuple[float, int]] = {}  # a guest's granted time, and how long it has been there
        self._present: set[str] = set()  # once the federation has started
        self._over, self._awaited = threading.Event(), ""
        self._topics = asker.always("root", "publications")
        in_background(self._keep_watch)

    def start(self) -> None:
        """Call on entering executing mode."""
        self._topics.drop()
        self._present = set(self._asker.once("root", "federates") or ())
        if guests := sorted(self._present - set(self._job.own_federates)):
            self._supervisor.report("note", text=f"Other federates took part: {listing(guests, 16)}.")

    def stop(self) -> None:
        self._note_latecomers(self._asker.once("root", "federates") or ())
        self._over.set()
        for question in (self._state, *self._clocks.values()):
            question.drop()

    def _keep_watch(self) -> None:
        while not self._over.wait(POLL_S):
            if (cause := self._trouble()) and not self._over.is_set():
                self._supervisor.fail(cause, "remote")

    def _trouble(self) -> str | None:
        job, silence = self._job, f"did not answer for {SILENCE_S:g} s: dead, or the link is cut"
        if self._state.is_ignored():
            return f"the broker at {job.broker.host}:{job.broker.port} {silence}"
        states = states_in(self._state.answer)
        if not self._present:
            self._say_who_is_awaited(states)
        else:
            self._note_latecomers(states)
        for name, state in states.items():
            if name in self._unwatched:
                continue
            if state == "disconnected":
                if name in self._clocks:
                    self._clocks.pop(name).drop()
                continue
            if name not in self._clocks:
                self._clocks[name] = self._asker.always(name, "current_time")
            if self._clocks[name].is_ignored():
                return f"{the([name])} {silence}"
            if self._busy_s(name) > job.step_limit_s:
                return (
                    f"{the([name])} is stuck: it has stayed at HELICS time {self._polls_at[name][0]:g} s for "
                    f"{job.step_limit_s:g} s. If it is only slow, raise run.step_timeout_s"
                )
        return None

    def _say_who_is_awaited(self, states: Mapping[str, str]) -> None:
        limit_s = self._job.case.scenario.run.start_timeout_s
        awaited = why_not_started(states, self._job.members, self._topics.answer or [], limit_s)
        if states and awaited != self._awaited:
            self._awaited = awaited
            self._supervisor.report("awaiting", cause=awaited)

    def _note_latecomers(self, names: Iterable[str]) -> None:
        for name in set(names) - self._present:
            self._present.add(name)
            self._supervisor.report("note", text=f"{name!r} joined late, by step {max(self._supervisor.step, 0)}.")

    def _busy_s(self, name: str) -> float:
        """How long a guest has kept this federate waiting without asking for a later time."""
        clock = self._clocks[name].answer or {}
        granted_s, polls = self._polls_at.get(name, (None, 0))
        holds_up = (
            self._supervisor.phase == "waiting"
            and "granted_time" in clock
            and clock["requested_time"] <= clock["granted_time"]
            and clock["granted_time"] == granted_s
            and self._supervisor.in_phase_s > polls * POLL_S
        )
        self._polls_at[name] = (clock.get("granted_time", 0.0), polls + 1 if holds_up else 0)
        return polls * POLL_S
