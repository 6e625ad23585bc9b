"""Which columns give each row's time, and the times as the file states them."""

import re
from dataclasses import dataclass, replace

import numpy as np

from cosim.scenario.clock import DAY_S
from cosim.scenario.fields import clock_seconds
from cosim.scenario.profiles.profile import Floats
from cosim.scenario.profiles.stamps import EPOCH, Stamps, parse_stamps
from cosim.scenario.profiles.table import TIME_WORDS, FileTable, words
from cosim.scenario.sources import FileSource
from cosim.scenario.text import UnreadableError
from feeders.names import listing

_SECONDS = {"s": 1, "sec": 1, "secs": 1, "second": 1, "seconds": 1, "ms": 0.001}
_MINUTES = dict.fromkeys(("min", "mins", "minute", "minutes"), 60)
_HOURS = dict.fromkeys(("h", "hr", "hrs", "hour", "hours", "he"), 3600)
_UNIT_S: dict[str, float] = {**_SECONDS, **_MINUTES, **_HOURS}
_FILLERS = {"of", "day", "since", "midnight", "start", "ending", "end", "beginning", "opr", "local", "stamp", "in"}
_PARTS = (("year", "yr", "yyyy"), ("month", "mo", "mon"), ("day", "dy", "dd"), _HOURS, _MINUTES, _SECONDS)
_SERIAL_1970 = 25569  # Spreadsheets count days from the end of 1899.
_NAMED_ZONE = re.compile(r"(?i)(?<![a-z])(utc|gmt)( ?[-+](1[0-4]|0?\d)(:[0-5]\d)?)?(?![a-z])")
_STAMP_KINDS = ("both", "date", "clock")


@dataclass(frozen=True)
class FileTimes:
    columns: list[int]
    wall_s: Floats  # As written: seconds since 1970 or, without dates, since the first midnight.
    dated: bool
    offset_s: Floats | None = None  # From UTC, where each row states it.
    zone: str | None = None  # As the header names it; UTC for epoch seconds.
    marks_end: bool = False


def file_times(table: FileTable, source: FileSource, notes: list[str]) -> FileTimes:
    columns = [table.find(name, "time_column") for name in source.time_column] or _detect(table, source)
    if not columns:
        return _evenly_spaced(table, source, notes)
    stamps = _stamps(table, columns, notes)
    if source.start is not None and stamps.days:
        raise UnreadableError("the file has its own dates and times, so start does not apply; remove it", key="start")
    heading = " ".join(map(table.heading, columns))
    wall_s = stamps.clock_s if stamps.clock_s is not None else np.zeros(len(table.lines))
    if stamps.days:
        wall_s = wall_s + DAY_S * _days(stamps, heading, table, columns[0], source, notes)
    elif table.kinds[columns[0]] == "clock":
        wall_s = _past_midnight(wall_s)
    if source.start is not None:
        wall_s = wall_s - wall_s.min() + clock_seconds(source.start)
    is_epoch = table.kinds[columns[0]] == "number" and stamps.offset_s is not None
    named_zone = _NAMED_ZONE.search(heading)
    zone = "UTC" if is_epoch else named_zone[0] if named_zone else None
    # Counted hours are put at their start as they are read.
    marks_end = table.kinds[columns[-1]] != "number" and bool({"end", "ending"} & set(words(heading)))
    return FileTimes(columns, wall_s, bool(stamps.days), None if is_epoch else stamps.offset_s, zone, marks_end)


def _evenly_spaced(table: FileTable, source: FileSource, notes: list[str]) -> FileTimes:
    if source.step_s is None:
        fix = "set step_s to the spacing of the rows, or time_column to the columns that hold the time"
        raise UnreadableError(f"no column of times was found; {fix}", table.lines[0], "step_s")
    count = len(table.lines)
    if source.start is None and count * source.step_s % DAY_S > source.step_s:
        notes.append("the file has no times and is taken to begin at 00:00; set start if it does not")
    skipped = np.flatnonzero(np.diff(table.lines) > 1)
    if len(skipped) and not source.where:
        notes.append(f"lines with no data, such as line {table.lines[skipped[0]] + 1}, take up no time")
    return FileTimes([], clock_seconds(source.start or "00:00") + source.step_s * np.arange(count, dtype=float), False)


def names_a_time(name: str) -> bool:
    found = set(words(name))
    return bool(found - _FILLERS) and found <= TIME_WORDS | _UNIT_S.keys() | _FILLERS and not re.search(r"\d", name)


def _detect(table: FileTable, source: FileSource) -> list[int]:
    of_kind = {kind: [c for c, found in enumerate(table.kinds) if found == kind] for kind in (*_STAMP_KINDS, "number")}
    for column in of_kind["both"][:]:
        if all(re.search(r"[ T]0?0:00(:00(\.0+)?)?$", cell) for cell in set(table.columns[column])):
            of_kind["both"].remove(column)
            of_kind["date"].append(column)
    # A number such as 20240131 is a date only under a fitting name, or first in its row.
    of_kind["date"] = [
        c for c in of_kind["date"] if c == 0 or not table.columns[c][0].isdecimal() or names_a_time(table.names[c])
    ]
    if of_kind["both"]:
        return [_the_one(table, of_kind["both"])]
    dates = [_the_one(table, of_kind["date"])] if of_kind["date"] else []
    data = {table.find(name, "columns") for name in source.columns}
    numeric = [column for column in of_kind["number"] if column not in data]
    parts = [next((c for c in numeric if table.names[c].lower() in names), None) for names in _PARTS]
    calendar = [] if None in parts[:3] else [column for column in parts[:3] if column is not None]
    counts = [c for c in numeric if names_a_time(table.names[c]) and c not in calendar]
    if of_kind["clock"]:
        serial = [c for c in counts if "date" in words(table.names[c])][:1]
        return [*(dates or calendar or serial), _the_one(table, of_kind["clock"])]
    if parts[3] is not None and (dates or calendar or parts[4] is not None):
        return [*(dates or calendar), *(column for column in parts[3:] if column is not None)]
    if dates:
        return dates + counts[:1]
    unnamed = [column for column in numeric if not table.names[column] and len(table.columns) > 1]
    for column in counts + unnamed[:1] + unnamed[1:][-1:]:
        if _counted(table, column, []) is not None:
            return [column]
    return []


def _the_one(table: FileTable, columns: list[int]) -> int:
    varying = [column for column in columns if len(set(table.columns[column])) > 1] or columns
    starts = [column for column in varying if re.search(r"(?i)start|begin|from|\bvon\b", table.names[column])]
    choices = starts or varying
    if any(table.columns[column] != table.columns[choices[0]] for column in choices[1:]):
        message = f"several columns hold times; set time_column to one of {listing(map(table.label, choices))}"
        raise UnreadableError(message, table.lines[0], "time_column")
    return choices[0]


def _numbers(table: FileTable, column: int) -> Floats:
    values = table.numbers(column)
    if np.isnan(values).any():
        row = int(np.isnan(values).argmax())
        message = f"{table.columns[column][row]!r} in {table.label(column)} is not a time; mend or remove the row"
        raise UnreadableError(message, table.lines[row], "time_column")
    return values


def _counted(table: FileTable, column: int, notes: list[str]) -> Stamps | None:
    """A column of numbers as epoch time, spreadsheet days or elapsed time; None if nothing says which."""
    if not table.names[column] and np.isnan(table.numbers(column)).mean() > 0.5:
        return None
    values = _numbers(table, column) if table.names[column] else np.nan_to_num(table.numbers(column))
    middle, distinct = float(np.median(values)), np.unique(values)
    spacing = float(np.median(np.diff(distinct))) if len(distinct) > 1 else 0
    in_order = bool(table.names[column]) or abs(np.sign(np.diff(values)).sum()) > 0.9 * (len(values) - 1)
    unit_s = next((_UNIT_S[word] for word in words(table.heading(column)) if word in _UNIT_S), None)
    for per_second in (1, 1e3, 1e6, 1e9):
        if in_order and 3e8 < middle / per_second < 4e9:
            days, clock_s = np.divmod(np.round(_numbers(table, column) / per_second, 4), DAY_S)
            return Stamps({True: days}, clock_s, np.zeros(len(values)))
    if unit_s is None and in_order and 29_000 < middle < 73_000 and 0 < spacing < 0.3:
        days, clock_s = np.divmod(_rounded((_numbers(table, column) - _SERIAL_1970) * DAY_S), DAY_S)
        return Stamps({True: days}, clock_s)
    if unit_s is None:
        return None
    if unit_s == 3600:
        return Stamps({}, _past_midnight(_rounded(3600 * _hours(table, column, notes))))
    return Stamps({}, values * unit_s)


def _rounded(seconds: Floats) -> Floats:
    """Fractions of a day or an hour are written with few digits, and 09:29:59.97 is meant as 09:30."""
    whole = np.round(seconds)
    return whole if len(np.unique(whole)) == len(np.unique(seconds)) else np.round(seconds, 3)


def _hours(table: FileTable, column: int, notes: list[str]) -> Floats:
    hours = _numbers(table, column)
    says_ending = {"he", "ending", "end"} & set(words(table.names[column]))
    if says_ending or (hours.min() == 1 and hours.max() >= 24 and (hours == np.round(hours)).all()):
        notes.append(f"{table.label(column)} counts hours from 1, so hour 1 is taken as 00:00 to 01:00")
        return hours - 1
    return hours


def _stamps(table: FileTable, columns: list[int], notes: list[str]) -> Stamps:
    kinds = [table.kinds[column] for column in columns]
    if kinds[0] != "number":
        stamps, rest = parse_stamps(table.columns[columns[0]], table.lines), columns[1:]
    elif len(columns) == 1:
        if (counted := _counted(table, columns[0], notes)) is not None:
            return counted
        fix = "put the unit in its name, as in time_s, or give step_s instead"
        raise UnreadableError(f"{table.label(columns[0])} has no unit of time; {fix}", table.lines[0], "time_column")
    elif (first := _numbers(table, columns[0])).min() > 29_000:
        stamps, rest = Stamps({True: np.floor(first) - _SERIAL_1970}, None), columns[1:]
    elif first.min() > 1900 and kinds[:3] == ["number"] * 3:
        year, month, day = (_numbers(table, column) for column in columns[:3])
        dates = [f"{y:.0f}-{m:.0f}-{d:.0f}" for y, m, d in zip(year, month, day, strict=True)]
        stamps, rest = parse_stamps(dates, table.lines), columns[3:]
    else:
        stamps, rest = Stamps({}, None), columns
    if not rest:
        return stamps
    if len(rest) == 1 and table.kinds[rest[0]] != "number":
        other = parse_stamps(table.columns[rest[0]], table.lines)
        date, clock = (stamps, other) if stamps.days else (other, stamps)
        return replace(clock, days=date.days)
    clock_s = _clock_from_parts(table, rest, notes)
    return Stamps(stamps.days, clock_s if stamps.days else _past_midnight(clock_s))


def _clock_from_parts(table: FileTable, columns: list[int], notes: list[str]) -> Floats:
    """Hours, minutes and seconds; or one column of hours, of hhmm, or of fractions of a day."""
    first, named = _numbers(table, columns[0]), set(words(table.names[columns[0]]))
    if len(columns) == 1 and not named & _HOURS.keys():
        if unit_s := next((_UNIT_S[word] for word in named if word in _UNIT_S), None):
            return first * unit_s
        if first.max() <= 1:
            return _rounded(first * DAY_S)
    if len(columns) == 1 and 100 <= first.max() <= 2400 and (first % 100 < 60).all():
        return first // 100 * 3600 + first % 100 * 60
    parts = [_hours(table, columns[0], notes), *(_numbers(table, column) for column in columns[1:])]
    if len(parts) > 3 or any(
        part.min() < 0 or part.max() > top for part, top in zip(parts, (24, 60, 60), strict=False)
    ):
        fix = "give date and time, or year, month, day, hour and minute, in that order"
        raise UnreadableError(f"{listing(map(table.label, columns))} is not a time of day; {fix}", key="time_column")
    return _rounded(np.array([3600, 60, 1][: len(parts)]) @ np.array(parts))


def _past_midnight(clock_s: Floats) -> Floats:
    """Times of day without dates, carried on into the next day wherever an ordered file passes midnight."""
    for order in (slice(None), slice(None, None, -1)):
        steps = np.diff(clock_s[order], prepend=clock_s[order][0])
        wraps = steps < -DAY_S / 2
        if (wraps | (steps >= -3600)).all() and (steps > 0).sum() >= (steps < 0).sum():
            return (clock_s[order] + DAY_S * np.cumsum(wraps))[order]
    return clock_s


def _days(stamps: Stamps, heading: str, table: FileTable, column: int, source: FileSource, notes: list[str]) -> Floats:
    """Settle whether 01/02/2024 is in January or February, where it matters."""
    readings = stamps.days
    if len(readings) == 1:
        return next(iter(readings.values()))
    stated = re.search(r"(?i)\b(dd?[-/.]mm?|mm?[-/.]dd?)[-/.]yy", heading)
    if source.day_first is not None or stated:
        return readings[stated[1][0] in "dD" if stated and source.day_first is None else bool(source.day_first)]
    distinct = {order: np.unique(days) for order, days in readings.items()}
    one_day = len(distinct[True]) == 1
    fitting = [order for order, days in distinct.items() if np.diff(days).max(initial=1) == 1]
    if one_day and source.date is not None:
        fitting = [order for order in fitting if (source.date - EPOCH).days in distinct[order]] or [True]
    if one_day and (len(fitting) == 1 or source.timezone is None):
        return readings[fitting[0]]
    row = int(np.argmax(readings[True] != readings[False]))
    if len(fitting) != 1:
        message = (
            f"{table.columns[column][row]!r} could have the day or the month first; set day_first to true or false"
        )
        raise UnreadableError(message, table.lines[row], "day_first")
    notes.append(f"dates are read with the {'day' if fitting[0] else 'month'} first, which makes the days consecutive")
    return readings[fitting[0]]
