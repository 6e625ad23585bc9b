"""Scenarios for the sun that a setpoint will meet: the changes of the recent past, either way, from where it is now."""

import numpy as np

from eem.state import Stateful
from eem.types import Floats

_REMEMBERED = 120  # dispatches; at 30 s an hour, which sees the worst of a cloudy spell
_FIRST_CLOUD = 0.3  # of the rating: a change that is always reckoned with, so that the first cloud is no surprise
_PEAK_MEMORY_STEPS = 200  # at 30 s, fades about as fast as the afternoon's sun
_ABOVE_PEAK = 0.1  # of the rating, for a cloud's bright edge
_DEEPEST_SHADE = 0.15  # the share of the peak that a thick cloud leaves, as diffuse light


class SunChanges(Stateful):
    """All values are shares of each group's rating. A setpoint may act up to ``lag_steps`` after its forecast."""

    STATE = ("_past", "_peak")

    def __init__(self, groups: int, lag_steps: int) -> None:
        self._lag, self._past, self._peak = lag_steps, np.zeros((0, groups)), np.zeros(groups)

    def note(self, sun: Floats) -> None:
        self._past = np.vstack([self._past[1 - _REMEMBERED - self._lag :], sun])
        self._peak = np.maximum(self._peak * (1 - 1 / _PEAK_MEMORY_STEPS), sun)

    def scenarios(self) -> Floats:
        """A row for each."""
        sun, past = self._past[-1], self._past
        changes = np.vstack([past[self._lag :] - past[: -self._lag], np.full_like(sun, _FIRST_CLOUD)])
        darkest = np.minimum(sun, _DEEPEST_SHADE * self._peak)
        brightest = np.maximum(np.minimum(self._peak + np.minimum(_ABOVE_PEAK, self._peak), 1.0), sun)
        return np.clip(sun + np.vstack([changes, -changes]), darkest, brightest)
