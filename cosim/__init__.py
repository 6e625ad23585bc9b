"""Closed-loop co-simulation of inverter control. The names in ``__all__`` are the whole public Python interface."""

import importlib
from typing import TYPE_CHECKING, Any

from cosim.packages import claim_packages

if TYPE_CHECKING:
    from cosim.errors import RunFailed, RunFolderError, ScenarioError
    from cosim.results.result import Result, load
    from cosim.runner import resume, run
    from cosim.simulation.simulation import Simulation

__all__ = ["Result", "RunFailed", "RunFolderError", "ScenarioError", "Simulation", "load", "resume", "run"]

_MODULES = {
    "Result": "results.result",
    "load": "results.result",
    "resume": "runner",
    "run": "runner",
    "Simulation": "simulation.simulation",
}

claim_packages()


def __getattr__(name: str) -> Any:
    """Import on first use, so that a command loads only what it needs."""
    if name not in __all__:
        raise AttributeError(f"module 'cosim' has no attribute {name!r}")
    return getattr(importlib.import_module(f"cosim.{_MODULES.get(name, 'errors')}"), name)
