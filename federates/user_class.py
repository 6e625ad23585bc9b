"""Find a user's controller from its ``module:Class``."""

import importlib
import sys
from collections.abc import Sequence
from pathlib import Path


class UserClassError(Exception):
    """The message is ready for the user."""


def load_user_class(reference: str, folders: Sequence[str]) -> type:
    """Looks in ``folders`` first, and leaves them on the import path for whatever the module imports later."""
    module_name, _, class_name = reference.partition(":")
    sys.path[:0] = folders
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(module_name)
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


def check_user_class(reference: str, folders: Sequence[str]) -> None:
    """Load it and leave no trace, so that a later check in the same process sees the files as they are then."""
    path_before, known = list(sys.path), set(sys.modules)
    try:
        load_user_class(reference, folders)
    finally:
        sys.path[:] = path_before
        for name in set(sys.modules) - known:
            if str(Path(getattr(sys.modules[name], "__file__", None) or "").parent) in folders:
                del sys.modules[name]
