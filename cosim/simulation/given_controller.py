"""A user's controller as a Python value: a class, a function of the setup, or an object that is ready to decide."""

import pickle
import sys
from typing import Any

from eem.policies.base import Setup

NO_MODULE = "python_object"  # in the recorded policy of one that no other process could import


def has_module(policy: str) -> bool:
    return policy.partition(":")[0] not in (NO_MODULE, "__main__")


class GivenController:
    """To another process it goes as a copy, which only the controller's process unpacks."""

    def __init__(self, value: Any) -> None:
        """Raises ValueError."""
        self._value, self._packed = value, b""
        self._is_built = not isinstance(value, type) and hasattr(value, "decide")
        if not callable(getattr(value, "decide", None) if isinstance(value, type) or self._is_built else value):
            raise ValueError(f"{value!r:.80} needs a method decide(forecast, measurement)")
        name = getattr(type(value) if self._is_built else getattr(value, "func", value), "__name__", "")
        module = getattr(value, "__module__", "")
        is_named = isinstance(value, type) and getattr(sys.modules.get(module), name, None) is value
        self.reference = (
            f"{module if is_named else NO_MODULE}:{name if name.isidentifier() and name.isascii() else 'Controller'}"
        )
        self.can_be_imported = is_named and has_module(self.reference) and hasattr(sys.modules[module], "__file__")

    def build(self, setup: Setup) -> Any:
        if self._packed:
            self._value, self._packed = pickle.loads(self._packed), b""
        return self._value if self._is_built else self._value(setup)

    def packed(self) -> "GivenController":
        """Raises ValueError."""
        import cloudpickle  # noqa: PLC0415 (few runs need it)

        copy = object.__new__(GivenController)
        try:
            vars(copy).update(vars(self), _value=None, _packed=cloudpickle.dumps(self._value))
        except Exception as error:
            raise ValueError(f"it cannot be copied to the controller's process ({error})") from None
        return copy
