"""What a federate owes an open federation: to wait for its members, watch them, and never leave one hanging."""

import json
import time
from contextlib import suppress

import helics as h

from cosim.supervision.job import Job
from federates.process.supervisor_link import SupervisorLink, within
from federates.transport.queries import POLL_S, SILENCE_S, Asker
from federates.transport.roster import Roster, await_members
from federates.transport.watch import BROKER, TERMS, Watch

_OURS = "eem-cosim/member/"  # a global value for each federate that is eem-cosim's own


class Membership:
    def __init__(self, name: str, federate: h.HelicsFederate, job: Job, supervisor: SupervisorLink) -> None:
        self._name, self._federate, self._job, self._supervisor = name, federate, job, supervisor
        self._core = core = h.helicsFederateGetCore(federate)
        self._asker, self._has_left = Asker.of_core(core), False
        self.guests: list[str] = []
        refereed = job.broker.across_hosts and self._asker.once("root", "name") == BROKER
        self._watch = Watch(name, core, job, supervisor) if refereed else None
        if not refereed:
            supervisor.before_exit(self._stop_the_others)
            if name == "grid":
                h.helicsCoreSetGlobal(core, TERMS, json.dumps(job.terms))
        h.helicsCoreSetGlobal(core, _OURS + name, "{}")
        alone = job.broker.across_hosts and not refereed
        self._roster = None
        if name == "grid" or alone:
            self._roster = Roster(name, self._asker, job, supervisor, watches_own=alone)

    def enter(self) -> None:
        joined = await_members(self._asker, self._job.members)
        self.guests = [name for name in joined if name not in self._job.own_federates]
        h.helicsFederateEnterExecutingMode(self._federate)
        if self._roster:
            self._roster.start()

    @property
    def has_outside_controller(self) -> bool:
        return self._asker.once("global_value", _OURS + "controller") is None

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
        if not self._has_left:
            with suppress(h.HelicsException):
                cause = self._supervisor.cause_of(self._name)
                h.helicsCoreGlobalError(self._core, 1, cause.encode(errors="replace"))
                time.sleep(POLL_S)
