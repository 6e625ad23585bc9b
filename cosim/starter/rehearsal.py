"""The closed loop in one process, with nothing recorded. Only it can tell how a controller gets on with regulators."""

from collections.abc import Iterator

import numpy as np

from cosim.figures import INSTANT_TOLERANCE_PU
from cosim.windows import is_out, window_rms
from eem.problem import Status
from federates.case import Case
from federates.control_loop import ControlLoop
from federates.grid_loop import GridLoop
from feeders.flow import Flow


class _Breach(Exception):
    pass


def keeps_limits(case: Case) -> bool:
    """Stops at the first step or window that does not."""
    windows = window_rms(_voltages(case), case.window_steps)
    try:
        return not any(is_out(rms_pu, case.settings["limits"]["average"]) for rms_pu in windows)
    except _Breach:
        return False


def _voltages(case: Case) -> Iterator[np.ndarray]:
    controller, grid = ControlLoop(case, vars(case.fleet())), GridLoop(case)
    low, high = case.settings["limits"]["instant"]
    measured = None
    for step in range(case.steps):
        actual = case.inputs.at(step)
        commands = {name: np.asarray(values) for name, values in controller.step(actual, measured).items()}
        measured = grid.step(actual, commands)
        v_pu = measured["v_pu"]
        solved = commands["solver_status"] not in (Status.INFEASIBLE, Status.FALLBACK)
        within = low - INSTANT_TOLERANCE_PU <= v_pu.min() and v_pu.max() <= high + INSTANT_TOLERANCE_PU
        if not (solved and within and measured["flow_status"] is Flow.CONVERGED):
            raise _Breach
        yield v_pu[None]
