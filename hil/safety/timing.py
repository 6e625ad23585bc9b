"""The bench's times. Light enough for a supervisor to import."""

from dataclasses import dataclass
from math import ceil

SETTLE_SHARE = 0.5  # of a wall step, from its start to the measurement, unless the profile says otherwise
BUSY_SHARE = 0.7  # the most that a device's profile may claim
DEADLINE_SHARE = 0.75  # when an exchange returns at the latest
METER_SHARE = 0.725  # when a meter is given up for the step
LONGEST_WAIT_S = 600.0  # for work that has no deadline of its own, such as arming
LONGEST_RELEASE_S = 1200.0  # for a device's output to arrive, besides the ramp time that it shows
LONGEST_REVERT_S = 28800  # the most that every known device accepts
READBACK_LAG_S = 1.5  # SunSpec gives a write 1 s to show; half as much again for a busy device
POLL_S = 0.25  # while waiting for a register or the output to follow


@dataclass(frozen=True)
class Timing:
    step_s: float
    wall_step_s: float | None
    chosen_watchdog_s: float | None = None

    @property
    def device_step_s(self) -> float:
        """A step as a device's own clock sees it."""
        return self.wall_step_s or self.step_s

    @property
    def watchdog_s(self) -> float | None:
        """An unpaced run drives only emulators and promises no pace, so it has a watchdog only on request."""
        if self.chosen_watchdog_s is None and self.wall_step_s is not None:
            return max(3 * self.wall_step_s, 5.0)
        return self.chosen_watchdog_s

    @property
    def revert_s(self) -> int:
        """Longer than the watchdog, because a device's timer usually lifts the limit and the watchdog does not."""
        return ceil(max(3 * self.device_step_s, (self.watchdog_s or 0) + self.device_step_s))
