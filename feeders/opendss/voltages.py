"""The engine's own vector of node voltages."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def node_volts(dss: Any, count: int) -> NDArray[np.complex128]:
    """A view that can be written to: ground, then the nodes in their admittance order. ``count`` includes ground."""
    return np.frombuffer(dss._api_util.ffi.buffer(dss.YMatrix.VVector(), 16 * count), dtype=np.complex128)


def forget_solution(dss: Any, count: int) -> None:
    node_volts(dss, count)[:] = 0
    dss.YMatrix.SolutionInitialized(False)
