"""The bench's times. Light enough for a supervisor to import."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil
from typing import Any

SETTLE_SHARE = 0.5  # of a wall step, from its start to the measurement, unless the profile says otherwise
BUSY_SHARE = 0.7  # the most that a device's profile may claim
DEADLINE_SHARE = 0.75  # when an exchange returns at the latest
LONGEST_REVERT_S = 28800  # the most that every known device accepts
_RELEASE_REQUESTS = 16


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


def release_timeout_s(settings: Mapping[str, Any]) -> float:
    """The longest that ``Bench.release`` takes with these settings: devices at one address take turns."""
    turns_s: dict[str, float] = defaultdict(float)
    for device in settings["devices"]:
        line = device["inverter"] if device["address"] == "emulated" else device["address"]
        turns_s[line] += device["timeout_s"] + _RELEASE_REQUESTS * (device["overrides"]["request_gap_s"] or 0.0)
    for instrument in settings["instruments"]:
        turns_s[instrument["address"]] += instrument["timeout_s"]
    slowest_s = max((part["timeout_s"] for part in (*settings["devices"], *settings["instruments"])), default=0.0)
    return 1.0 + 3 * slowest_s + max(turns_s.values(), default=0.0)
