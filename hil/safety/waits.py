"""Rule 6: every wait has a bound, and no signal raises inside a request or while a lock is held.

The bench reads the time, waits and starts threads only through this module.
"""

import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from math import inf, isfinite
from typing import Any, Generic, TypeVar

from hil.errors import BenchError, NoReply

T = TypeVar("T")

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_SLICE_S = 0.25  # how long a wait defers a signal, and the time between its calls of on_wait
_job_threads: set[int] = set()


def now() -> float:
    return time.monotonic()


def sleep(seconds: float) -> None:
    if seconds > 0:
        time.sleep(seconds)


def this_thread() -> int:
    return threading.get_ident()


def _is_main_thread() -> bool:
    return this_thread() == threading.main_thread().ident


@contextmanager
def signals_deferred() -> Iterator[None]:
    """A signal that comes inside is handled on leaving. Only the main thread ever handles one."""
    if not _is_main_thread():
        yield
        return
    handlers: dict[int, Any] = {n: handler for n in _SIGNALS if callable(handler := signal.getsignal(n))}
    caught: list[int] = []
    is_inside = True

    def defer(number: int, frame: Any) -> None:
        if is_inside:
            caught.append(number)
        else:  # another signal has cut short the putting back of the handlers
            handlers[number](number, frame)

    try:
        with ExitStack() as stack:
            for number in handlers:
                stack.callback(signal.signal, number, signal.signal(number, defer))
            yield
    finally:
        is_inside = False
        for number in caught:
            handlers[number](number, None)


class Flag:
    """An event that cannot be waited for without a limit."""

    def __init__(self) -> None:
        self._event = threading.Event()

    def is_set(self) -> bool:
        return self._event.is_set()

    def set(self) -> None:
        with signals_deferred():
            self._event.set()

    def wait(self, limit_s: float, on_wait: Callable[[], None] | None = None) -> bool:
        """Whether it was set in time. ``on_wait`` is called a few times a second meanwhile."""
        if not isfinite(limit_s):
            raise ValueError("a wait needs a limit")
        deadline = now() + limit_s
        slice_s = _SLICE_S if on_wait or _is_main_thread() else inf
        while not self.is_set() and (left_s := deadline - now()) > 0:
            with signals_deferred():
                self._event.wait(min(left_s, slice_s))
            if on_wait and not self.is_set():
                on_wait()
        return self.is_set()


class Job(Generic[T]):
    """Work in a thread of its own. Unlike an executor's, a thread that is stuck on a dead device holds up no exit."""

    _result: T

    def __init__(self, function: Callable[..., T], *arguments: Any) -> None:
        self.done = Flag()
        self.error: BaseException | None = None
        with signals_deferred():
            name = f"hil-{getattr(function, '__name__', 'job')}"
            threading.Thread(target=self._run, args=(function, arguments), name=name, daemon=True).start()

    def result(self) -> T:
        """Never waits."""
        if not self.done.is_set():
            raise BenchError("a request to a device or an instrument has never returned")
        if self.error:
            raise self.error
        return self._result

    def _run(self, function: Callable[..., T], arguments: tuple[Any, ...]) -> None:
        _job_threads.add(this_thread())
        try:
            self._result = function(*arguments)
        except BaseException as error:
            self.error = error
        _job_threads.discard(this_thread())
        self.done.set()


def is_busy(job: Job[Any] | None) -> bool:
    return job is not None and not job.done.is_set()


def wait_for(jobs: Iterable[Job[Any] | None], limit_s: float, on_wait: Callable[[], None] | None = None) -> None:
    """Until all are done, or ``limit_s`` has passed."""
    deadline = now() + limit_s
    for job in filter(None, jobs):
        job.done.wait(deadline - now(), on_wait)


class Turns:
    """The use of one line, first come, first served: with a plain lock, one unit could send all its writes first."""

    def __init__(self) -> None:
        self._queue: deque[tuple[Flag, float]] = deque()
        self._mutex = threading.Lock()
        self._request: Job[Any] | None = None

    def call(self, request: Callable[[], T], limit_s: float) -> T:
        """In a turn. A driver can hang whatever its timeout, so a request runs only in a job that is watched."""
        if not is_busy(self._request):
            if this_thread() in _job_threads:
                return request()
            self._request = job = Job(request)
            if job.done.wait(limit_s):
                return job.result()
        raise NoReply("a request has never returned")

    @contextmanager
    def take(self, hold_s: float, patience_s: float = inf) -> Iterator[None]:
        """``hold_s`` is the longest that this turn can last. Raises NoReply if those ahead overstay theirs."""
        ticket = (Flag(), hold_s)
        with signals_deferred():
            with self._mutex:
                is_first = not self._queue
                ahead_s = sum(held_s for _, held_s in self._queue)
                self._queue.append(ticket)
            try:
                if not (is_first or ticket[0].wait(min(ahead_s, patience_s))):
                    raise NoReply("an earlier request still holds the line")
                yield
            finally:
                with self._mutex:
                    self._queue.remove(ticket)
                    if self._queue:
                        self._queue[0][0].set()
