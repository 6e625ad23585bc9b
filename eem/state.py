"""Snapshots: all that an object's later results depend on, as named arrays, so that it can continue bit for bit."""

from dataclasses import is_dataclass, replace
from typing import Any, ClassVar

import numpy as np

State = dict[str, np.ndarray]


class Stateful:
    """``STATE`` names the attributes to keep: numbers, arrays, dataclasses of them, other Statefuls, or always None."""

    STATE: ClassVar[tuple[str, ...]] = ()

    def snapshot(self) -> State:
        return _flattened({name: getattr(self, name) for name in self.STATE})

    def restore(self, state: State) -> None:
        for name in self.STATE:
            setattr(self, name, _restored(getattr(self, name), name, state))


def _flattened(values: dict[str, Any]) -> State:
    state: State = {}
    for name, value in values.items():
        if isinstance(value, Stateful) or is_dataclass(value):
            inner = value.snapshot() if isinstance(value, Stateful) else _flattened(vars(value))
            state |= {f"{name}.{key}": array for key, array in inner.items()}
        elif value is not None:
            state[name] = np.array(value)
    return state


def _restored(value: Any, name: str, state: State) -> Any:
    if name in state:
        return state[name].copy() if state[name].ndim else state[name].item()
    inner = {key.removeprefix(f"{name}."): array for key, array in state.items() if key.startswith(f"{name}.")}
    if isinstance(value, Stateful):
        value.restore(inner)
    elif is_dataclass(value) and not isinstance(value, type):
        return replace(value, **{key: _restored(own, key, inner) for key, own in vars(value).items()})
    return value
