"""Files that hold a year or a day rather than particular dates, laid onto the run's own."""

import calendar
import datetime as dt

import numpy as np

from cosim.profiles.profile import Floats, Indices
from cosim.profiles.tables.records import check_times
from cosim.profiles.times.stamps import NO_YEAR
from cosim.scenario.clock import DAY_S, midnight_s

_LEAP_DAY = 59  # 29 February, in days after 1 January.
_NEW_YEAR_S = midnight_s(dt.date(NO_YEAR, 1, 1))
_JOIN_DAYS = 2  # Months that join within this are one record; February may lack its 29th.


def _months(wall_s: Floats) -> np.ndarray:
    """Since January 1970."""
    return (wall_s // DAY_S).astype(np.int64).astype("datetime64[D]").astype("datetime64[M]")


def _first_days(months: np.ndarray) -> np.ndarray:
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def in_a_leap_year_s(wall_s: Floats) -> Floats:
    """Since 1 January, by month and day."""
    months = _months(wall_s).astype(np.int64)
    moved_days = _first_days(months % 12 + 12 * (NO_YEAR - 1970)) - _first_days(months)
    return wall_s + moved_days * DAY_S - _NEW_YEAR_S


def without_leap_day(wall_s: Floats) -> Floats:
    """Dates with no year, in a common year unless they need a leap one. 1 March 00:00 then ends 28 February."""
    days = in_a_leap_year_s(wall_s) // DAY_S
    if ((days == _LEAP_DAY) & (wall_s % DAY_S > 0)).any():
        return wall_s
    return in_a_leap_year_s(wall_s) + _NEW_YEAR_S + DAY_S * (366 - (days > _LEAP_DAY))


def is_typical_year(wall_s: Floats) -> bool:
    """Whether months from different years follow on from each other."""
    inner_s = np.unique(wall_s // 3600) * 3600
    inner_s = inner_s[inner_s > _first_days(_months(inner_s)) * DAY_S]  # A month's first midnight may end the last.
    months, first = np.unique(_months(inner_s).astype(np.int64), return_index=True)
    if len(months) < 2 or len(set(months % 12)) < len(months):
        return False
    last = np.append(first[1:], len(inner_s)) - 1
    begins, ends = in_a_leap_year_s(inner_s[first]), in_a_leap_year_s(inner_s[last])
    joins = (begins - ends[:, None]) % (366 * DAY_S) <= _JOIN_DAYS * DAY_S
    return bool(joins.any() and (np.diff(months) > 1).any() and (joins & (months - months[:, None] != 1)).any())


def as_year_s(since_start_s: Floats, interval_s: float) -> Floats | None:
    """Undated times that fill a year, such as 8760 hours, as dates; with NaN for a row beyond its end."""
    days = (np.ptp(since_start_s) + interval_s) / DAY_S
    whole = int(days + 1e-6)
    if whole not in (365, 366) or days - whole > 1.5 * interval_s / DAY_S:
        return None
    new_year_s = midnight_s(dt.date(NO_YEAR + (whole == 365), 1, 1))
    return np.where(since_start_s - since_start_s.min() < whole * DAY_S, new_year_s + since_start_s, np.nan)


def onto_years(wall_s: Floats, date: dt.date, run_s: float, notes: list[str]) -> tuple[Indices, Floats]:
    """Which rows fall where, by month and day, for a run that begins on ``date``. A whole year comes round again."""
    year_s = in_a_leap_year_s(wall_s)
    day = year_s // DAY_S
    days = np.unique(day)
    gaps = np.diff(days, append=days[0] + 366)
    first_s = midnight_s(date)
    if gaps.max() <= _JOIN_DAYS:
        bounds = -2.0 * DAY_S, run_s + 3 * DAY_S
        years, later = range(date.year - 1, date.year + int(run_s / (365 * DAY_S)) + 2), np.zeros(len(day), dtype=int)
    else:  # Part of a year, which may pass from December to January.
        bounds = -np.inf, np.inf
        begins = days[(gaps.argmax() + 1) % len(days)]
        wanted = in_a_leap_year_s(np.array([float(first_s)])).item() // DAY_S
        years, later = (
            range(year := date.year - (wanted < begins <= days[-1] and begins > days[0]), year + 1),
            day < begins,
        )
    rows, times_s = [], []
    for year in years:
        for step in np.unique(later).tolist():
            own = np.flatnonzero(later == step)
            new_year_s, is_leap = midnight_s(dt.date(year + step, 1, 1)), calendar.isleap(year + step)
            if not is_leap:
                own = own[day[own] != _LEAP_DAY]
            placed_s = new_year_s + year_s[own] - DAY_S * (not is_leap) * (day[own] > _LEAP_DAY)
            eve = own[day[own] == _LEAP_DAY - 1] if is_leap and _LEAP_DAY not in days else own[:0]
            if len(eve) and -DAY_S < new_year_s + _LEAP_DAY * DAY_S - first_s < run_s + DAY_S:
                notes.append(f"the file has no 29 February, so in {year + step} the 28th plays again")
            own, placed_s = np.append(own, eve), np.append(placed_s, new_year_s + year_s[eve] + DAY_S)
            near = (placed_s - first_s >= bounds[0]) & (placed_s - first_s <= bounds[1])
            rows.append(own[near])
            times_s.append(placed_s[near])
            check_times(sum(map(len, rows)))
    return np.concatenate(rows), np.concatenate(times_s)


def onto_days(clock_s: Floats, date: dt.date, run_s: float) -> tuple[Indices, Floats]:
    """One day's rows, on each day of a run that begins on ``date``."""
    rows, days = np.flatnonzero(clock_s - clock_s.min() < DAY_S), np.arange(-2, run_s // DAY_S + 3)
    check_times(len(rows) * len(days))
    return np.tile(rows, len(days)), np.add.outer(midnight_s(date) + days * DAY_S, clock_s[rows]).ravel()
