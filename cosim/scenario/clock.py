"""From a step's number to its date and time. Steps are even in elapsed time, whatever the clocks do."""

import datetime as dt
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import ArrayLike, NDArray

DAY_S = 86_400
EPOCH = dt.datetime(1970, 1, 1)
ZONE_GRAIN_S = 900  # Clocks change on a quarter of an hour.
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?", re.IGNORECASE)
_ROUNDING_S = 1e-6  # So that 0.1 s x 30 is 3 s.


def time_zone(name: str) -> dt.tzinfo:
    """The zone for an IANA name, or for an offset such as ``-07:00`` or ``UTC+1``."""
    if name.upper() in ("UTC", "GMT", "Z", "0"):
        return dt.UTC
    if match := _OFFSET.fullmatch(name):
        offset = dt.timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return dt.timezone(-offset if match[1] == "-" else offset)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"{name!r} is not a time zone; use a name such as America/Denver or an offset such as -07:00"
        ) from None


def moment(seconds: float) -> dt.datetime:
    """From seconds since 1970, kept within the years that Python knows."""
    return EPOCH + dt.timedelta(seconds=min(max(float(seconds), -6e10), 2e11))


def midnight_s(date: dt.date) -> int:
    return DAY_S * (date - EPOCH.date()).days


def utc_offsets_s(seconds: NDArray[np.float64], zone: dt.tzinfo, fold: int | None = None) -> NDArray[np.float64]:
    """A zone's offset at UTC times. With ``fold``, at times on its own clock: 1 is the later of two such times."""

    def offsets(times_s: NDArray[np.float64]) -> NDArray[np.float64]:
        if fold is None:
            moments = [moment(time_s).replace(tzinfo=dt.UTC).astimezone(zone) for time_s in times_s]
        else:
            moments = [moment(time_s).replace(tzinfo=zone, fold=fold) for time_s in times_s]
        return np.array([(each.utcoffset() or dt.timedelta()).total_seconds() for each in moments])

    days, day_of_time = np.unique(seconds // DAY_S * DAY_S, return_inverse=True)
    at_midnight = offsets(days)
    found, on_a_change = at_midnight[day_of_time], (at_midnight != offsets(days + DAY_S))[day_of_time]
    grains, grain_of_time = np.unique(seconds[on_a_change] // ZONE_GRAIN_S, return_inverse=True)
    found[on_a_change] = offsets(grains * ZONE_GRAIN_S)[grain_of_time]
    return found


def standard_time(zone: dt.tzinfo, date: dt.date) -> dt.timezone:
    """The zone without its daylight saving in that year."""
    seasons = (dt.datetime(date.year, month, 1, tzinfo=zone) for month in (1, 7))
    return dt.timezone(min(season.utcoffset() or dt.timedelta() for season in seasons))


@dataclass(frozen=True)
class Clock:
    start_s: float  # on the clock, after the first midnight
    step_s: float
    date: dt.date | None = None
    timezone: str | None = None

    @classmethod
    def of(cls, layout: Mapping[str, Any]) -> "Clock":
        """From a run folder's layout.json."""
        date = dt.date.fromisoformat(layout["date"]) if layout.get("date") else None
        return cls(layout["start_s"], layout["step_s"], date, layout.get("timezone"))

    def as_layout(self) -> dict[str, Any]:
        calendar = {"date": self.date.isoformat(), "timezone": self.timezone} if self.date else {}
        return {"start_s": self.start_s, "step_s": self.step_s, **calendar}

    @cached_property
    def zone(self) -> dt.tzinfo | None:
        """None without a date, as the zone's offset is then unknown."""
        return time_zone(self.timezone) if self.timezone and self.date else None

    @cached_property
    def midnight_s(self) -> int:
        """The first midnight on the run's clock, since 1970; 0 without a date."""
        return midnight_s(self.date) if self.date else 0

    @cached_property
    def _first_offset_s(self) -> float:
        start_s = np.array([float(self.midnight_s + self.start_s)])
        return utc_offsets_s(start_s, self.zone, fold=0).item() if self.zone else 0.0

    def elapsed_s(self, steps: ArrayLike) -> NDArray[np.float64]:
        """Since the first midnight, on a clock that never jumps."""
        return self.start_s + np.atleast_1d(steps) * float(self.step_s)

    def utc_s(self, steps: ArrayLike) -> NDArray[np.float64]:
        """Since 1970. Without a zone, the run's clock stands for UTC."""
        return self.elapsed_s(steps) + (self.midnight_s - self._first_offset_s)

    def wall_s(self, steps: ArrayLike) -> NDArray[np.float64]:
        """Since the first midnight, as the clocks show it."""
        if self.zone is None:
            return self.elapsed_s(steps)
        return self.elapsed_s(steps) + (utc_offsets_s(self.utc_s(steps), self.zone) - self._first_offset_s)

    def whole_wall_s(self, steps: ArrayLike) -> NDArray[np.int64]:
        return (self.wall_s(steps) + _ROUNDING_S).astype(np.int64)

    def text(self, step: int) -> str:
        """When a step begins: ``2024-10-27 02:30:00+01:00`` or, without a date, ``day 2 02:30:00``."""
        if self.zone:
            utc = moment(np.floor(self.utc_s(step).item() + _ROUNDING_S)).replace(tzinfo=dt.UTC)
            return utc.astimezone(self.zone).isoformat(" ")
        second = self.whole_wall_s(step).item()
        text = moment(self.midnight_s + second).isoformat(" ")
        return text if self.date else f"day {second // DAY_S + 1} " * (second >= DAY_S) + text[11:]
