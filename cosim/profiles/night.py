"""Many inverters sleep at night, and their loggers then write blanks, or no rows at all."""

from dataclasses import replace

import numpy as np

from cosim.profiles.profile import Floats
from cosim.profiles.samples import FileSeries
from cosim.scenario.clock import DAY_S

_NIGHT_S = (3 * 3600, 20 * 3600)  # the shortest and the longest
_NOON_S = 2 * 3600  # No night comes this near to the middle of the day's output.
_DUSK_SHARE = 0.3  # of a column's peak: the most that an hour at dawn or dusk gives


def with_dark_nights(series: FileSeries, columns: int, notes: list[str]) -> FileSeries:
    """Zero for each gap that is a night, in the first ``columns``. Any other gap is left as it is.

    A night spans the hour opposite to the day's output, or runs from it to an end of the file. The output is low on
    both sides of it, and at those times of day on every other day.
    """
    filled = _with_rows_for_nights(series)
    return filled if darken_nights(filled, columns, notes) else series


def darken_nights(series: FileSeries, columns: int, notes: list[str]) -> int:
    """The same in place, and so only for rows that are there. Gives the number of nights."""
    nights = sum(_darken(series.values[:, column], series) for column in range(columns))
    if nights:
        notes.append(f"took {nights} night(s) with no readings as zero")
    return nights


def _with_rows_for_nights(series: FileSeries) -> FileSeries:
    """Blank rows at the usual spacing, wherever rows are missing for as long as a night."""
    timeline = series.timeline
    missing_s = np.diff(timeline.elapsed_s) - timeline.length_s[:-1]
    is_long = (missing_s >= _NIGHT_S[0]) & (missing_s <= _NIGHT_S[1])
    if not is_long.any():
        return series
    counts = 1 + np.append(np.where(is_long, missing_s // timeline.interval_s, 0), 0).astype(np.intp)
    places = np.arange(len(counts)).repeat(counts)
    turns = np.arange(len(places)) - (np.cumsum(counts) - counts)[places]
    longer = timeline.only(places)
    later_s = turns * timeline.interval_s
    longer = replace(longer, elapsed_s=np.round(longer.elapsed_s + later_s, 4), local_s=longer.local_s + later_s)
    return replace(series, timeline=longer, values=np.where(turns[:, None] > 0, np.nan, series.values[places]))


def _darken(values: Floats, series: FileSeries) -> int:
    """In place. Gives the number of nights."""
    missing = np.isnan(values)
    if not missing.any() or not (values > 0).any():
        return 0
    timeline = series.timeline
    output = np.where(values > 0, values, 0)
    turn = np.exp(2j * np.pi * (timeline.local_s % DAY_S) / DAY_S)
    since_noon_s = np.angle(turn / (output @ turn)) % (2 * np.pi) * DAY_S / (2 * np.pi)
    is_bright = output > _DUSK_SHARE * output.max()
    bright_s = np.sort(since_noon_s[is_bright])
    nights = 0
    for first, stop in np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2).tolist():
        from_s = since_noon_s[first]
        to_s = from_s + timeline.elapsed_s[stop - 1] + timeline.length_s[stop - 1] - timeline.elapsed_s[first]
        is_cut_short = first == 0 or stop == len(values)
        spans_midnight = from_s <= DAY_S / 2 <= to_s and to_s - from_s >= _NIGHT_S[0]
        is_dark = (
            np.ptp(np.searchsorted(bright_s, (from_s, to_s - 1))) == 0
            and not is_bright[max(first - 1, 0) : stop + 1].any()
        )
        if (spans_midnight or is_cut_short) and is_dark and from_s >= _NOON_S and to_s <= DAY_S - _NOON_S:
            values[first:stop] = 0
            nights += 1
    return nights
