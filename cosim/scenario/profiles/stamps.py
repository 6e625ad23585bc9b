"""Dates and times of day, however they are spelt."""

import datetime as dt
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from cosim.scenario.clock import DAY_S, time_zone
from cosim.scenario.profiles.profile import Floats
from cosim.scenario.text import UnreadableError

EPOCH = dt.date(1970, 1, 1)

_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d(\.\d{1,6})?)?")
_COMPACT = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)(?:[T :_]?([0-2]\d):?([0-5]\d):?([0-5]\d)?(Z|[-+][\d:]+)?)?")
_CLOCK = re.compile(
    r"T?(?<![\d:])(?P<hour>\d{1,3})(?::(?P<minute>[0-5]\d)(?::(?P<second>[0-6]\d(?:[.,]\d+)?))?|(?= ?[AP]\.?M\b))"
    r"(?: ?(?P<half>[AP])\.?M\b\.?)?(?: ?(?P<zone>(?:UTC|GMT)?[-+]\d\d?(?::?\d\d)?|Z\b|UTC\b|[A-Z]{2,3}T\b))?"
)
_RANGE = re.compile(r"(.*?\d:\d\d(?: ?[AP]M)?)(?: (?:-|\u2013|TO) |\u2013).*\d:\d\d.*|(\d\d?:\d\d)-\d\d?:\d\d")
_DOTTED_CLOCK = re.compile(r"(\d+[-/.]\d+[-/.]\d+)[ T](\d\d?(?:\.\d\d){1,2})")
_DURATION = re.compile(r"(\d+) DAYS?,? (\d\d?)(:.*)")
_ZONE_HOURS = {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "HST": -10}
_ZONE_HOURS |= {"WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11}
_ZONE_HOURS |= {"JST": 9, "KST": 9}
# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTHS = (
    "JAN|ENE|GEN", "FEB|FEV", "MAR|MRZ|MRT|MAA", "APR|AVR|ABR", "MAY|MAI|MAG|MEI", "JUN|JUIN|GIU",
    "JUL|JUIL|LUG", "AUG|AOU|AGO", "SEP|SET", "OCT|OKT|OTT|OUT", "NOV", "DEC|DEZ|DIC",
)  # fmt: skip
_WEEKDAY = re.compile(r"\b(MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*\b|(?<=\d)(ST|ND|RD|TH)\b|\b(AT|DE|OF|UHR)\b")


class _Date(NamedTuple):
    """Days since 1970 by each reading. They are equal where the spelling leaves no doubt, and None if impossible."""

    day_first: int | None
    month_first: int | None


class _Stamp(NamedTuple):
    date: _Date | None
    clock_s: float | None
    offset_s: float | None


@dataclass(frozen=True)
class Stamps:
    """A column of times. ``days`` holds one array for each possible reading, keyed by whether the day comes first."""

    days: dict[bool, Floats]
    clock_s: Floats | None
    offset_s: Floats | None = None


def _day_number(year: int, month: int, day: int) -> int | None:
    try:
        return (dt.date(year + (0 if year > 99 else 2000 if year < 70 else 1900), month, day) - EPOCH).days
    except (ValueError, OverflowError):
        return None


@lru_cache(maxsize=4096)
def _date(text: str) -> _Date | None:
    text = _WEEKDAY.sub(" ", text).strip(" ,")
    words, digits = re.findall(r"[A-Z]+", text), re.findall(r"\d+", text)
    numbers = list(map(int, digits))
    if re.fullmatch(r"\d\d?/\d\d?", text):
        digits, numbers = [*digits, "2000"], [*numbers, 2000]
    if len(words) == 1 and len(numbers) == 2:
        month = next((number for number, names in enumerate(_MONTHS, 1) if re.match(names, words[0])), 0)
        year, day = numbers if len(digits[0]) == 4 else numbers[::-1]
        readings = [_day_number(year, month, day)] * 2
    elif words or len(numbers) != 3 or not re.fullmatch(r"\d+([-/.]) ?\d+(\1 ?\d+\.?)?|.*[日일]", text):
        return None
    elif len(digits[0]) == 4:
        readings = [_day_number(*numbers)] * 2
    elif len(digits[2]) in (2, 4):
        first, second, year = numbers
        day_first = _day_number(year, second, first)
        readings = [day_first, day_first if "." in text and day_first is not None else _day_number(year, first, second)]
    else:
        return None
    return None if readings == [None, None] else _Date(*readings)


def _stamp(cell: str) -> _Stamp | None:
    if len(cell) > 80:
        return None
    text = cell.upper()
    if not text.isascii():
        letters = unicodedata.normalize("NFKD", text)
        text = unicodedata.normalize("NFC", "".join(letter for letter in letters if not unicodedata.combining(letter)))
    if match := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second, zone = match.groups("")
        text = f"{year}-{month}-{day}" + (f" {hour}:{minute}:{second or '00'}{zone}" if hour else "")
    elif match := _RANGE.fullmatch(text):
        text = match[1] or match[2]
    elif match := _DOTTED_CLOCK.fullmatch(text):
        text = f"{match[1]} {match[2].replace('.', ':')}"
    elif match := _DURATION.fullmatch(text):
        text = f"{24 * int(match[1]) + int(match[2])}{match[3]}"
    clock = _CLOCK.search(text)
    rest = f"{text[: clock.start()]} {text[clock.end() :]}".strip() if clock else text
    date = _date(rest) if rest else None
    if (rest and date is None) or not text:
        return None
    if clock is None:
        return _Stamp(date, None, None)
    hours = int(clock["hour"])
    if hours > (12 if clock["half"] else 24 if date else 999):
        return None
    if clock["half"]:
        hours = hours % 12 + (12 if clock["half"] == "P" else 0)
    clock_s = 3600 * hours + 60 * int(clock["minute"] or 0) + float((clock["second"] or "0").replace(",", "."))
    try:
        return _Stamp(date, clock_s, _offset_s(clock["zone"]) if clock["zone"] else None)
    except ValueError:
        return None


@lru_cache(maxsize=64)
def _offset_s(zone: str) -> float:
    if zone in _ZONE_HOURS:
        return 3600 * _ZONE_HOURS[zone]
    offset = time_zone(zone).utcoffset(None)
    if offset is None:
        raise ValueError(zone)
    return offset.total_seconds()


def stamp_kind(cell: str) -> Literal["date", "clock", "both"] | None:
    stamp = _stamp(cell)
    return None if stamp is None else "clock" if stamp.date is None else "date" if stamp.clock_s is None else "both"


def parse_stamps(cells: Sequence[str], lines: Sequence[int]) -> Stamps:
    """A column of dates, times of day, or both."""
    if all(map(_ISO.fullmatch, cells)):
        try:
            days, clock_us = np.divmod(np.array(cells, "datetime64[us]").astype(np.int64), DAY_S * 10**6)
            return Stamps({True: days.astype(float)}, clock_us / 1e6)
        except ValueError:
            pass  # Such as 24:00, or a fault whose line is found below.
    stamps: list[_Stamp] = []
    for cell, line in zip(cells, lines, strict=True):
        stamp = _stamp(cell)
        if stamp is None or (stamps and (stamp.date is None) != (stamps[0].date is None)):
            raise UnreadableError(
                f"{cell!r} is not a time like the others; mend or remove the row", line, "time_column"
            )
        stamps.append(stamp)
    # Spreadsheets leave out the time at midnight.
    has_clock = any(stamp.clock_s is not None for stamp in stamps)
    clock_s = np.array([stamp.clock_s or 0.0 for stamp in stamps]) if has_clock else None
    offset_s = np.array([stamp.offset_s for stamp in stamps], dtype=float)
    stated = ~np.isnan(offset_s)
    if stated.any() and not stated.all():
        row = int(np.argmax(stated != stated[0]))
        raise UnreadableError("only some of the times state a zone; state it on all or on none", lines[row])
    dates = [stamp.date for stamp in stamps if stamp.date]
    return Stamps(_readings(dates, cells, lines) if dates else {}, clock_s, offset_s if stated.all() else None)


def _readings(dates: list[_Date], cells: Sequence[str], lines: Sequence[int]) -> dict[bool, Floats]:
    day_first, month_first = np.array(dates, dtype=float).T
    if np.array_equal(day_first, month_first):
        return {True: day_first}
    possible = {order: days for order, days in ((True, day_first), (False, month_first)) if not np.isnan(days).any()}
    if not possible:
        row = int(max(np.isnan(day_first).argmax(), np.isnan(month_first).argmax()))
        raise UnreadableError(
            f"{cells[row]!r} has day and month in another order than earlier rows; use one", lines[row]
        )
    return possible
