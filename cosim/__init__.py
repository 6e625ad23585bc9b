"""Closed-loop co-simulation of inverter control. The names in ``__all__`` are the whole public Python interface."""

import importlib
from typing import TYPE_CHECKING, Any

from cosim.packages import claim_packages

if TYPE_CHECKING:
    from cosim.errors import RunFailed, RunFolderError, ScenarioError
    from cosim.results.result import Result, load
    from cosim.runner import resume, run
    from cosim.simulation.simulation import Simulation
    from eem.devices.curves import LocalCurves
    from eem.devices.device import Command

__all__ = [
    "Command",
    "LocalCurves",
    "Result",
    "RunFailed",
    "RunFolderError",
    "ScenarioError",
    "Simulation",
    "load",
    "resume",
    "run",
]

_MODULES = {
    "Command": "eem.devices.device",
    "LocalCurves": "eem.devices.curves",
    "Result": "cosim.results.result",
    "load": "cosim.results.result",
    "resume": "cosim.runner",
    "run": "cosim.runner",
    "Simulation": "cosim.simulation.simulation",
}

claim_packages()


def __getattr__(name: str) -> Any:
    """Import on first use, so that a command loads only what it needs."""
    if name not in __all__:
        raise AttributeError(f"module 'cosim' has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES.get(name, "cosim.errors")), name)
