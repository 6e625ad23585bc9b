"""Of a very long file, only the rows near the run are kept, and a few of every other hour.

Those few still show the file's span, its spacing, its years and what it does when the clocks change.
"""

import datetime as dt
from collections.abc import Callable

import numpy as np

from cosim.profiles.profile import Floats, Indices
from cosim.profiles.tables.table import FileTable
from cosim.profiles.times.row_times import TimeCells, read_stamps
from cosim.profiles.times.time_columns import TimeColumns
from cosim.profiles.times.typical import in_a_leap_year_s
from cosim.scenario.clock import DAY_S, midnight_s
from cosim.scenario.text import UnreadableError

MANY_LINES = 1_000_000  # Each row that is kept takes about 170 bytes while it is lined up.
_MARGIN_S = 4 * DAY_S  # The time of the start, any zone, a leap day, and the rows by which gaps are measured.
_ROWS_AN_HOUR = 4  # So that most spacings are still the file's own.

Thinner = Callable[[TimeCells], Indices | None]  # The rows of a block to keep; None for all.


def _times_s(times: TimeCells, columns: list[int]) -> list[Floats]:
    """By each reading of the dates; none if there are no dates."""
    try:
        stamps = read_stamps(times, columns)
    except UnreadableError:
        return []
    return [DAY_S * days + (0 if stamps.clock_s is None else stamps.clock_s) for days in stamps.days.values()]


def thinner(table: FileTable, columns: TimeColumns, date: dt.date | None, run_s: float, gap_s: float) -> Thinner | None:
    """Rows count as near by month and day, as the file may turn out to be a typical year."""
    if table.file.tail_line < MANY_LINES or columns.slots or not columns.parts:
        return None
    sampled = _times_s(TimeCells.of(table, columns.parts), columns.parts)
    if len(sampled) != 1 or np.isnan(sampled[0]).all():
        return None
    first_s = float(midnight_s(date) if date else np.nanmin(sampled[0]))
    from_s = in_a_leap_year_s(np.array([first_s])).item() - _MARGIN_S - gap_s

    def keep(times: TimeCells) -> Indices | None:
        readings = _times_s(times, columns.parts)
        kept = np.full(len(times.lines), not readings)
        for times_s in readings:
            kept |= ~(np.abs(times_s) < 6e10) | (times_s < first_s) * (date is None)
            times_s = np.where(np.abs(times_s) < 6e10, times_s, 0)
            kept |= (in_a_leap_year_s(times_s) - from_s) % (366 * DAY_S) < run_s * 1.01 + 2 * (_MARGIN_S + gap_s)
            firsts = np.flatnonzero(np.diff(times_s // 3600, prepend=np.nan))
            kept[np.minimum(np.add.outer(firsts, np.arange(_ROWS_AN_HOUR)), len(kept) - 1)] = True
        kept[-1] = True
        return None if kept.all() else np.flatnonzero(kept)

    return keep
