"""Across hosts no supervisor sees every process, so the broker referees the run and each federate keeps asking it.

All of it goes through HELICS queries and global values, which a core answers whatever its federate is busy with. So it
needs no second port, and an outside controller is watched without doing anything for it.
"""

import json
import threading
import time
from contextlib import suppress
from typing import Any

import helics as h

from cosim.simulation.failures import BadInput
from cosim.supervision.job import BrokerJob, Job
from federates.process.supervisor_link import SupervisorLink, in_background
from federates.transport.queries import POLL_S, SILENCE_S, Asker, Question, states_in
from federates.transport.roster import the, why_not_started

TERMS = "eem-cosim/terms"
_REPORT = "eem-cosim/report"  # any federate's word that the run is over
_VERDICT = "eem-cosim/verdict"  # the broker's copy of the first such word
_LINGER_S = 0.5  # for the others to read the verdict


def for_others(cause: str, prefix: str) -> bytes:
    """The text of a global error. Unlike the others, those bindings do not encode it."""
    return (f"the feeder {prefix[:-1]!r} failed: {cause}" if prefix else cause).encode(errors="replace")


def referee(broker: h.HelicsBroker, job: BrokerJob, supervisor: SupervisorLink) -> None:
    """Returns once the grid has recorded every step. Otherwise it ends the process, with the first cause."""

    def conclude(cause: str | None) -> None:
        concluded.set()
        if cause:
            failed.set()
        with suppress(h.HelicsException):
            h.helicsBrokerSetGlobal(broker, job.prefix + _VERDICT, json.dumps({"cause": cause}))

    def close() -> None:
        if not concluded.is_set():
            conclude(f"the broker {supervisor.cause}")
        if failed.is_set():
            time.sleep(_LINGER_S)
            with suppress(h.HelicsException):
                h.helicsBrokerGlobalError(broker, 1, for_others(supervisor.cause, job.prefix))  # for the guests
            time.sleep(POLL_S)

    ask = Asker.of_broker(broker).always
    concluded, failed = threading.Event(), threading.Event()
    h.helicsBrokerSetGlobal(broker, job.prefix + TERMS, json.dumps(job.terms))
    supervisor.before_exit(close)
    report = ask("global_value", job.prefix + _REPORT)
    joined, started = ask("root", "current_state"), ask("root", "isinit")
    topics = ask("root", "publications")
    pings: dict[str, Question] = {}
    began, cause = time.monotonic(), None
    while not (cause or report.answer):
        time.sleep(POLL_S)
        states = states_in(joined.answer)
        pings |= {name: ask(name, "isinit") for name in states if name not in pings}
        if silent := [name for name, ping in pings.items() if ping.is_ignored()]:
            cause = f"{the(silent)} did not answer for {SILENCE_S:g} s: dead, or the link is cut"
        elif started.answer:
            topics.drop()
        elif time.monotonic() - began > job.start_timeout_s:
            cause = why_not_started(states, job.members, topics.answer or [], job.start_timeout_s)
    cause = report.answer["cause"] if report.answer else cause
    conclude(cause)
    if cause:
        supervisor.fail(cause, "remote")
    supervisor.mark("finished")
    time.sleep(SILENCE_S / 2)  # a federate that missed the verdict would report a complete run as failed


class Watch:
    """A federate's side. It ends the process as soon as the run has failed anywhere, and tells the others if here."""

    def __init__(self, name: str, core: h.HelicsCore, job: Job, supervisor: SupervisorLink) -> None:
        self._name, self._core, self._supervisor = name, core, supervisor
        self._prefix = job.prefix
        self._complete, self._over = threading.Event(), False
        asker = Asker.of_core(core)
        self._verdict = asker.always("global_value", job.prefix + _VERDICT)
        # After the bridge's own clean-up, because a device must be safe before anything waits on the network.
        supervisor.before_exit(self._say_why)
        in_background(self._keep_watch, f"{job.broker.host}:{job.broker.port}")
        while (terms := asker.once("global_value", job.prefix + TERMS)) is None:
            time.sleep(POLL_S)
        if terms != job.terms:
            raise BadInput(
                "runs another scenario than the broker. Every part needs the same keys and --set options, the same "
                "feeder and profile files, and the same release of eem-cosim"
            )

    def await_completion(self) -> None:
        if self._name == "grid":
            self._set(_REPORT, {"cause": None})
        self._complete.wait()

    def _keep_watch(self, address: str) -> None:
        while self._verdict.answer is None:
            time.sleep(POLL_S)
            if self._verdict.is_ignored():
                self._over = True
                cause = f"the broker at {address} did not answer for {SILENCE_S:g} s: dead, or the link is cut"
                self._supervisor.fail(cause, "remote")
        self._over = True
        if cause := self._verdict.answer["cause"]:
            self._supervisor.fail(cause, "remote")
        self._complete.set()

    def _say_why(self) -> None:
        if not self._over:
            self._set(_REPORT, {"cause": self._supervisor.cause_of(self._name)})
            deadline = time.monotonic() + _LINGER_S
            while self._verdict.answer is None and time.monotonic() < deadline:
                time.sleep(POLL_S / 5)

    def _set(self, name: str, value: Any) -> None:
        with suppress(h.HelicsException):
            h.helicsCoreSetGlobal(self._core, self._prefix + name, json.dumps(value))
