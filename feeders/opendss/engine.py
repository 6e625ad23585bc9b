"""Private OpenDSS engines that start quickly and give their memory back, and the words that they understand.

Some of an engine's settings belong to the process, and its runtime keeps a heap for each thread that enters it. So the
garbage collector, which runs in any thread, never calls it, work that a user may start from threads goes through
``one_at_a_time``, and each thread frees its own engines.
"""

import importlib
import os
import sys
import threading
import weakref
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial, wraps
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

from feeders.opendss.environment import pin_environment

_Arguments = ParamSpec("_Arguments")
_Answer = TypeVar("_Answer")
_turn = threading.RLock()
_THREAD_NAME = "eem-cosim-opendss"
_lasting_thread = ThreadPoolExecutor(1, _THREAD_NAME)
_of_thread = threading.local()
# These belong to the process, not to an engine, so a user's own session shares them. Each has the value that we need.
_SETTINGS = {
    "DSS_{}_AllowChangeDir": False,  # even creating an engine may change the working directory
    "DSS_{}_AllowEditor": False,
    "DSS_{}_AllowDOScmd": False,
    "DSS_{}_COMErrorResults": True,
    "DSS_{}_CompatFlags": False,
    "DSS_{}_EnableArrayDimensions": False,
    "Settings_{}_IterateDisabled": False,
    "Error_{}_EarlyAbort": True,
    "Error_{}_ExtendedErrors": True,
}
_undo: list[list[Callable[[], object]]] = []  # for each call that has its turn: what gives the user's settings back


def _after_fork() -> None:
    """No thread lives on in the child, so none would do the work or give the turn back."""
    global _turn, _lasting_thread
    _turn, _lasting_thread = threading.RLock(), ThreadPoolExecutor(1, _THREAD_NAME)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def one_at_a_time(work: Callable[_Arguments, _Answer]) -> Callable[_Arguments, _Answer]:
    """Runs in the main thread if called there, and otherwise in one thread that lasts as long as the process.

    No setting of the user's own OpenDSS session applies meanwhile, and afterwards it has them all back.
    """

    @wraps(work)
    def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Answer:
        thread = threading.current_thread()
        if thread is not threading.main_thread() and not thread.name.startswith(_THREAD_NAME):
            return _lasting_thread.submit(call, *arguments, **options).result()
        with _turn:
            _undo.append([])
            try:
                if len(_undo) == 1 and library.cache_info().currsize:
                    _use_own_settings()
                return work(*arguments, **options)
            finally:
                for undo in _undo.pop():
                    undo()
                _free_abandoned()

    return call


def _use_own_settings() -> None:
    for get, set_to, value in _accessors():
        if bool(found := get()) != value:
            set_to(value)
            if _undo:
                _undo[0].append(partial(set_to, found))


@cache
def _accessors() -> list[tuple[Callable[[], int], Callable[[int], object], int]]:
    """The C functions themselves, as their wrappers would raise an error that the user's session has left pending."""
    errors, functions = library().Error, library().Basic._lib
    pairs = [
        (getattr(functions, name.format("Get")), getattr(functions, name.format("Set")), value)
        for name, value in _SETTINGS.items()
    ]
    return [*pairs, (errors.UseExceptions, errors.UseExceptions, True)]


def _abandoned() -> deque[Any]:
    return vars(_of_thread).setdefault("abandoned", deque())


def _free_abandoned() -> None:
    abandoned = _abandoned()
    while abandoned:
        ffi, context = abandoned.popleft()
        ffi.release(context)


class _PandasOnFirstUse(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if sys.modules.get("pandas") is self:
            del sys.modules["pandas"]
        return getattr(importlib.import_module("pandas"), name)


@cache
def library() -> Any:
    """The opendssdirect package. Its table helpers still work, but pay for importing pandas only when called."""
    importlib.import_module("dss_python_backend")
    pin_environment()
    stand_in = _PandasOnFirstUse("pandas")
    sys.modules.setdefault("pandas", stand_in)
    try:
        import opendssdirect
    finally:
        if sys.modules.get("pandas") is stand_in:
            del sys.modules["pandas"]
    return opendssdirect


def new_engine() -> Any:
    """An empty engine that shares no circuit or setting with any other."""
    package = library()
    _free_abandoned()
    _use_own_settings()
    dss = package.NewContext()
    dss._api_util._allow_complex = False  # a new engine copies this half of AdvancedTypes from the user's session
    _make_collectable(dss)
    return dss


def _make_collectable(dss: Any) -> None:
    """The library lists each engine in three weak dictionaries whose values hold their keys, so it never frees one."""
    from dss_python_backend.events import EventCallbackManager

    binding = dss._api_util
    binding.unregister_callbacks()  # they serve only AltDSS objects
    binding.unregister_callbacks = lambda: None  # the destructor's call would list the engine again
    for registry in (type(dss)._ctx_to_dss, type(binding)._ctx_to_util, EventCallbackManager._ctx_to_manager):
        registry.pop(binding.ctx, None)
    # Without this cycle an engine is abandoned at once. The cycle collector cannot see how large a circuit is.
    object.__setattr__(dss, "dss", weakref.proxy(dss))
    weakref.finalize(binding, _abandoned().append, (binding.ffi, binding.ctx)).atexit = False


@dataclass(frozen=True)
class Vocabulary:
    """Lower-case names in the engine's own order, which settles abbreviations and unnamed values."""

    commands: tuple[str, ...]
    options: tuple[str, ...]
    properties: dict[str, tuple[str, ...]]  # by class


@cache
def vocabulary() -> Vocabulary:
    dss = new_engine()
    dss.Text.Command("new circuit.probe")
    properties = {}
    for kind in dss.Basic.Classes():
        with suppress(library().DSSException):  # a control with nothing to control complains, but exists
            dss.Text.Command(f"new {kind}.probe")
        dss.Circuit.SetActiveClass(kind)
        dss.ActiveClass.First()
        properties[kind.lower()] = tuple(name.lower() for name in dss.Element.AllPropertyNames())
    executive = dss.Executive
    return Vocabulary(
        commands=tuple(executive.Command(i + 1).lower() for i in range(executive.NumCommands())),
        options=tuple(executive.Option(i + 1).lower() for i in range(executive.NumOptions())),
        properties=properties,
    )
