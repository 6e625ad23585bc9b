"""One supervised process, and the latest that it has reported."""

import json
import os
import pickle
import queue
import signal
import subprocess
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import psutil

from cosim import startup
from cosim.supervision.forking import Forked, can_fork, fork_each
from cosim.supervision.spawn import spawn

Report = dict[str, Any]
Process = subprocess.Popen[bytes] | Forked

_ENTRY = "federates.process.entry"
_COMMON = ("cosim.simulation.case", "numpy.ma")  # to the federates and this process
_SHARED = ("federates.transport.link",)  # among the federates; it brings HELICS


def start_processes(names: Sequence[str], needs: Mapping[str, Sequence[str]]) -> Iterator[tuple[str, Process]]:
    """``needs`` has the modules that a federate is to import ahead of its job. Raises OSError."""
    calls = {name: (*needs.get(name, ()), name) for name in names}
    # The bridge inherits nothing, as live devices depend on it.
    if (copies := [name for name in names if name != "bridge"]) and can_fork():
        startup.import_ahead(_COMMON)
        yield from zip(copies, fork_each(_ENTRY, [calls.pop(name) for name in copies], _SHARED), strict=True)
    for name, arguments in calls.items():
        yield name, spawn(_ENTRY, *arguments, stderr=subprocess.PIPE)


class FederateProcess:
    def __init__(
        self, name: str, process: Process, reports: "queue.SimpleQueue[tuple[FederateProcess, Report]]"
    ) -> None:
        self.name, self.process = name, process
        self.phase, self.step, self.in_phase_s = "starting", -1, 0.0
        self.heard_at = time.monotonic()
        self.done = self.ended = self._killed = False
        self._orders: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._log: IO[bytes] | None = None
        self._unlogged: list[bytes] = []
        self._logging, self._stack_logged = threading.Lock(), threading.Event()
        self._threads = [
            threading.Thread(target=self._relay_reports, args=(reports,), daemon=True),
            threading.Thread(target=self._relay_log, daemon=True),
            threading.Thread(target=self._relay_orders, daemon=True),
        ]
        for thread in self._threads:
            thread.start()

    def log_to(self, path: Path) -> None:
        with self._logging, suppress(OSError):
            self._log = path.open("ab", buffering=0)
            self._log.write(b"".join(self._unlogged))

    def send(self, job: object) -> None:
        self._orders.put(pickle.dumps(job))

    def hang_up(self, cause: str) -> None:
        """Tells the process to clean up and end. ``cause`` follows its name."""
        self.send(cause)
        self._orders.put(None)

    def dump_stacks(self) -> None:
        """Into its log. Waits for that, or the process could end first."""
        self._stack_logged.clear()
        self._signal("SIGUSR1")
        self._stack_logged.wait(1)

    def wake(self) -> None:
        self._signal("SIGCONT")

    def is_stopped(self) -> bool:
        with suppress(psutil.Error):
            return psutil.Process(self.process.pid).status() == psutil.STATUS_STOPPED
        return False

    def is_computing(self) -> bool:
        """Takes a moment. A process that is only waiting for a core counts as computing."""
        with suppress(psutil.Error):
            process = psutil.Process(self.process.pid)
            states = []
            for _ in range(9):
                states.append(process.status())
                time.sleep(0.02)
            return states.count(psutil.STATUS_RUNNING) > len(states) / 2
        return False

    def kill(self) -> None:
        """With whatever it has started, such as a user's controller's helpers. Only this reaps the process."""
        if self._killed:
            return
        self._killed = True
        if hasattr(os, "killpg"):
            with suppress(OSError):
                os.killpg(self.process.pid, signal.SIGKILL)
        else:
            with suppress(psutil.Error):
                for child in psutil.Process(self.process.pid).children(recursive=True):
                    child.kill()
        self.process.kill()
        self.process.wait()
        self._orders.put(None)
        for thread in self._threads:
            thread.join(1)
        with self._logging:
            if self._log:
                self._log.close()

    def describe_exit(self) -> str:
        """Once its reports have ended, which they do only as the process does."""
        self.kill()
        code = self.process.wait()
        if code < 0:
            return f"was killed by {next((item.name for item in signal.Signals if item == -code), f'signal {-code}')}"
        return f"ended with exit code {code} before its work was done"

    def _signal(self, name: str) -> None:
        if hasattr(signal, name) and not self._killed:
            with suppress(OSError):
                os.kill(self.process.pid, getattr(signal, name))

    def _relay_orders(self) -> None:
        """In the background, as a process that is stuck before reading would block the supervisor too."""
        assert self.process.stdin
        with suppress(OSError), self.process.stdin as pipe:
            while data := self._orders.get():
                pipe.write(data)
                pipe.flush()

    def _relay_reports(self, reports: "queue.SimpleQueue[tuple[FederateProcess, Report]]") -> None:
        assert self.process.stdout
        with self.process.stdout as lines:
            for line in lines:
                if line.startswith(b'{"event"'):  # not something printed before the supervisor took the output over
                    with suppress(ValueError):
                        reports.put((self, json.loads(line)))
        reports.put((self, {"event": "ended"}))

    def _relay_log(self) -> None:
        assert self.process.stderr
        with self.process.stderr as lines:
            for line in lines:
                with self._logging, suppress(OSError, ValueError):
                    if self._log:
                        self._log.write(line)
                    else:
                        self._unlogged.append(line)
                if line.endswith(b" in main\n"):  # the foot of the main thread's stack
                    self._stack_logged.set()
