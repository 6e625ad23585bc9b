"""Time as a device sees it."""

from dataclasses import dataclass
from typing import Protocol

from hil.safety import waits


class Clock(Protocol):
    def __call__(self) -> float: ...

    def sleep(self, seconds: float) -> None: ...


class WallClock:
    def __call__(self) -> float:
        return waits.now()

    def sleep(self, seconds: float) -> None:
        waits.sleep(seconds)


@dataclass
class SimulatedClock:
    now_s: float = 0.0

    def __call__(self) -> float:
        return self.now_s

    def sleep(self, seconds: float) -> None:
        self.now_s += seconds


class RunClock(SimulatedClock):
    """For an emulator in an unpaced run. Time that is slept away, as in arming, does not come out of a step."""

    _slept_s = 0.0
    _earliest_s = 0.0  # negative with a warm-up, which must not turn the clock back

    def sleep(self, seconds: float) -> None:
        super().sleep(seconds)
        self._slept_s += seconds

    def move_to(self, run_s: float) -> None:
        self._earliest_s = min(self._earliest_s, run_s)
        self.now_s = self._slept_s + run_s - self._earliest_s


class SkippingClock(SimulatedClock):
    """For an emulator in a paced run. It runs with the wall clock, but nobody has to wait for it to arm or release."""

    def __call__(self) -> float:
        return waits.now() + self.now_s
