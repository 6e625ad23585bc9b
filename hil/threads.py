"""Work in the background that can never keep the process alive."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")


def in_background(function: Callable[..., T], *args: Any) -> Future[T]:
    """Unlike an executor's threads, which are joined at exit, a daemon stuck on a dead device holds nothing up."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(function(*args))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name=f"hil-{function.__name__}", daemon=True).start()
    return future


def finished() -> Future[None]:
    future: Future[None] = Future()
    future.set_result(None)
    return future
