"""Ctrl-C at any moment: at once where nothing can be lost, and otherwise when the work in hand is safe.

Only signals that would raise KeyboardInterrupt are touched, and only from the main thread. Runs in other threads see
``pending`` too.
"""

import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_POLL_S = 0.05
_holding: list[bool] = []  # for each section that the main thread is in
_pending = False


def pending() -> bool:
    return _pending


def sleep(seconds: float) -> None:
    """Wait inside ``held``, at a place where an interrupt is safe to raise."""
    until = time.monotonic() + seconds
    while not _pending and (left_s := until - time.monotonic()) > 0:
        time.sleep(min(left_s, _POLL_S))
    if _pending:
        raise KeyboardInterrupt


@contextmanager
def held(*, raise_after: bool = True) -> Iterator[None]:
    """Inside, an interrupt only sets ``pending``. It is raised on leaving, unless an outer section holds it too."""
    with _section(holding=True):
        yield
        if _pending and raise_after and _in_main_thread() and _holding[-2:] != [True, True]:
            raise KeyboardInterrupt


@contextmanager
def allowed() -> Iterator[None]:
    """Inside, an interrupt is raised at once. An import that is cut short may raise anything else in its place."""
    global _pending
    with _section(holding=False):
        try:
            if _pending:
                raise KeyboardInterrupt
            yield
        except KeyboardInterrupt:
            _pending = _pending or _in_main_thread()  # raised by a handler of the user's own
            raise
        except Exception as error:
            if _pending and getattr(error, "result", None) is None:
                raise KeyboardInterrupt from None
            raise


@contextmanager
def _section(*, holding: bool) -> Iterator[None]:
    if not _in_main_thread():
        yield
        return
    with ExitStack() as stack:
        outermost = not _holding
        if outermost:
            stack.callback(_forget)
        _holding.append(holding)
        stack.callback(_holding.__delitem__, slice(len(_holding) - 1, None))
        if outermost:
            for number in _SIGNALS:
                if signal.getsignal(number) is signal.default_int_handler:
                    stack.callback(signal.signal, number, signal.signal(number, _on_signal))
            _hide_swallowed_interrupts(stack)
        yield


def _hide_swallowed_interrupts(stack: ExitStack) -> None:
    """One that strikes inside a destructor is printed and dropped. ``pending`` still ends the run."""
    previous = sys.unraisablehook

    def hook(unraisable: Any) -> None:
        if unraisable.exc_type is not KeyboardInterrupt:
            previous(unraisable)

    sys.unraisablehook = hook
    stack.callback(setattr, sys, "unraisablehook", previous)


def _on_signal(*_: object) -> None:
    global _pending
    _pending = True
    if not (_holding and _holding[-1]):
        raise KeyboardInterrupt


def _forget() -> None:
    global _pending
    _pending = False


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
