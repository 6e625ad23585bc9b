"""Find a user's controller from its ``module:Class``."""

import importlib
import os
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from cosim.packages import PACKAGES
from cosim.simulation.given_controller import has_module
from eem.policies.base import Setup
from eem.types import Measurement, StepInputs

_importing = threading.RLock()  # the import path belongs to all threads
_INSTALLED = ("site-packages", "dist-packages")


def _after_fork() -> None:
    """A thread that held it does not live on in the child."""
    global _importing
    _importing = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


class UserClassError(Exception):
    """The message is ready for the user."""


class UserModules:
    """Inside, ``folders`` come first on the import path. Outside, neither they nor their modules are known, so that
    each run in one process sees its own files, as they are then. Nor is our command line known inside.
    """

    def __init__(self, folders: Sequence[str]) -> None:
        self._folders = tuple(folders)
        self._own: dict[str, ModuleType] = {}

    @contextmanager
    def visible(self) -> Iterator[None]:
        with _importing:
            sys.path[:0] = self._folders
            sys.modules.update(self._own)
            known, arguments, sys.argv = len(sys.modules), sys.argv, sys.argv[:1]
            try:
                yield
            finally:
                sys.argv = arguments
                self._own |= {name: sys.modules[name] for name in list(sys.modules)[known:] if self._holds(name)}
                for name in self._own:
                    sys.modules.pop(name, None)
                for folder in self._folders:
                    with suppress(ValueError):
                        sys.path.remove(folder)

    def _holds(self, name: str) -> bool:
        """Not a library that merely lies below a folder, as in a virtual environment."""
        file, top = getattr(sys.modules[name], "__file__", None), name.partition(".")[0]
        places = (Path(folder, top + ending) for folder in self._folders for ending in ("", ".py"))
        return bool(file) and top not in PACKAGES and any(map(Path(str(file)).is_relative_to, places))


class UserController:
    """A user's class, built and asked with its own modules visible."""

    def __init__(self, reference: str, folders: Sequence[str], setup: Setup) -> None:
        self._modules = UserModules(folders)
        with self._modules.visible():
            self._controller = _load_class(reference, folders)(setup)

    def decide(self, forecast: StepInputs, measurement: Measurement | None) -> Any:
        with self._modules.visible():
            return self._controller.decide(forecast, measurement)

    def __getattr__(self, name: str) -> Any:
        """The methods that a controller need not have."""
        if name.startswith("_"):
            raise AttributeError(name)
        return self._modules.visible()(getattr(self._controller, name))


def import_for_good(reference: str, folders: Sequence[str]) -> None:
    """In a process of its own, a controller's modules stay visible between steps too, as its own threads may need."""
    sys.path[:0] = folders
    _load_class(reference, folders)


def check_user_class(reference: str, folders: Sequence[str]) -> None:
    if has_module(reference):
        with UserModules(folders).visible():
            _load_class(reference, folders)


def home_folders(reference: str, folders: Sequence[str]) -> tuple[str, ...]:
    """The folder of ``sys.path`` that has the module, unless ``folders`` have it or it is installed."""
    top = reference.partition(":")[0].partition(".")[0]
    found = (
        None
        if top in PACKAGES or not has_module(reference) or PathFinder.find_spec(top, list(folders))
        else PathFinder.find_spec(top)
    )
    places = (found.submodule_search_locations or [str(found.origin)]) if found else ()
    homes = [Path(place).absolute().parent for place in places]
    return tuple(str(home) for home in homes if home.name not in _INSTALLED and home.is_dir())


def _load_class(reference: str, folders: Sequence[str]) -> type:
    module_name, _, class_name = reference.partition(":")
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(module_name)
    except SystemExit as error:
        raise UserClassError(
            f'importing {module_name} called sys.exit({error.code!r}); put its script under if __name__ == "__main__":'
        ) from None
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and f"{module_name}.".startswith(f"{error.name}."):
            where = " or ".join(folders)
            raise UserClassError(f"there is no module {module_name}; put {module_name}.py in {where}") from None
        raise UserClassError(f"importing {module_name} failed with {type(error).__name__}: {error}") from None
    found = getattr(module, class_name, None)
    if not isinstance(found, type):
        where = getattr(module, "__file__", None) or module_name
        raise UserClassError(f"{where} has no class {class_name}; check the name, and that this is your module")
    if not callable(getattr(found, "decide", None)):
        raise UserClassError(f"{reference} needs a method decide(forecast, measurement)")
    return found
