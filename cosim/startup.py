"""What the command line may do to start sooner, because its process is its own. A user's program is left as it is."""

import gc
import importlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

_is_own_process = False


def own_process() -> None:
    global _is_own_process
    _is_own_process = True


def is_own_process() -> bool:
    return _is_own_process


@contextmanager
def importing() -> Iterator[None]:
    """Modules last as long as the process, so the garbage collector need not search them, now or at its exit."""
    if not (_is_own_process and gc.isenabled()):
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def import_ahead(modules: Sequence[str]) -> None:
    """A failure is left for the module's user to meet."""
    with importing(), suppress(Exception):
        for name in modules:
            importlib.import_module(name)


def import_during(waiting: Callable[[], object], modules: Sequence[str]) -> None:
    """For a call that sleeps in native code. Neither may import what the other does.

    Call it with interrupts held. One that strikes inside an import can leave Python's import lock taken, and the
    other thread would wait for it for good.
    """
    if _is_own_process:
        with importing(), ThreadPoolExecutor(1) as pool:
            pool.submit(import_ahead, modules)
            waiting()
