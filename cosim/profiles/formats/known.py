"""Formats that are recognised by their own marks, and the rules of each. A scenario's own keys come first."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Literal

from cosim.profiles.formats.epw import is_epw
from cosim.profiles.formats.nem12 import NAMES as NEM12_NAMES
from cosim.profiles.tables.numbers import is_number
from cosim.profiles.tables.table import FileTable
from cosim.scenario.sources import FileSource
from cosim.scenario.text import UnreadableError, fold
from feeders.names import listing

STANDARD_TIME = "standard time"  # Of the run's zone, for a file that keeps no daylight saving but states no offset.
_PER_KILO = 0.001  # From W/m2 to a share of 1,000 W/m2, and from prices per MWh to per kWh.

Scale = float | Callable[[FileTable], float | None] | None


@dataclass(frozen=True)
class Format:
    """Patterns match the whole of a column's name, in lower case."""

    name: str
    marks: tuple[str, ...]  # Each must match a column.
    values: Literal["instant", "mean"] = "mean"
    stamps: Literal["start", "end"] | None = None  # None where the time columns say so themselves.
    time: tuple[str, ...] = ()
    zone: str | Callable[[FileTable], str | None] | None = None
    day_first: bool | None = None  # as published; a spreadsheet may have saved it otherwise
    typical: bool = False  # a typical year, whatever years it shows
    late_s: Callable[[FileTable], float] = lambda _: 0  # how long after its stamp a reading was taken
    data: Mapping[str, Mapping[str, Scale]] = field(default_factory=dict)  # by "pv", "load" or "price"; the best first
    confirm: Callable[[FileTable], object] = lambda _: True


def _detail(table: FileTable, pattern: str) -> float | None:
    """A number from above the header, whose rows are joined by commas."""
    match = re.search(pattern + r"[\s:,]*(-?\d+(?:\.\d+)?)", "\n".join(map(",".join, table.body.above)), re.IGNORECASE)
    return float(match[1]) if match else None


def _offset(hours: float | None) -> str:
    if hours is None or abs(hours) > 14:
        return STANDARD_TIME
    return "{}{:02}:{:02}".format("-" if hours < 0 else "+", *divmod(round(abs(hours) * 60), 60))


def _zone_in(cells: list[str], place: int) -> str:
    """From the hours ahead of UTC in one cell."""
    try:
        return _offset(float(cells[place].replace(",", ".")))
    except (IndexError, ValueError):
        return STANDARD_TIME


def _tmy3_zone(table: FileTable) -> str:
    """The site's row has its number, name, state, zone, latitude, longitude and height."""
    return _zone_in(next((row for row in table.body.above if sum(map(is_number, row[3:7])) >= 3), []), 3)


def _epw_zone(table: FileTable) -> str:
    return _zone_in(next(row for row in table.body.above if row[0].upper() == "LOCATION"), 8)


def _nsrdb_zone(table: FileTable) -> str | None:
    """The site's details have a row of names and a row of values."""
    for names, values in pairwise([*map(fold, row)] for row in table.body.above):
        if {"source", "time zone"} <= set(names):
            return _zone_in(values, names.index("time zone"))
    return None


def _per_rated_watt(pattern: str) -> Callable[[FileTable], float | None]:
    return lambda table: 1 / (1000 * kw) if (kw := _detail(table, pattern)) else None


def _has_repeated_hour(table: FileTable) -> bool:
    marks = r"dst ?flag|repeated ?hour ?flag|settlement ?point.*|ercot|coast|far_?west|fwest"
    stamps = (cell for cells, kind in zip(table.columns, table.kinds, strict=True) if kind == "both" for cell in cells)
    return _find(table, marks) is not None or any(cell.endswith(" DST") for cell in stamps)


_MIDC_HOURS = {"est": -5, "cst": -6, "mst": -7, "pst": -8, "hst": -10}
_PVGIS = Format(
    "PVGIS",
    marks=("time", r"gb?\([hi]\)"),
    values="instant",
    zone="UTC",
    late_s=lambda table: round(3600 * (_detail(table, r"irradiance time offset \(h\)") or 0)),
    data={"pv": {"p": _per_rated_watt(r"nominal power.*\(kwp\)"), r"g\(i\)": _PER_KILO, r"g\(h\)": _PER_KILO}},
)
FORMATS = (
    Format(
        "TMY3",
        marks=(r"date \(mm/dd/yyyy\)", r"time \(hh:mm\)", r"ghi \(w/m\^2\)"),
        stamps="end",
        zone=_tmy3_zone,
        typical=True,
        data={"pv": {r"ghi \(w/m\^2\)": _PER_KILO}},
    ),
    Format(
        "EPW",
        marks=("hour ending",),
        confirm=lambda table: is_epw(table.body.above),
        time=("month", "day", "hour ending", "minute"),
        stamps="end",
        zone=_epw_zone,
        typical=True,
        data={"pv": {"ghi": _PER_KILO}},
    ),
    _PVGIS,
    replace(_PVGIS, marks=(r"time\(utc\)", _PVGIS.marks[1]), typical=True),
    Format(
        "NSRDB",
        marks=("year", "month", "day", "hour"),
        confirm=_nsrdb_zone,
        values="instant",
        zone=_nsrdb_zone,
        data={"pv": {"ghi": _PER_KILO}},
    ),
    Format(
        "PVWatts",
        marks=("month", "day", "hour", r"ac (system )?output \(w\)"),
        stamps="start",
        zone=STANDARD_TIME,
        data={"pv": {r"ac (system )?output \(w\)": _per_rated_watt(r"dc system size \(kw\)")}},
    ),
    Format(
        "MIDC",
        marks=(r"date \(mm/dd/yyyy\)", "|".join(_MIDC_HOURS)),
        values="instant",
        zone=lambda table: _offset(next(_MIDC_HOURS[name] for name in map(fold, table.names) if name in _MIDC_HOURS)),
    ),
    Format(
        "AEMO",
        marks=("settlementdate|interval_datetime", "region|regionid|duid|rrp|totaldemand|scadavalue"),
        time=("settlementdate|interval_datetime",),
        stamps="end",
        zone="+10:00",
        day_first=True,
        data={"price": {"rrp": _PER_KILO}, "load": {"totaldemand|operational_demand": None}},
    ),
    Format(
        "ENTSO-E",
        marks=(r"mtu( \(.*\))?|time \(\w+/\w+\)",),
        time=(r"mtu( \(.*\))?|time \(\w+/\w+\)",),
        stamps="start",
        day_first=True,
        data={"price": {r"(day-ahead )?price .*/mwh.*": _PER_KILO}, "load": {"actual total load.*": None}},
    ),
    Format(
        "ERCOT",
        marks=("hour[ _]?end(ing)?|delivery ?hour",),
        confirm=_has_repeated_hour,
        time=("delivery ?date|oper ?day|date", "hour[ _]?end(ing)?|delivery ?hour", "delivery ?interval"),
        stamps="end",
        zone="America/Chicago",
        day_first=False,
        data={"price": {"settlement ?point ?price|lmp": _PER_KILO}},
    ),
    Format("NEM12", marks=tuple(map(fold, NEM12_NAMES)), time=("intervaldate",), zone="+10:00"),
    Format(
        "Green Button",
        marks=("type", "date", "start time", r"(usage|import)\b.*"),
        time=("date", "start time"),
        stamps="start",
        day_first=False,
        data={"load": {r"(usage|import)\b.*": None}},
    ),
)


def _find(table: FileTable, pattern: str) -> int | None:
    return next((column for column, name in enumerate(table.names) if re.fullmatch(pattern, fold(name))), None)


def recognise(table: FileTable) -> Format | None:
    marked = (known for known in FORMATS if all(_find(table, mark) is not None for mark in known.marks))
    return next((known for known in marked if known.confirm(table)), None)


def with_defaults(source: FileSource, known: Format, table: FileTable, key: str, notes: list[str]) -> FileSource:
    """The source, with the keys that it leaves to the format."""

    def spelt(column: int) -> str:
        return table.names[column] if table.names.count(table.names[column]) == 1 else str(column + 1)

    times = (column for pattern in known.time if (column := _find(table, pattern)) is not None)
    keys: dict[str, Any] = {"time_column": source.time_column or tuple(map(spelt, times))}
    listed = [table.find(name, "columns") for name in source.columns]
    for pattern, scale in known.data.get("price" if key.startswith("prices.") else key.split(".")[1], {}).items():
        column = _find(table, pattern)
        if column is not None and listed in ([], [column]):
            keys["columns"] = source.columns or (spelt(column),)
            factor = scale(table) if callable(scale) else scale
            if factor and source.scale is None and not source.normalize:
                keys["scale"] = factor
            if not listed or "scale" in keys:
                notes.append(f"plays {table.label(column)}" + (f", times {factor:.6g}" if "scale" in keys else ""))
            break
    if known.name == "NEM12":
        keys |= _channel(source, table, key, notes)
    return source.model_copy(update=keys)


def _channel(source: FileSource, table: FileTable, key: str, notes: list[str]) -> dict[str, Any]:
    """A suffix that begins with E is energy drawn; B is energy sent out, and Q and K are reactive."""
    keys: dict[str, Any] = {"series": source.series or NEM12_NAMES[0]}
    if fold(NEM12_NAMES[1]) in map(fold, (*source.where, keys["series"])):
        return keys
    suffixes = sorted(set(table.columns[1]))
    drawn = [suffix for suffix in suffixes if suffix.upper().startswith("E")]
    if key != "profiles.load" or len(drawn) != 1:
        fix = f"choose one of {listing(suffixes)}, as in where: {{Suffix: {suffixes[0]}}}"
        raise UnreadableError(f"it is not plain which channel is wanted (E is drawn, B sent out); {fix}", key="where")
    notes.append(f"plays the channel {drawn[0]}, the energy drawn")
    return keys | {"where": {**source.where, NEM12_NAMES[1]: drawn[0]}}
