"""In a paced run a policy stays in the thread that it would have had anyway, and the steps move to another.

That way round, a user's code keeps what is bound to its thread, such as signals or a database, and can be interrupted.
"""

import queue
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from typing import NamedTuple, TypeVar

_Answer = TypeVar("_Answer")
# A step gives up the interpreter at each native call. By default a busy policy would then keep it for 5 ms.
_SWITCH_INTERVAL_S = 1e-4
# A wait for a lock hears no exception that is raised into its thread, nor on Windows Ctrl-C.
_LONGEST_WAIT_S = 0.25


class Abandoned(BaseException):
    """Raised into a call whose answer nobody is waiting for any more."""


class Work(NamedTuple):
    step: int
    asked_at: float  # by time.monotonic


_Call = tuple[Future, Callable[[], object], Work | None]


class PolicyThread:
    """Makes the calls that the stepping thread submits, in their order."""

    def __init__(self) -> None:
        self.work: Work | None = None  # in hand
        self._calls: queue.SimpleQueue[_Call | None] = queue.SimpleQueue()
        self._unanswered: set[Future] = set()
        self._closing, self._is_closed, self._has_given_up = threading.Lock(), False, False

    @property
    def is_idle(self) -> bool:
        return all(future.done() for future in list(self._unanswered))

    def submit(self, call: Callable[[], _Answer], step: int | None = None) -> Future[_Answer]:
        """A call for no ``step`` reports its own progress."""
        future = Future[_Answer]()
        self._unanswered.add(future)
        future.add_done_callback(self._unanswered.discard)
        self._calls.put((future, call, None if step is None else Work(step, time.monotonic())))
        if self._has_given_up:
            future.cancel()
        return future

    def serve(self) -> None:
        """Until it is closed. What a call raises is raised here."""
        interval_s = sys.getswitchinterval()
        sys.setswitchinterval(min(interval_s, _SWITCH_INTERVAL_S))
        try:
            with suppress(Abandoned):
                while (item := self._next()) is not None:
                    future, call, work = item
                    with self._closing:
                        if self._is_closed or not future.set_running_or_notify_cancel():
                            continue
                        self.work = work
                    answer = call()
                    with self._closing:
                        self.work = None
                    future.set_result(answer)
        finally:
            self._is_closed = True
            sys.setswitchinterval(interval_s)

    def _next(self) -> _Call | None:
        while True:
            with suppress(queue.Empty):
                return self._calls.get(timeout=_LONGEST_WAIT_S)

    def give_up(self) -> None:
        """Once ``serve`` has ended. The stepping thread then gets CancelledError, and waits for no answer."""
        self._has_given_up = True
        for future in list(self._unanswered):
            if not future.cancel() and not future.done():
                future.set_exception(CancelledError())

    def close(self, interrupt: Callable[[type[BaseException]], None]) -> None:
        """From the stepping thread, when it has ended. ``interrupt`` raises an exception in the serving one."""
        if self._is_closed:
            return
        with self._closing:
            self._is_closed = True
            if self.work:
                interrupt(Abandoned)
        self._calls.put(None)
