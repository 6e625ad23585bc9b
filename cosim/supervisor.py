"""Own every process of a run: start them, watch them, name the first to fail, and leave none behind."""

import queue
import secrets
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self

import psutil

from cosim.child import Child, Report
from federates.job import BrokerJob, Endpoint, Job

_POLL_S = 0.1
_CAUSE_GRACE_S = 1.0  # a consequence can be reported before its cause
_EXIT_GRACE_S = 1.0
_SILENCE_S = 5.0
_SLOW_S = 3.0


@dataclass(frozen=True)
class Progress:
    steps_done: int
    steps: int
    remark: str = ""  # who is being waited for, if that takes long
    devices: Sequence[dict[str, Any]] = ()
    port: int = 0


@dataclass
class Outcome:
    status: str = "complete"
    cause: str | None = None
    bad_input: bool = False
    unreleased: list[str] = field(default_factory=list)


class _Stop(Exception):
    def __init__(self, cause: str, *, bad_input: bool = False) -> None:
        self.outcome = Outcome("failed", cause, bad_input)


class Federation:
    """The parts of one federation that run on this host. They start at once, and import while the job is prepared."""

    def __init__(self, parts: Sequence[str]) -> None:
        self._reports: queue.SimpleQueue[tuple[Child, Report]] = queue.SimpleQueue()
        self._children: dict[str, Child] = {}
        self._devices: Sequence[dict[str, Any]] = ()
        self._release_timeout_s = 0.0
        self._unreleased: list[str] | None = None
        self._has_written = False
        self._port = 0
        self._consequence: tuple[float, str] | None = None
        self._cpu_when_heard: dict[str, tuple[float, float]] = {}
        try:
            for name in parts:
                self._children[name] = Child(name, self._reports)
        except BaseException:
            self.__exit__()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        while self._children:
            self._children.popitem()[1].kill()

    def run(self, job: Job, on_progress: Callable[[Progress], None]) -> Outcome:
        """Returns once every process has ended, also after Ctrl-C."""
        outcome = Outcome()
        try:
            self._start(job)
            self._watch(job, on_progress)
        except _Stop as stop:
            outcome = stop.outcome
        except KeyboardInterrupt:
            outcome = Outcome("interrupted", "the run was interrupted")
        finally:
            self._shut_down()
        outcome.unreleased = self._unreleased or []
        if self._unreleased is None and self._has_written:
            outcome.unreleased = [_left_to_timer(device) for device in self._devices if device["mode"] != "dry_run"]
        if outcome.unreleased and outcome.status == "complete":
            outcome.status, outcome.cause = "failed", "every step ran, but the bridge could not release all devices"
        return outcome

    def _start(self, job: Job) -> None:
        for child in self._children.values():
            child.log_to(job.folder / "logs" / f"{child.name}.log")
        self._job = job if job.broker.across_hosts else replace(job, broker=Endpoint(key=secrets.token_hex(8)))
        if "broker" in self._children:
            self._children["broker"].send(BrokerJob(self._job.broker, 4 if job.case.device_inverters else 3))
        else:
            self._send_jobs(job.broker.port)

    def _send_jobs(self, port: int) -> None:
        self._port = port
        for name, child in self._children.items():
            if name != "broker":
                child.send(replace(self._job, broker=replace(self._job.broker, port=port)))

    def _watch(self, job: Job, on_progress: Callable[[Progress], None]) -> None:
        awaited = [child for name, child in self._children.items() if name != "broker"] or [self._children["broker"]]
        began = checked = time.monotonic()
        while not all(child.done for child in awaited):
            with suppress(queue.Empty):
                self._handle(*self._reports.get(timeout=_POLL_S))
            now = time.monotonic()
            if self._consequence and now > self._consequence[0]:
                raise _Stop(self._consequence[1])
            if now - checked >= _POLL_S and self._reports.empty():
                checked = now
                self._check_deadlines(job, now - began)
                on_progress(self._progress(job))
        on_progress(replace(self._progress(job), steps_done=job.case.steps))

    def _handle(self, child: Child, report: Report) -> None:
        self._note(child, report)
        match report["event"]:
            case "listening":
                self._send_jobs(report["port"])
            case "failed" if report["kind"] == "peer":
                self._suspect(f"the {child.name} {report['message']}")
            case "failed":
                raise _Stop(f"the {child.name} {report['message']}", bad_input=report["kind"] == "input")
            case "ended" if not child.done and child.phase != "failed":
                raise _Stop(f"the {child.name} {child.describe_exit()}{_during(child)}")

    def _suspect(self, cause: str) -> None:
        self._consequence = self._consequence or (time.monotonic() + _CAUSE_GRACE_S, cause)

    def _note(self, child: Child, report: Report) -> None:
        child.heard_at = time.monotonic()
        match report["event"]:
            case "beat" if child.phase != "failed":
                child.phase, child.step, child.in_phase_s = report["phase"], report["step"], report["for_s"]
            case "failed":
                child.phase = "failed"
            case "done":
                child.done = True
            case "ended":
                child.ended = True
            case "devices":
                self._devices, self._release_timeout_s = report["devices"], report["release_timeout_s"]
            case "writing":
                self._has_written = True
            case "released":
                self._unreleased = report["failures"]

    def _check_deadlines(self, job: Job, running_s: float) -> None:
        limits, wall_step_s = job.case.settings["run"], job.case.wall_step_s or 0.0
        step_limit_s = limits["step_timeout_s"] + wall_step_s
        active = [child for child in self._children.values() if not child.done and child.phase != "failed"]
        for child in active:
            silent_s = time.monotonic() - child.heard_at
            if silent_s > 1 and self._is_frozen(child, silent_s):
                what = "never joined" if child.phase in ("starting", "joining") else "is stuck"
                raise _Stop(
                    f"the {child.name} {what}: its process has neither answered nor computed for {silent_s:.0f} s"
                )
            if child.phase == "working" and child.in_phase_s + silent_s > step_limit_s:
                child.dump_stacks()
                raise _Stop(
                    f"the {child.name} is stuck: it has spent {step_limit_s:g} s on step {child.step}. "
                    f"logs/{child.name}.log shows where; if it is only slow, raise run.step_timeout_s"
                )
        for phase in ("starting", "joining"):
            late = [child.name for child in active if child.phase == phase and child.step < 0]
            if late and running_s > limits["start_timeout_s"]:
                who = f"the {' and the '.join(late)}" if phase == "starting" else "a federate or the broker"
                raise _Stop(f"{who} never joined within run.start_timeout_s, {limits['start_timeout_s']:g} s")
        waiting = [child for child in active if child.name not in ("broker", "player") or job.broker.across_hosts]
        # The others' own hosts name a stuck part. Here it can only be seen that nothing moves.
        quiet = all(child.phase == "waiting" and child.in_phase_s > 2 * step_limit_s for child in waiting)
        if waiting and quiet and waiting[0].name not in ("broker", "player"):
            raise _Stop(f"the {waiting[0].name} has waited {2 * step_limit_s:g} s for step {waiting[0].step}")

    def _is_frozen(self, child: Child, silent_s: float) -> bool:
        """Native code can silence a busy process for long. One that is silent and idle as well will not come back."""
        try:
            process = psutil.Process(child.process.pid)
            cpu_s, status = sum(process.cpu_times()[:2]), process.status()
        except psutil.Error:
            return False
        heard_at, cpu_before_s = self._cpu_when_heard.get(child.name, (None, 0.0))
        if heard_at != child.heard_at:
            self._cpu_when_heard[child.name] = (child.heard_at, cpu_s)
            return False
        starved = status in (psutil.STATUS_RUNNING, psutil.STATUS_DISK_SLEEP)
        return silent_s > _SILENCE_S and cpu_s - cpu_before_s < 0.05 and not starved

    def _progress(self, job: Job) -> Progress:
        children = self._children.values()
        counter = self._children.get("grid") or next(iter(children))
        patience_s = _SLOW_S + (job.case.wall_step_s or 0.0)
        slow = [child for child in children if child.phase == "working" and child.in_phase_s > patience_s]
        remark = f"the {slow[0].name} is slow: {slow[0].in_phase_s:.0f} s on step {slow[0].step}" if slow else ""
        return Progress(max(counter.step, 0), job.case.steps, remark, self._devices, self._port)

    def _shut_down(self) -> None:
        """A bridge gets all the time it needs to make its devices safe, however often Ctrl-C is pressed."""
        began = time.monotonic()
        for child in self._children.values():
            child.hang_up()
        if bridge := self._children.get("bridge"):
            bridge.wake()
        while True:
            with suppress(KeyboardInterrupt, queue.Empty):
                running = [child for child in self._children.values() if not child.ended]
                if not running:
                    break
                for child in running:
                    allowed_s = _EXIT_GRACE_S + (self._release_timeout_s if child.name == "bridge" else 0)
                    if time.monotonic() - began > allowed_s:
                        child.kill()
                        child.ended = True
                self._note(*self._reports.get(timeout=_POLL_S))
        while not self._reports.empty():
            self._note(*self._reports.get())
        self.__exit__()


def _during(child: Child) -> str:
    return f" near step {child.step}" if child.step >= 0 else " before the first step"


def _left_to_timer(device: dict[str, Any]) -> str:
    timer_s = device["revert_s"]
    then = (
        f"its revert timer ends that within {timer_s} s" if timer_s else "it has no revert timer, so reset it by hand"
    )
    return f"{device['inverter']} was not released and holds its last setpoint; {then}"
