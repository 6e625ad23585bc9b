"""Private OpenDSS engines that start quickly and give their memory back, and the words that they understand."""

import importlib
import sys
import weakref
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import Any


class _PandasOnFirstUse(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if sys.modules.get("pandas") is self:
            del sys.modules["pandas"]
        return getattr(importlib.import_module("pandas"), name)


@cache
def library() -> Any:
    """The opendssdirect package. Its table helpers still work, but pay for importing pandas only when called."""
    stand_in = _PandasOnFirstUse("pandas")
    sys.modules.setdefault("pandas", stand_in)
    try:
        import opendssdirect
    finally:
        if sys.modules.get("pandas") is stand_in:
            del sys.modules["pandas"]
    return opendssdirect


def new_engine() -> Any:
    """An empty engine that shares no circuit or setting with any other, and is freed with its last reference."""
    package = library()
    # These switches belong to the process, not to an engine. Even creating one may change the working directory.
    package.Basic.AllowChangeDir(False)
    package.Basic.AllowEditor(False)
    package.Basic.AllowDOScmd(False)
    dss = package.NewContext()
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
    # The empty engine waits for the cycle collector, which cannot see how large a circuit is. The circuit goes at once.
    object.__setattr__(dss, "dss", weakref.proxy(dss))
    weakref.finalize(binding, binding.lib.DSS_ClearAll).atexit = False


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
