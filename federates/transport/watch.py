"""Across hosts no supervisor sees every process, so the broker referees the run and each federate keeps asking it.

All of it goes through HELICS queries and global values, which a core answers whatever its federate is busy with. So it
needs no second port, and an outside controller is watched without doing anything for it.
"""

import json
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import helics as h

from cosim.simulation.failures import BadInput
from cosim.supervision.job import BrokerJob, Job
from federates.process.supervisor_link import SupervisorLink, in_background

TERMS = "eem-cosim/terms"
_REPORT = "eem-cosim/report"  # any federate's word that the run is over
_VERDICT = "eem-cosim/verdict"  # the broker's copy of the first such word
_MEMBER = "eem-cosim/member/"
SILENCE_S = 4.0
_POLL_S = 0.1
_LINGER_S = 0.5  # for the others to read the verdict


class _Question:
    """One query, asked over and over in a thread of its own, because it blocks for good once its target is gone."""

    def __init__(self, execute: Callable[[Any], Any], target: str, text: str) -> None:
        self.answer: Any = None
        self._polls_unanswered = 0
        in_background(self._keep_asking, execute, h.helicsCreateQuery(target, text))

    def is_ignored(self) -> bool:
        """Call once a poll. Counting polls, not seconds, raises no alarm when it is this process that was held up."""
        self._polls_unanswered += 1
        return self._polls_unanswered * _POLL_S > SILENCE_S

    def _keep_asking(self, execute: Callable[[Any], Any], query: Any) -> None:
        while True:
            with suppress(h.HelicsException):
                answer = execute(query)
                code = answer["error"]["code"] if isinstance(answer, dict) and "error" in answer else None
                if code in (None, 404):
                    self.answer = None if code or isinstance(answer, str) else answer
                    self._polls_unanswered = 0
            time.sleep(_POLL_S)


def referee(broker: h.HelicsBroker, job: BrokerJob, supervisor: SupervisorLink) -> None:
    """Returns once the grid has recorded every step. Otherwise it ends the process, with the first cause."""

    def ask(target: str, text: str) -> _Question:
        return _Question(lambda query: h.helicsQueryBrokerExecute(query, broker), target, text)

    def conclude(cause: str | None) -> None:
        concluded.set()
        if cause:
            failed.set()
        with suppress(h.HelicsException):
            h.helicsBrokerSetGlobal(broker, _VERDICT, json.dumps({"cause": cause}))

    def close() -> None:
        if not concluded.is_set():
            conclude(f"the broker {supervisor.cause}")
        if failed.is_set():
            time.sleep(_LINGER_S)
            with suppress(h.HelicsException):
                # For an outside controller. Unlike the others, this binding does not encode its text.
                h.helicsBrokerGlobalError(broker, 1, supervisor.cause.encode(errors="replace"))
            time.sleep(_POLL_S)

    warnings.filterwarnings("ignore", "This function will return a JSON")  # the answer of a federate that has left
    concluded, failed = threading.Event(), threading.Event()
    h.helicsBrokerSetGlobal(broker, TERMS, json.dumps(job.terms))
    supervisor.before_exit(close)
    report, joined, started = ask("global_value", _REPORT), ask("root", "federates"), ask("root", "isinit")
    pings: dict[str, _Question] = {}
    began, cause = time.monotonic(), None
    while not (cause or report.answer):
        time.sleep(_POLL_S)
        names = joined.answer or ()
        pings |= {name: ask(name, "isinit") for name in names if name in job.federates and name not in pings}
        if silent := [name for name, ping in pings.items() if ping.is_ignored()]:
            cause = f"{_the(silent)} did not answer for {SILENCE_S:g} s: dead, or the link is cut"
        elif not started.answer and (strangers := [name for name in names if name not in job.federates]):
            cause = f"a federate named {strangers[0]!r} joined, but this scenario has only {', '.join(job.federates)}"
        elif not started.answer and time.monotonic() - began > job.start_timeout_s:
            missing = [name for name in job.federates if name not in pings]
            what = f"{_the(missing)} never joined" if missing else "the federation did not start"
            cause = f"{what} within run.start_timeout_s, {job.start_timeout_s:g} s"
            cause += "" if missing else ". Was a part started twice?"
    cause = report.answer["cause"] if report.answer else cause
    conclude(cause)
    if cause:
        supervisor.fail(cause, "remote")
    supervisor.mark("finished")
    time.sleep(SILENCE_S / 2)  # a federate that missed the verdict would report a complete run as failed


def _the(names: list[str]) -> str:
    return f"the {', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else f"the {names[0]}"


class Watch:
    """A federate's side. It ends the process as soon as the run has failed anywhere, and tells the others if here."""

    def __init__(self, name: str, core: h.HelicsCore, job: Job, supervisor: SupervisorLink) -> None:
        self._name, self._core, self._supervisor = name, core, supervisor
        self._complete, self._over = threading.Event(), False
        self._verdict = _Question(self._execute, "global_value", _VERDICT)
        # After the bridge's own clean-up, because a device must be safe before anything waits on the network.
        supervisor.before_exit(self._say_why)
        in_background(self._keep_watch, f"{job.broker.host}:{job.broker.port}")
        terms = self._global(TERMS)
        if terms != job.terms:
            raise BadInput(
                "runs another scenario than the broker. Every part needs the same keys and --set options, the same "
                "feeder and profile files, and the same release of eem-cosim"
            )
        self._set(_MEMBER + name, {})

    def has_member(self, name: str) -> bool:
        return self._global(_MEMBER + name) is not None

    def await_completion(self) -> None:
        if self._name == "grid":
            self._set(_REPORT, {"cause": None})
        self._complete.wait()

    def _keep_watch(self, address: str) -> None:
        while self._verdict.answer is None:
            time.sleep(_POLL_S)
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
            self._set(_REPORT, {"cause": f"the {self._name} {self._supervisor.cause}"})
            deadline = time.monotonic() + _LINGER_S
            while self._verdict.answer is None and time.monotonic() < deadline:
                time.sleep(_POLL_S / 5)

    def _execute(self, query: h.HelicsQuery) -> Any:
        return h.helicsQueryCoreExecute(query, self._core)

    def _global(self, name: str) -> Any:
        answer = self._execute(h.helicsCreateQuery("global_value", name))
        return answer if isinstance(answer, dict) and "error" not in answer else None

    def _set(self, name: str, value: Any) -> None:
        with suppress(h.HelicsException):
            h.helicsCoreSetGlobal(self._core, name, json.dumps(value))
