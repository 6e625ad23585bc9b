"""A run's windows, step by step: what is left of the average limits, and by how much a limit is broken."""

import numpy as np

from cosim.results.summary import INSTANT_TOLERANCE_PU, OVERLOAD_TOLERANCE
from cosim.results.windows import WINDOW_TOLERANCE_PU
from eem.policies.base import Setup
from eem.types import Floats

_PU_PER_OVERLOAD = 0.1  # 10% over a rating counts as much as 0.01 pu over a voltage limit
_UNCONVERGED_PU = 0.1  # worse than any step that has a solution is likely to be


class WindowAccount:
    def __init__(self, setup: Setup, voltages: int) -> None:
        self._setup, self._voltages = setup, voltages
        self._squares, self._counts = np.zeros((2, voltages + len(setup.inverters.names)))
        self.steps_out = self.windows_out = 0

    def steps_left(self, step: int) -> int:
        """In this step's window, with this step."""
        return min(self._setup.window_of(step).stop, self._setup.steps) - step

    def budget(self) -> tuple[Floats, Floats, Floats]:
        """Under the upper voltage limits, over the lower ones and under the ratings. None may end negative.

        Each is a sum of squares, per step of a whole window. The first two are halved, which makes them about pu.
        """
        (low, high), size = self._setup.average_pu, self._setup.window_steps
        (v2, s2), (v_count, s_count) = (np.split(each, [self._voltages]) for each in (self._squares, self._counts))
        return (v_count * high**2 - v2) / (2 * size), (v2 - v_count * low**2) / (2 * size), (s_count - s2) / size

    def add(self, step: int, v_pu: Floats, p_kw: Floats, q_kvar: Floats) -> float:
        """The step's worst excess in pu. A window's is due with its last step, once for each of its steps."""
        values = np.concatenate([v_pu, np.hypot(p_kw, q_kvar) / self._setup.inverters.kva])
        self._squares += np.nan_to_num(values**2)
        self._counts += np.isfinite(values)
        excess_pu = _beyond(v_pu, self._setup.instant_pu, INSTANT_TOLERANCE_PU)
        self.steps_out += excess_pu > 0
        if self.steps_left(step) == 1:
            excess_pu += self._close_window()
        return excess_pu + _UNCONVERGED_PU * bool(np.isnan(p_kw).any())

    def _close_window(self) -> float:
        rms = np.sqrt(self._squares / np.where(self._counts > 0, self._counts, np.nan))
        voltage_pu = _beyond(rms[: self._voltages], self._setup.average_pu, WINDOW_TOLERANCE_PU)
        overload = _beyond(rms[self._voltages :], (0, 1), OVERLOAD_TOLERANCE)
        self.windows_out += voltage_pu > 0
        steps = float(self._counts.max())
        self._squares[:] = self._counts[:] = 0
        return steps * (voltage_pu + _PU_PER_OVERLOAD * overload)


def _beyond(values: Floats, band: tuple[float, float], tolerance: float) -> float:
    return float(np.nanmax(np.maximum(values - band[1], band[0] - values) - tolerance, initial=0.0))
