"""Which columns give each row's time, judged from the sample."""

import re
from dataclasses import dataclass

import numpy as np

from cosim.profiles.profile import Floats
from cosim.profiles.tables.table import TIME_WORDS, FileTable, words
from cosim.profiles.times.row_times import PARTS, UNIT_S, TimeCells, counted, part_of_time
from cosim.profiles.times.stamps import is_range, time_of_day_s
from cosim.scenario.clock import DAY_S
from cosim.scenario.sources import FileSource
from cosim.scenario.text import UnreadableError, fold
from feeders.names import listing

_FILLERS = {"of", "day", "since", "midnight", "start", "ending", "end", "beginning", "opr", "local", "stamp", "in"}
_STAMP_KINDS = ("both", "date", "clock")
STARTS = re.compile(r"(?i)start|begin|from|\bvon\b")
_END = re.compile(r"(interval|period|hour|time|date)?end(ing|s|e|time|date)*|stop|until|bis|fin")
_SLOT = re.compile(r"(?:h[erh]?|hour|hour ending|int|interval|period|p|t|v|kwh|value)?[ _]?(\d+(?:[.,]\d+)?)(?: ?h)?")
_SLOTS_IN_A_DAY = (24, 48, 96, 144, 288, 1440)


@dataclass(frozen=True)
class DaySlots:
    """In a file with a row for each day: its columns of values, and the time of day that heads each."""

    columns: list[int]
    clock_s: Floats
    marks_end: bool


@dataclass(frozen=True)
class TimeColumns:
    parts: list[int]  # that together give a row's time; none where the rows are evenly spaced
    end: int | None = None  # the end of the row's interval
    repeated: int | None = None  # a flag for the second of the hours that come twice
    slots: DaySlots | None = None

    @property
    def read(self) -> list[int]:
        return [*self.parts, *(column for column in (self.end, self.repeated) if column is not None)]


def time_columns(table: FileTable, source: FileSource) -> TimeColumns:
    slots = None if source.columns else _day_slots(table)
    data = {*(table.find(name, "columns") for name in source.columns), *(slots.columns if slots else ())}
    data |= {table.find(source.series, "series")} if source.series else set()
    parts = [table.find(name, "time_column") for name in source.time_column] or _detect(table, data)
    if not parts:
        if source.series:
            raise UnreadableError("a long table needs a column of times; name it in time_column", key="time_column")
        if slots and source.step_s is None:
            message = "the headings are the times of a day, but no column has the rows' dates; add one"
            raise UnreadableError(f"{message}, or name it in time_column", key="time_column")
        return TimeColumns([])
    if slots and _are_dates(table, parts):
        return TimeColumns(parts, slots=slots)
    last, names = parts[-1], table.names
    ends = [c for c, kind in enumerate(table.kinds) if kind == table.kinds[last] != "number" and names_an_end(names[c])]
    ends = [c for c in ends if c != last and STARTS.search(names[last])]
    flags = [c for c, name in enumerate(names) if "".join(words(name)) in ("dstflag", "repeatedhourflag")]
    return TimeColumns(parts, next(iter(ends), None), next(iter(flags), None))


def names_an_end(name: str) -> bool:
    found = words(name)
    return (any(map(_END.fullmatch, found)) or "to" in found[:1] + found[-1:]) and not STARTS.search(name)


def names_a_time(name: str) -> bool:
    found = set(words(name))
    return bool(found - _FILLERS) and found <= TIME_WORDS | UNIT_S.keys() | _FILLERS and not re.search(r"\d", name)


def _are_midnights(table: FileTable, column: int) -> bool:
    return all(re.search(r"[ T]0?0:00(:00(\.0+)?)?$", cell) for cell in set(table.columns[column]))


def _are_dates(table: FileTable, parts: list[int]) -> bool:
    if len(parts) > 1:
        return all(part_of_time(table.names[column]) in ("year", "month", "day", "doy") for column in parts)
    kind = table.kinds[parts[0]]
    is_serial = kind == "number" and "date" in words(table.names[parts[0]]) and not (table.numbers(parts[0]) % 1).any()
    return kind == "date" or is_serial or (kind == "both" and _are_midnights(table, parts[0]))


def _day_slots(table: FileTable) -> DaySlots | None:
    """Columns that are headed by the times of a whole day, by its hours, or by the numbers of its intervals."""
    clocks = {
        c: time_s for c, name in enumerate(table.names) if ":" in name and (time_s := time_of_day_s(name)) is not None
    }
    numbers = {
        c: float(m[1].replace(",", ".")) for c, name in enumerate(table.names) if (m := _SLOT.fullmatch(fold(name)))
    }
    labels = clocks if len(clocks) >= len(numbers) else numbers
    if len(labels) not in _SLOTS_IN_A_DAY:
        return None
    slot_s, found = DAY_S / len(labels), np.array(list(labels.values()))
    if labels is clocks and found[-1] == 0 and found[0] < found[1] and not is_range(table.names[min(labels)]):
        found[-1] = DAY_S
    for clock_s in (
        [found] if labels is clocks else [found * slot_s, found * 3600, found // 100 * 3600 + found % 100 * 60]
    ):
        for first_s in (0, slot_s):
            even_s = first_s + slot_s * np.arange(len(labels))
            if np.allclose(np.sort(clock_s), even_s, rtol=0, atol=20):  # Hours come with two decimals.
                return DaySlots([list(labels)[place] for place in np.argsort(clock_s)], even_s, marks_end=first_s > 0)
    return None


def _detect(table: FileTable, data: set[int]) -> list[int]:
    others = [column for column in range(len(table.columns)) if column not in data]
    of_kind = {kind: [c for c in others if table.kinds[c] == kind] for kind in (*_STAMP_KINDS, "number")}
    for column in of_kind["both"][:]:
        if _are_midnights(table, column):
            of_kind["both"].remove(column)
            of_kind["date"].append(column)
    # A number such as 20240131 is a date only under a fitting name, or first in its row.
    of_kind["date"] = [
        c
        for c in of_kind["date"]
        if c == 0 or not table.columns[c][0].isdecimal() or TIME_WORDS.intersection(words(table.names[c]))
    ]
    if of_kind["both"]:
        return [_the_one(table, of_kind["both"])]
    dates = [_the_one(table, of_kind["date"])] if of_kind["date"] else []
    numeric = of_kind["number"]
    months = [c for c in others if table.kinds[c] == "text" and part_of_time(table.names[c]) == "month"]
    named = {part_of_time(table.names[column]): column for column in reversed(numeric + months)}
    day = ("month", "day") if {"month", "day"} <= named.keys() else ("doy",) if "doy" in named else None
    calendar = [named[part] for part in ("year", *day) if part in named] if day else []
    counts = [c for c in numeric if names_a_time(table.names[c]) and c not in calendar]
    if of_kind["clock"]:
        serial = [c for c in counts if "date" in words(table.names[c])][:1]
        return [*(dates or calendar or serial), _the_one(table, of_kind["clock"])]
    if "hour" in named and (dates or calendar or "minute" in named):
        return [*(dates or calendar), *(named[part] for part in list(PARTS)[-3:] if part in named)]
    if dates or (calendar and not any(counted(TimeCells.of(table, [c]), c) for c in counts)):
        return (dates or calendar) + counts[:1]
    unnamed = [column for column in numeric if not table.names[column] and len(table.columns) > 1]
    starts = [column for column in numeric if fold(table.names[column]) in ("start", "begin", "from")]
    for column in counts + starts + unnamed[:1] + unnamed[1:][-1:]:
        if counted(TimeCells.of(table, [column]), column) is not None:
            return [column]
    return [c for c in counts if "date" in words(table.names[c]) and len(data) >= _SLOTS_IN_A_DAY[0]][:1]


def _the_one(table: FileTable, columns: list[int]) -> int:
    varying = [column for column in columns if len(set(table.columns[column])) > 1] or columns
    choices = [column for column in varying if STARTS.search(table.names[column])] or varying
    if any(table.columns[column] != table.columns[choices[0]] for column in choices[1:]):
        message = f"several columns hold times; set time_column to one of {listing(map(table.label, choices))}"
        raise UnreadableError(message, table.lines[0], "time_column")
    return choices[0]
