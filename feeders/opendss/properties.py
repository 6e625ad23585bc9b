"""Properties that the engine offers only as text. Names reach it through its interface, never in a command."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray


def select(dss: Any, kind: str, name: str) -> None:
    """Make an object of any class the active one."""
    dss.Circuit.SetActiveClass(kind)
    dss.ActiveClass.Name(name)


def each_enabled(dss: Any, kind: str) -> Iterator[str]:
    """The name of each enabled element of a class, which is the active one meanwhile."""
    dss.Circuit.SetActiveClass(kind)
    for name in dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else []:
        if dss.Circuit.SetActiveElement(f"{kind}.{name}") >= 0 and dss.CktElement.Enabled():
            yield name.lower()


def enable(dss: Any, elements: Iterable[str], enabled: bool) -> None:
    for element in elements:
        dss.Circuit.SetActiveElement(element)
        dss.CktElement.Enabled(enabled)


def text(dss: Any, name: str) -> str:
    return dss.Properties.Value(name).strip().lower()


def number(dss: Any, name: str) -> float:
    return float(text(dss, name) or 0)


def flag(dss: Any, name: str) -> bool:
    return text(dss, name).startswith(("y", "t"))


def words(dss: Any, name: str) -> list[str]:
    return re.findall(r"[^\s,\[\]()]+", text(dss, name))


def numbers(dss: Any, name: str) -> NDArray[np.float64]:
    return np.array(words(dss, name), dtype=np.float64)


def option(dss: Any, name: str) -> str:
    dss.Text.Command(f"get {name}")
    return dss.Text.Result().strip().lower()
