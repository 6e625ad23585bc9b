"""The account of a window: by how much its steps so far have run over, or stayed under, each average limit."""

import numpy as np

from eem.policies.base import Conditions, Setup
from eem.state import Stateful
from eem.types import Floats, Measurement, known_or

_RESIDUAL_MEMORY_STEPS = 40  # estimates a deviation to about 10%, and forgets a cloud spell in two windows
_RESERVE_RESIDUALS = 3.0  # deviations: a normal error exceeds three in one window of 700
_RESERVE_NOISES = 2.0  # deviations; fewer, as a window's own tolerance covers more of so small an error


class WindowBudget(Stateful):
    """An *excess* has one entry for each limit: v2 over its upper limit, v2 under its lower one, and (s / kVA)^2 - 1.

    A window's RMS values are in limits exactly when its excesses add up to nothing above zero. A step is booked as
    expected when it is decided, and as measured once that is known, which is ``delay_steps`` + 1 steps later.
    """

    STATE = ("_settled", "_residual2", "_expected", "_standing")

    def __init__(self, setup: Setup, conditions: Conditions) -> None:
        self._setup, self._delay = setup, conditions.delay_steps
        self.average_v2: tuple[Floats | float, Floats | float] = setup.average_pu[0] ** 2, setup.average_pu[1] ** 2
        self._voltages = len(setup.voltage_names)
        size = 2 * self._voltages + len(setup.inverters.names)
        self._settled, self._residual2 = np.zeros(size), np.zeros(size)
        # Noise of s in v is about 2 s in v2, and adds up over the window.
        noise = 0.0 if conditions.model_feedback else 2 * conditions.voltage_noise_pu * np.sqrt(setup.window_steps)
        self._noise_reserve = _RESERVE_NOISES * noise * (np.arange(size) < 2 * self._voltages)
        self._expected = np.full((self._delay, size), np.nan)
        self._standing = np.full(size, np.nan)  # as expected of the last decision that was sent

    def excess(self, v2: Floats, p_kw: Floats, q_kvar: Floats) -> Floats:
        low, high = self.average_v2
        return np.concatenate(
            [v2 - high, low - v2, (np.hypot(p_kw, q_kvar) / self._setup.inverters.kva) ** 2 - 1], axis=-1
        )

    def parts(self, excess: Floats) -> tuple[Floats, Floats, Floats]:
        """Of the upper voltage limits, the lower ones and the ratings."""
        return excess[: self._voltages], excess[self._voltages : 2 * self._voltages], excess[2 * self._voltages :]

    def expect(self, excess: Floats | None) -> None:
        """Once for each decision. None where nothing can be said of it."""
        self._before = self._standing
        self._standing = np.full_like(self._settled, np.nan) if excess is None else excess
        self._expected = np.concatenate([self._expected, self._standing[None]])

    def withdraw(self) -> None:
        """The last decision was not sent, so its step is expected to go as the one before."""
        self._expected[-1] = self._standing = self._before

    def settle(self, step: int, measurement: Measurement | None, *, stood: bool = False) -> None:
        """Close the step before ``step``. With no measurement, it went as expected.

        One in which old setpoints ``stood`` tells nothing of how far a dispatch errs.
        """
        if len(self._expected) <= self._delay:
            return
        expected, self._expected = self._expected[0], self._expected[1:]
        found = expected
        if measurement is not None:
            mean = measurement.mean or measurement
            powers = (mean.p_kw, mean.q_kvar) if mean.rms_kva is None else (mean.rms_kva, np.zeros_like(mean.rms_kva))
            found = self.excess(mean.v_pu**2, *powers)
            residual2 = self._residual2 if stood else np.maximum(found - expected, 0) ** 2
            self._residual2 = self._residual2 + known_or(residual2 - self._residual2, 0.0) / _RESIDUAL_MEMORY_STEPS
        # What was not seen earns no slack, but its expected deficit stands.
        found = np.where(np.isfinite(found), found, np.fmax(expected, 0))
        self._settled = found if step - 1 == self._setup.window_of(step - 1).start else self._settled + found

    def steps_left(self, step: int) -> int:
        """In the window where this step's decision acts, counting the step in which it does."""
        return max(min(self._first(step) + self._setup.window_steps, self._setup.steps) - step - self._delay, 1)

    def slack(self, step: int) -> Floats:
        """What the excesses of those steps may add up to. A deficit is negative."""
        first = self._first(step)
        under_way = np.add.reduce(known_or(self._expected[max(first - step, 0) :], 0.0))
        return -under_way - (self._settled if first < step else 0)

    @property
    def reserve(self) -> Floats:
        """Credit to leave unspent, as the last steps of a window cannot make up for their own residuals."""
        return np.maximum(_RESERVE_RESIDUALS * np.sqrt((1 + self._delay) * self._residual2), self._noise_reserve)

    @property
    def v2_residual(self) -> Floats:
        """How far above, and how far below, its expected value each squared voltage may well turn out."""
        return _RESERVE_RESIDUALS * np.sqrt(self._residual2[: 2 * self._voltages]).reshape(2, -1)

    def _first(self, step: int) -> int:
        return self._setup.window_of(step + self._delay).start
