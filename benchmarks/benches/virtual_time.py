"""Threads that take turns on a simulated clock, in place of those of ``hil.safety.waits``.

Time moves only when all of them wait, so a bench of any length costs only its work, and a seed repeats exactly.
"""

import heapq
import itertools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any
from unittest import mock

from greenlet import getcurrent, greenlet

from hil.safety import waits


class Hang(Exception):
    """The work has not ended, and never will in any time that a person would wait."""


class VirtualTime:
    def __init__(self) -> None:
        self.now_s = 0.0
        self._due: list[tuple[float, int, list[greenlet]]] = []  # a list is emptied when its thread has been woken
        self._order = itertools.count()
        self._scheduler = getcurrent()
        self._threads: list[greenlet] = []

    @contextmanager
    def installed(self) -> Iterator[None]:
        threads = SimpleNamespace(
            Event=partial(_Event, self),
            Lock=threading.Lock,
            Thread=lambda target, args, **_: SimpleNamespace(start=partial(self.start, target, *args)),
            get_ident=lambda: id(getcurrent()),
            main_thread=threading.main_thread,
        )
        clock = SimpleNamespace(monotonic=lambda: self.now_s, sleep=self.sleep)
        with mock.patch.multiple(waits, threading=threads, time=clock):
            try:
                yield
            finally:
                self.kill_all()

    def start(self, function: Callable[..., object], *arguments: Any) -> greenlet:
        thread = greenlet(lambda: function(*arguments), self._scheduler)
        self._threads = [each for each in self._threads if not each.dead] + [thread]
        self.wake([thread])
        return thread

    def run(self, function: Callable[[], object], limit_s: float) -> bool:
        """Let all threads run until this function has returned, or for ``limit_s``. Gives whether it has."""
        thread = self.start(function)
        deadline = self.now_s + limit_s
        while not thread.dead and self._due and self._due[0][0] <= deadline:
            at_s, _, sleeper = heapq.heappop(self._due)
            if sleeper:
                self.now_s = max(self.now_s, at_s)
                sleeper.pop().switch()
        self.now_s = self.now_s if thread.dead else deadline
        return bool(thread.dead)

    def finish(self, function: Callable[[], object], limit_s: float = 7200) -> None:
        if not self.run(function, limit_s):
            raise Hang

    def kill_all(self) -> None:
        """As the end of a process. What the threads try on their way out is up to the wires to refuse."""
        for _ in range(100):
            self._due.clear()
            if not (alive := [thread for thread in self._threads if not thread.dead]):
                return
            for thread in alive:
                thread.throw()

    def sleep(self, seconds: float, sleeper: list[greenlet] | None = None) -> None:
        self.wake(sleeper or [getcurrent()], seconds)
        self._scheduler.switch()

    def wake(self, sleeper: list[greenlet], after_s: float = 0.0) -> None:
        after_s = max(after_s, 1e-9) if after_s else 0.0  # or rounding could keep a short wait from ever ending
        heapq.heappush(self._due, (self.now_s + after_s, next(self._order), sleeper))


class _Event:
    def __init__(self, time: VirtualTime) -> None:
        self._time = time
        self._is_set = False
        self._sleepers: list[list[greenlet]] = []

    def is_set(self) -> bool:
        return self._is_set

    def set(self) -> None:
        self._is_set = True
        while self._sleepers:
            self._time.wake(self._sleepers.pop(0))

    def wait(self, limit_s: float) -> None:
        self._sleepers.append([getcurrent()])
        self._time.sleep(limit_s, self._sleepers[-1])
