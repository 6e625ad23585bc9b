"""What a federate owes an open federation: to wait for its members, watch them, and never leave one hanging."""

import json
import re
import time
from contextlib import suppress

import helics as h

from cosim.supervision.job import Job
from cosim.supervision.outcome import STOPPED_BECAUSE
from federates.guests.values import GuestValues
from federates.process.supervisor_link import SupervisorLink, within
from federates.transport.queries import POLL_S, SILENCE_S, Asker
from federates.transport.roster import BROKER, Roster, await_members
from federates.transport.watch import TERMS, Watch, for_others

_OURS = "eem-cosim/member/"  # a global value for each federate that is eem-cosim's own
_FEEDER_FAILED = re.compile(r"the feeder '(?P<name>[^']+)' failed: .*", re.DOTALL)


def other_feeders_failure(error: str, job: Job) -> str | None:
    """The cause for this run's summary, if a HELICS error says that another of our runs has failed."""
    found = _FEEDER_FAILED.search(error)
    return STOPPED_BECAUSE + found[0] if found and found["name"] != job.case.scenario.helics.name else None


class Membership:
    def __init__(self, name: str, federate: h.HelicsFederate, job: Job, supervisor: SupervisorLink) -> None:
        self._name, self._federate, self._job, self._supervisor = name, federate, job, supervisor
        self._core = core = h.helicsFederateGetCore(federate)
        self._asker, self._has_left = Asker.of_core(core), False
        self.guests: list[str] = []
        refereed = job.broker.across_hosts and self._asker.once("root", "name") == job.prefix + BROKER
        self._watch = Watch(name, core, job, supervisor) if refereed else None
        if not refereed:
            supervisor.before_exit(self._stop_the_others)
            if name == "grid":
                h.helicsCoreSetGlobal(core, job.prefix + TERMS, json.dumps(job.terms))
        h.helicsCoreSetGlobal(core, job.prefix + _OURS + name, "{}")
        alone = job.broker.across_hosts and not refereed
        self._roster = None
        if name == "grid" or alone:
            self._roster = Roster(name, self._asker, job, supervisor, watches_own=alone)

    def enter(self, guest_values: GuestValues | None) -> None:
        joined = await_members(self._asker, self._job.members)
        self.guests = [name for name in joined if name not in self._job.own_federates]
        if guest_values:
            guest_values.meet_publishers()
        h.helicsFederateEnterExecutingMode(self._federate)
        if self._roster:
            self._roster.start()

    @property
    def has_outside_controller(self) -> bool:
        return self._asker.once("global_value", self._job.prefix + _OURS + "controller") is None

    def leave(self) -> None:
        """A guest, or a stock broker, ends only once we have disconnected."""
        if self._roster:
            self._roster.stop()
        if self._watch:  # which needs the core until the referee has spoken
            h.helicsFederateRequestTimeAsync(self._federate, h.HELICS_TIME_MAXTIME)
            self._watch.await_completion()
            within(SILENCE_S / 4, h.helicsCoreDisconnect, self._core)
            return
        self._has_left = True
        within(SILENCE_S, self._disconnect)

    def _disconnect(self) -> None:
        with suppress(h.HelicsException):
            h.helicsFederateDisconnect(self._federate)
            h.helicsCoreWaitForDisconnect(self._core, -1)

    def _stop_the_others(self) -> None:
        """They would wait for good, or finish on stale values."""
        cause = self._supervisor.cause_of(self._name)
        if self._has_left:
            return
        first = _FEEDER_FAILED.search(cause)  # so that all name the same one
        with suppress(h.HelicsException):
            h.helicsCoreGlobalError(
                self._core, 1, for_others(first[0], "") if first else for_others(cause, self._job.prefix)
            )
            time.sleep(POLL_S)
