"""Lining a file's times up with the run: its zone, its daylight saving and its day."""

import datetime as dt
import math
from dataclasses import dataclass

import numpy as np

from cosim.scenario.clock import DAY_S, time_zone
from cosim.scenario.profiles.profile import Floats
from cosim.scenario.profiles.stamps import EPOCH
from cosim.scenario.profiles.table import FileTable
from cosim.scenario.profiles.time_columns import FileTimes
from cosim.scenario.sources import FileSource
from cosim.scenario.text import UnreadableError
from cosim.scenario.time import TimeSettings

_MIDNIGHT_1970 = dt.datetime(1970, 1, 1)
_ZONE_GRAIN_S = 900  # Clocks change on a quarter of an hour.


@dataclass(frozen=True)
class Timeline:
    """Each row's time from the start of the run, in the order of the file."""

    elapsed_s: Floats
    local_s: Floats  # The same on the run's clock, since 1970.
    interval_s: float  # The usual spacing.
    dated: bool
    knows_zone: bool

    def show(self, row: int) -> str:
        return _show(self.local_s[row], self.dated)

    def span(self) -> str:
        return f"{self.show(int(self.elapsed_s.argmin()))} to {self.show(int(self.elapsed_s.argmax()))}"


def _moment(seconds: float) -> dt.datetime:
    return _MIDNIGHT_1970 + dt.timedelta(seconds=min(max(float(seconds), -6e10), 2e11))


def _show(local_s: float, dated: bool) -> str:
    day = int(local_s // DAY_S)
    text = _moment(local_s).isoformat(" ", "seconds").removesuffix(":00")
    return text if dated else text[11:] + (f" on day {day + 1}" if day > 0 else "")


def line_up(times: FileTimes, table: FileTable, source: FileSource, run: TimeSettings, notes: list[str]) -> Timeline:
    zone = time_zone(source.timezone) if source.timezone else None
    instant_s, local_s = _on_the_runs_clock(times, table, source, zone, notes)
    spacings = np.sort(np.diff(np.unique(np.round(instant_s, 4))))
    if not len(spacings):
        fix = "a profile needs two or more; for a constant, give a number instead of a file"
        raise UnreadableError(f"the data has only one time; {fix}", table.lines[0])
    interval_s = round(float(spacings[(len(spacings) - 1) // 2]), 4)
    if source.step_s is not None and not math.isclose(source.step_s, interval_s, rel_tol=0.01, abs_tol=2e-4):
        raise UnreadableError(f"the file has its own times, {interval_s:g} s apart; remove step_s", key="step_s")
    if times.marks_end:
        notes.append(f"the times are named as the ends of intervals, so each value applies {interval_s:g} s earlier")
        instant_s, local_s = instant_s - interval_s, local_s - interval_s
    start_s = _start(local_s, interval_s, times.dated, source, run, notes)
    # The offset in force at the start: that of the last row before it, or of the first row.
    order = np.argsort(instant_s, kind="stable")
    row = order[max(0, int(np.searchsorted(np.maximum.accumulate(local_s[order]), start_s, "right")) - 1)]
    elapsed_s = np.round(instant_s - (start_s - (local_s[row] - instant_s[row])), 4)
    inside = (elapsed_s >= 0) & (elapsed_s < run.steps * run.step_s)
    if inside.any() and np.ptp((local_s - instant_s)[inside]) > 1:
        notes.append("the clocks change during the run, which goes on in elapsed time")
    return Timeline(elapsed_s, local_s, interval_s, times.dated, zone is not None or times.offset_s is not None)


def _on_the_runs_clock(
    times: FileTimes, table: FileTable, source: FileSource, zone: dt.tzinfo | None, notes: list[str]
) -> tuple[Floats, Floats]:
    """Each row on a clock that never jumps, and on the clock by which the run starts."""
    file_zone = time_zone(name) if (name := source.file_timezone or times.zone) else None
    if source.file_timezone and zone is None:
        raise UnreadableError("file_timezone needs timezone, the zone of the run's clock; add it", key="timezone")
    in_utc = file_zone == dt.UTC if times.offset_s is None else not times.offset_s.any()
    if in_utc and zone is None:
        notes.append("the times are in UTC, so time.start is taken as UTC; set timezone if it is local time")
    if zone is None or (not times.dated and file_zone is None and times.offset_s is None):
        return times.wall_s - (0 if times.offset_s is None else times.offset_s), times.wall_s
    if not times.dated and source.date is None and None in (zone.utcoffset(None), (file_zone or zone).utcoffset(None)):
        raise UnreadableError("the file has no dates, and the zone's offset depends on the day; set date", key="date")
    midnight_s = 0 if times.dated or source.date is None else DAY_S * (source.date - EPOCH).days
    wall_s = times.wall_s + midnight_s
    instant_s = wall_s - (times.offset_s if times.offset_s is not None else _offsets(wall_s, file_zone or zone, table))
    grains, grain_of_row = np.unique(instant_s // _ZONE_GRAIN_S, return_inverse=True)
    moments = (_moment(grain * _ZONE_GRAIN_S).replace(tzinfo=dt.UTC).astimezone(zone) for grain in grains)
    instant_s -= midnight_s
    return instant_s, instant_s + np.array(list(map(_offset_s, moments)))[grain_of_row]


def _offset_s(moment: dt.datetime) -> float:
    return (moment.utcoffset() or dt.timedelta()).total_seconds()


def _offsets(wall_s: Floats, zone: dt.tzinfo, table: FileTable) -> Floats:
    """The offsets of times that state none. In the hour that comes twice, the rows' order tells which is meant."""
    grains, grain_of_row = np.unique(wall_s // _ZONE_GRAIN_S, return_inverse=True)
    moments = [_moment(grain * _ZONE_GRAIN_S).replace(tzinfo=zone) for grain in grains]
    first, second = (np.array([_offset_s(m.replace(fold=fold)) for m in moments])[grain_of_row] for fold in (0, 1))
    if (first < second).any():
        row = int(np.argmax(first < second))
        fix = "if the logger keeps standard time all year, set file_timezone to its offset, such as -07:00"
        message = f"{_show(wall_s[row], True)} does not exist in {zone}; {fix}"
        raise UnreadableError(message, table.lines[row], "file_timezone")
    order = slice(None, None, 1 if wall_s[0] <= wall_s[-1] else -1)
    latest = np.maximum.accumulate(np.concatenate([[-np.inf], wall_s[order][:-1]]))[order]
    return np.where((wall_s <= latest) & (latest - wall_s < first - second), second, first)


def _start(
    local_s: Floats, interval_s: float, dated: bool, source: FileSource, run: TimeSettings, notes: list[str]
) -> float:
    """The start of the run on the file's calendar. It does not depend on the run's length."""
    first_s, last_s = float(local_s.min()), float(local_s.max())
    covers = f"the file covers {_show(first_s, dated)} to {_show(last_s, dated)}"
    first_day = math.floor((first_s - min(interval_s, run.step_s) - run.start_s) / DAY_S) + 1
    # A tariff's last price holds until midnight; whether the rest of that day is covered is checked with the samples.
    last_day = max(math.ceil((last_s + interval_s - run.start_s) / DAY_S) - 1, math.floor(last_s / DAY_S))
    if dated and source.date is not None:
        day = (source.date - EPOCH).days
        if not first_day <= day <= last_day:
            raise UnreadableError(f"{covers}, not {source.date} {run.start}; change date or time.start", key="date")
        return day * DAY_S + run.start_s
    if first_day > last_day:
        fix = "change time.start, or set " + ("timezone" if dated else "start to the time of the first row")
        raise UnreadableError(f"{covers}, but the run starts at {run.start}; {fix}", key="" if dated else "start")
    start_s = first_day * DAY_S + run.start_s
    if start_s + max(DAY_S, run.steps * run.step_s) < last_s:
        choice = "; set date for another day" if dated else ""
        notes.append(f"{covers}, and the run starts at {_show(start_s, dated)}{choice}")
    return start_s
