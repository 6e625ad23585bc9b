"""How the rest of a window may go: as it is now, or at the darkest or the brightest that it has lately been."""

from dataclasses import replace

import numpy as np

from eem.policies.base import Forecast, Setup
from eem.problem import Floats, State

# Of staying, darkening and brightening. Running short of credit costs more than having some left over.
_CHANCES = np.array([3, 1, 2]) / 6
_PERIODS = 4  # the past is kept as the extremes of this many half windows, the present one among them
_ALIKE = 0.03  # states closer than this share of the fleet's rating count as one


class Outlook:
    """A *state* is every inverter's sun and then every load, in kW. The brighter, the more the sun exceeds the load."""

    def __init__(self, setup: Setup) -> None:
        self._period_steps = max(setup.window_steps // 2, 1)
        self.memory_steps = _PERIODS * self._period_steps
        self._count, self._alike_kw = len(setup.inverters.kw), _ALIKE * setup.inverters.kw.sum()
        self._extremes = np.zeros((0, 2, self._count + len(setup.load_names)))

    def note(self, forecast: Forecast) -> None:
        state = np.append(forecast.available_kw, forecast.load_kw)
        if not np.isfinite(state.sum()):
            return
        if forecast.step % self._period_steps == 0 or not len(self._extremes):
            self._extremes = np.concatenate([self._extremes[1 - _PERIODS :], [[state, state]]])
        else:
            latest = self._darkest_and_brightest(np.vstack([self._extremes[-1], state]))
            self._extremes = np.concatenate([self._extremes[:-1], [latest]])

    def forget(self) -> None:
        self._extremes = self._extremes[:0]

    def futures(self, forecast: Forecast) -> tuple[list[Forecast], Floats]:
        """States that may hold for the rest of the window, and their chances. The first is the present one."""
        now = np.append(forecast.available_kw, forecast.load_kw)
        futures, chances = [forecast], [_CHANCES[0]]
        for state, chance in zip(
            self._darkest_and_brightest(np.vstack([now, *self._extremes])), _CHANCES[1:], strict=True
        ):
            if np.abs(state - now).sum() < self._alike_kw:
                chances[0] += chance
            else:
                futures.append(replace(forecast, available_kw=state[: self._count], load_kw=state[self._count :]))
                chances.append(chance)
        return futures, np.array(chances)

    def _darkest_and_brightest(self, states: Floats) -> Floats:
        net_kw = states[:, : self._count].sum(axis=1) - states[:, self._count :].sum(axis=1)
        return states[[net_kw.argmin(), net_kw.argmax()]]

    def snapshot(self) -> State:
        return {"extremes": self._extremes}

    def restore(self, state: State) -> None:
        self._extremes = state["extremes"]
