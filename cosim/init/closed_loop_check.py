"""Does a case keep its limits? Only the closed loop can tell how a controller gets on with regulators."""

from collections.abc import Iterator

import numpy as np

from cosim.results.summary import INSTANT_TOLERANCE_PU
from cosim.results.windows import is_out, window_rms
from cosim.simulation.case import Case
from cosim.simulation.simulation import Simulation
from eem.types import Status
from feeders.flow import Flow


class _Violation(Exception):
    pass


def keeps_limits(case: Case) -> bool:
    """Stops at the first step or window that does not."""
    windows = window_rms(_voltages(case), case.scenario.window_steps, case.scenario.window_offset_steps)
    try:
        return not any(is_out(rms_pu, case.scenario.limits.average) for rms_pu in windows)
    except _Violation:
        return False


def _voltages(case: Case) -> Iterator[np.ndarray]:
    low, high = case.scenario.limits.instant
    for result in Simulation(case):
        v_pu = result.grid.v_pu
        solved = result.control.solver_status not in (Status.INFEASIBLE, Status.FALLBACK)
        within = low - INSTANT_TOLERANCE_PU <= v_pu.min() and v_pu.max() <= high + INSTANT_TOLERANCE_PU
        if not (solved and within and result.grid.flow_status is Flow.CONVERGED):
            raise _Violation
        yield v_pu[None]
