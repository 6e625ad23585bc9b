"""From a row's cells to its date and time, as they are written. A row whose time is unreadable gets NaN."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from cosim.profiles.profile import Floats
from cosim.profiles.tables.arrays import distinct, strings
from cosim.profiles.tables.numbers import parse_numbers
from cosim.profiles.tables.table import FileTable, words
from cosim.profiles.times.stamps import NO_YEAR, Stamps, month_number, parse_stamps
from cosim.scenario.clock import DAY_S
from cosim.scenario.text import UnreadableError
from feeders.names import listing

_SECONDS = {"s": 1, "sec": 1, "secs": 1, "second": 1, "seconds": 1, "ms": 0.001}
_MINUTES = dict.fromkeys(("min", "mins", "minute", "minutes"), 60)
_HOURS = dict.fromkeys(("h", "hr", "hrs", "hour", "hours", "he"), 3600)
UNIT_S: dict[str, float] = {**_SECONDS, **_MINUTES, **_HOURS}
PARTS = {
    "year": ("year", "yr", "yyyy"),
    "month": ("month", "mo", "mon"),
    "day": ("day", "dy", "dd"),
    "doy": ("doy", "day of year", "jday", "julian day"),
    "hour": (*_HOURS, "hour ending"),
    "minute": tuple(_MINUTES),
    "second": tuple(_SECONDS),
}
_CALENDARS = (["year", "month", "day"], ["month", "day"], ["year", "doy"], ["doy"])
_SERIAL_1970 = 25569  # Spreadsheets count days from the end of 1899.
_INTERVAL_S = 900  # ERCOT counts four in an hour.


def part_of_time(name: str) -> str | None:
    return next((part for part, names in PARTS.items() if name.lower().replace("_", " ") in names), None)


@dataclass(frozen=True)
class TimeCells:
    """The text of a table's time columns."""

    table: FileTable
    cells: dict[int, pa.Array]
    lines: np.ndarray

    @classmethod
    def of(cls, table: FileTable, columns: list[int]) -> "TimeCells":
        """In the sample."""
        return cls(table, {column: strings(table.columns[column]) for column in columns}, np.array(table.lines))

    def numbers(self, column: int) -> Floats:
        if self.table.kinds[column] == "text" and part_of_time(self.table.names[column]) == "month":
            places, names = distinct(self.cells[column])
            return np.array(list(map(month_number, names.to_pylist())), dtype=float)[places]
        values = parse_numbers(self.cells[column], self.lines, self.table.decimal, self.table.file.separator)
        if self.table.names[column] and np.isnan(values).mean() > 0.5:
            raise self.not_a_time([column], int(np.isnan(values).argmax()))
        return values

    def stamps(self, column: int) -> Stamps:
        return parse_stamps(self.cells[column], self.lines)

    def not_a_time(self, columns: list[int], row: int) -> UnreadableError:
        text = " ".join(self.cells[column][row].as_py() for column in columns)
        message = f"{text!r} is not a time like the others; mend or remove the row"
        return UnreadableError(message, int(self.lines[row]), "time_column")


def _known(values: Floats) -> Floats:
    found = values[~np.isnan(values)]
    return found if len(found) else np.zeros(1)


def counted(times: TimeCells, column: int) -> Stamps | None:
    """A column of numbers as epoch time, spreadsheet days or elapsed time; None if nothing says which."""
    table, values = times.table, times.numbers(column)
    if np.isnan(values).mean() > 0.5:
        return None
    known = _known(values)
    middle, spacings = float(np.median(known)), np.diff(np.unique(known))
    spacing = float(np.quantile(spacings, 0.25)) if len(spacings) else 0  # A sample has rows from all over.
    in_order = bool(table.names[column]) or abs(np.sign(np.diff(known)).sum()) > 0.9 * (len(known) - 1)
    unit_s = next((UNIT_S[word] for word in words(table.heading(column)) if word in UNIT_S), None)
    for per_second in (1, 1e3, 1e6, 1e9):
        if in_order and 3e8 < middle / per_second < 4e9:
            seconds = np.round(values / per_second, 4)
            return Stamps({True: np.floor(seconds / DAY_S)}, _within_day(seconds), np.zeros(len(values)))
    if unit_s is None and in_order and 29_000 < middle < 73_000 and 0 < spacing < 0.3:
        seconds = _rounded((values - _SERIAL_1970) * DAY_S)
        return Stamps({True: np.floor(seconds / DAY_S)}, _within_day(seconds))
    if unit_s is None:
        return None
    if unit_s == 3600:
        from_one = _count_from_one(table.names[column], values)
        return Stamps({}, past_midnight(_rounded(3600 * values)), hours_from_one=from_one)
    return Stamps({}, values * unit_s)


def _within_day(seconds: Floats) -> Floats:
    return seconds - np.floor(seconds / DAY_S) * DAY_S


def _rounded(seconds: Floats) -> Floats:
    """Fractions of a day or an hour are written with few digits, and 09:29:59.97 is meant as 09:30."""
    whole = np.round(seconds)
    return whole if len(np.unique(whole)) == len(np.unique(seconds)) else np.round(seconds, 3)


def _count_from_one(name: str, hours: Floats) -> bool:
    known = _known(hours)
    says_ending = {"he", "ending", "end"} & set(words(name))
    return bool(says_ending or (known.min() == 1 and known.max() >= 24 and (known == np.round(known)).all()))


def read_stamps(times: TimeCells, columns: list[int]) -> Stamps:
    table = times.table
    kinds, parts = ([each[column] for column in columns] for each in (table.kinds, [*map(part_of_time, table.names)]))
    count = next((len(each) for each in _CALENDARS if parts[: len(each)] == each), 0)
    if count:
        numbers = dict(zip(parts, map(times.numbers, columns[:count]), strict=False))
        stamps, rest = _calendar(numbers.get("year"), numbers.get("month"), numbers[parts[count - 1]]), columns[count:]
    elif kinds[0] != "number":
        stamps, rest = times.stamps(columns[0]), columns[1:]
    elif len(columns) == 1 and (found := counted(times, columns[0])) is not None:
        return found
    elif 29_000 < np.median(_known(first := times.numbers(columns[0]))) < 73_000 and (
        len(columns) > 1 or "date" in words(table.names[columns[0]])
    ):
        stamps, rest = Stamps({True: np.floor(first) - _SERIAL_1970}, None), columns[1:]
    elif len(columns) == 1:
        fix = "put the unit in its name, as in time_s, or give step_s instead"
        raise UnreadableError(f"{table.label(columns[0])} has no unit of time; {fix}", table.lines[0], "time_column")
    elif np.median(_known(first)) > 1900 and kinds[:3] == ["number"] * 3:
        stamps, rest = _calendar(first, times.numbers(columns[1]), times.numbers(columns[2])), columns[3:]
    else:
        stamps, rest = Stamps({}, None), columns
    if not rest:
        return stamps
    if len(rest) == 1 and table.kinds[rest[0]] != "number":
        other = times.stamps(rest[0])
        date, clock = (stamps, other) if stamps.days else (other, stamps)
        return replace(clock, days=date.days, yearless=date.yearless)
    clock_s, from_one = _clock_from_parts(times, rest)
    return replace(stamps, clock_s=clock_s if stamps.days else past_midnight(clock_s), hours_from_one=from_one)


def _calendar(year: Floats | None, month: Floats | None, day: Floats) -> Stamps:
    """Without a month, the day is of the year."""
    common_year = month is None and _known(day).max() < 366
    years = np.full(len(day), NO_YEAR + common_year) if year is None else year + 1900 * (year < 100) + 100 * (year < 70)
    months = 12 * (years - 1970) + (0 if month is None else month - 1)
    good = (np.abs(months) < 1e5) & (day >= 1) & (True if month is None else (month >= 1) & (month <= 12))
    first = np.where(good, months, 0).astype(np.int64).astype("datetime64[M]")
    begin, end = (
        each.astype("datetime64[D]").astype(np.int64) for each in (first, first + (12 if month is None else 1))
    )
    days = begin + np.floor(day) - 1
    return Stamps({True: np.where(good & (days < end), days, np.nan)}, None, yearless=year is None)


def _clock_from_parts(times: TimeCells, columns: list[int]) -> tuple[Floats, bool]:
    """From hours, minutes and seconds, hhmm, or fractions of a day; and whether these are the ends of intervals."""
    table = times.table
    first, named = times.numbers(columns[0]), set(words(table.names[columns[0]]))
    known = _known(first)
    if len(columns) == 1 and not named & _HOURS.keys():
        if unit_s := next((UNIT_S[word] for word in named if word in UNIT_S), None):
            return first * unit_s, False
        if known.max() <= 1:
            return _rounded(first * DAY_S), False
    if len(columns) == 1 and np.median(known) >= 100 and known.max() <= 2400 and (known % 100 < 60).all():
        return np.floor(first / 100) * 3600 + (first - np.floor(first / 100) * 100) * 60, False
    parts = [first, *map(times.numbers, columns[1:])]
    if len(parts) == 2 and "interval" in words(table.names[columns[1]]):
        return (first - 1) * 3600 + parts[1] * _INTERVAL_S, True
    bad = np.any([(part < 0) | (part > top) for part, top in zip(parts, (25, 60, 60), strict=False)], axis=0)
    if len(parts) > 3 or bad.mean() > 0.1:
        fix = "give date and time, or year, month, day, hour and minute, in that order"
        raise UnreadableError(f"{listing(map(table.label, columns))} is not a time of day; {fix}", key="time_column")
    from_one = _count_from_one(table.names[columns[0]], np.where(bad, np.nan, first))
    if from_one and len(parts) > 1:
        minutes = np.unique(_known(parts[1]))
        parts = [first] if len(minutes) == 1 else [first - 1, *parts[1:]]  # hourly, whatever minute it shows
        from_one = len(minutes) == 1 or minutes[0] > 0
    return _rounded(np.where(bad, np.nan, np.array([3600, 60, 1][: len(parts)]) @ np.array(parts))), from_one


def past_midnight(clock_s: Floats) -> Floats:
    """Times of day without dates, carried on into the next day wherever an ordered file passes midnight."""
    known = np.flatnonzero(~np.isnan(clock_s))
    for rows in (known, known[::-1]):
        steps = np.diff(clock_s[rows], prepend=clock_s[rows[:1]])
        wraps = steps < -DAY_S / 2
        if (wraps | (steps >= -3600)).all() and (steps > 0).sum() >= (steps < 0).sum():
            carried = clock_s.copy()
            carried[rows] += DAY_S * np.cumsum(wraps)
            return carried
    return clock_s
