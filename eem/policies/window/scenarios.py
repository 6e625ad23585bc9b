"""How the rest of a window may go: as it is now, or at the darkest or the brightest that it has lately been."""

from dataclasses import replace

import numpy as np

from eem.policies.base import Setup
from eem.state import Stateful
from eem.types import Floats, StepInputs

# Of staying, darkening and brightening. Running short of slack costs more than having some left over.
_PROBABILITIES = np.array([3, 1, 2]) / 6
_PERIODS = 4  # half windows whose extremes are kept: two windows see several clouds, and little drift
_ALIKE = 0.03  # of the fleet's rating: closer states give the same plan, and are merged to save time


class Scenarios(Stateful):
    """A *state* is every inverter's sun and then every load, in kW. The brighter, the more the sun exceeds the load."""

    STATE = ("_extremes",)

    def __init__(self, setup: Setup) -> None:
        self._period_steps = max(setup.window_steps // 2, 1)
        self.memory_steps = _PERIODS * self._period_steps
        self._count, self._alike_kw = len(setup.inverters.kw), _ALIKE * setup.inverters.kw.sum()
        self._extremes = np.zeros((0, 2, self._count + len(setup.load_names)))
        self._signs = np.repeat([1.0, -1.0], [self._count, len(setup.load_names)])

    def note(self, forecast: StepInputs) -> None:
        state = np.concatenate([forecast.available_kw, forecast.load_kw])
        if not np.isfinite(state.sum()):
            return
        if forecast.step % self._period_steps == 0 or not len(self._extremes):
            self._extremes = np.concatenate([self._extremes[1 - _PERIODS :], [[state, state]]])
        else:
            latest = self._darkest_and_brightest(np.concatenate([self._extremes[-1], state[None]]))
            self._extremes = np.concatenate([self._extremes[:-1], [latest]])

    def forget(self) -> None:
        self._extremes = self._extremes[:0]

    def scenarios(self, forecast: StepInputs) -> tuple[list[StepInputs], Floats]:
        """States that may hold for the rest of the window, and their probabilities. The first is the present one."""
        now = np.concatenate([forecast.available_kw, forecast.load_kw])
        scenarios, probabilities = [forecast], [_PROBABILITIES[0]]
        for state, chance in zip(
            self._darkest_and_brightest(np.concatenate([now[None], *self._extremes])), _PROBABILITIES[1:], strict=True
        ):
            if np.abs(state - now).sum() < self._alike_kw:
                probabilities[0] += chance
            else:
                scenarios.append(replace(forecast, available_kw=state[: self._count], load_kw=state[self._count :]))
                probabilities.append(chance)
        return scenarios, np.array(probabilities)

    def _darkest_and_brightest(self, states: Floats) -> Floats:
        net_kw = np.vecdot(states, self._signs)
        return states.take([net_kw.argmin(), net_kw.argmax()], axis=0)
