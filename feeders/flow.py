"""How a power flow ended."""

from enum import IntEnum


class Flow(IntEnum):
    """The numbers are recorded and must not change."""

    CONVERGED = 0
    UNCONVERGED = 1
    CONTROLS_UNSETTLED = 2  # a valid solution, but regulators, capacitors or local curves were still moving
