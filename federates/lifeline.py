"""A federate's line to its supervisor, apart from HELICS, which does not notice a dead or stuck peer.

Reports go out as JSON lines. When the supervisor closes the line or dies, or on SIGTERM, the process cleans up and
ends, wherever its main thread is blocked.
"""

import ctypes
import faulthandler
import json
import os
import pickle
import signal
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

HEARTBEAT_S = 0.2
_PR_SET_PDEATHSIG = 1


class Lifeline:
    """Takes over the standard input and output. What the process prints goes to its log instead."""

    def __init__(self, *, outlives_supervisor: bool) -> None:
        self._orders = os.fdopen(os.dup(0), "rb")
        self._reports = os.dup(1)
        os.dup2(2, 1)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        self._state: tuple[str, int, float] = ("starting", -1, time.monotonic())
        self._cleanups: list[Callable[[], None]] = []
        self._writing, self._ending = threading.Lock(), threading.Lock()
        faulthandler.enable()
        if hasattr(signal, "SIGUSR1"):
            faulthandler.register(signal.SIGUSR1)
        if sys.platform == "linux" and not outlives_supervisor:
            # This works even while the process is stopped, or native code holds the interpreter.
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        self._listen_for_signals()
        _in_background(self._beat)

    def receive(self) -> Any:
        """The job. The supervisor sends nothing after it."""
        try:
            job = pickle.load(self._orders)
        except (EOFError, pickle.UnpicklingError):
            self.end(0)
        _in_background(self._await_hangup)
        return job

    def mark(self, phase: str, step: int = -1) -> None:
        """One of starting, joining, waiting (for a peer), pacing and working."""
        self._state = (phase, step, time.monotonic())

    def report(self, event: str, **details: Any) -> None:
        line = json.dumps({"event": event, **details}).encode() + b"\n"
        with self._writing, suppress(OSError):
            while line:
                line = line[os.write(self._reports, line) :]

    def before_exit(self, cleanup: Callable[[], None]) -> None:
        self._cleanups.append(cleanup)

    def end(self, code: int) -> NoReturn:
        self._ending.acquire()  # a second caller waits here while the first cleans up
        for cleanup in self._cleanups:
            try:
                cleanup()
            except Exception:
                traceback.print_exc()
        with suppress(OSError):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(code)

    def _beat(self) -> None:
        while True:
            phase, step, since = self._state
            self.report("beat", phase=phase, step=step, for_s=time.monotonic() - since)
            time.sleep(HEARTBEAT_S)

    def _await_hangup(self) -> None:
        with suppress(OSError):
            self._orders.read()
        self.end(0)

    def _listen_for_signals(self) -> None:
        # Python runs a handler only in the main thread, between bytecodes. The wake-up socket hears at once.
        self._signals, self._wakeup = socket.socketpair()
        self._wakeup.setblocking(False)
        signal.set_wakeup_fd(self._wakeup.fileno())
        stops = [getattr(signal, name) for name in ("SIGTERM", "SIGINT", "SIGHUP") if hasattr(signal, name)]
        for number in stops:
            signal.signal(number, lambda *_: None)

        def listen() -> None:
            while (number := self._signals.recv(1)[0]) not in stops:
                pass
            self.report("failed", kind="error", message=f"was stopped by {signal.Signals(number).name}")
            self.end(1)

        _in_background(listen)


def _in_background(task: Callable[[], None]) -> None:
    threading.Thread(target=task, daemon=True).start()
