"""Formats that are recognised by their own marks, and the rules of each. A scenario's own keys come first."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from cosim.profiles.formats.epw import EPW_NAMES, is_epw
from cosim.profiles.formats.nem12 import NAMES as NEM12_NAMES
from cosim.profiles.tables.numbers import could_be_markers, is_number
from cosim.profiles.tables.preamble import OFFSET_SECONDS, as_number, offset_name, stated_number
from cosim.profiles.tables.table import FileTable
from cosim.scenario.sources import FileSource
from cosim.scenario.text import UnreadableError, fold
from feeders.names import listing

STANDARD_TIME = "standard time"  # Of the run's zone, for a file that keeps no daylight saving but states no offset.
_PER_KILO = 0.001  # From W/m2 to a share of 1,000 W/m2, and from prices per MWh to per kWh.

Scale = float | Callable[[FileTable], float | None] | None


@dataclass(frozen=True)
class Format:
    """Patterns match the whole of a column's name, in lower case. In ``data``, "a + b" plays the sum of two columns."""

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
    site: Callable[[FileTable], list[str]] = lambda _: []  # latitude and longitude, where they go by their place
    only_for: str = ".*"  # the columns that these rules are about


def _offset(hours: float | None) -> str:
    return (None if hours is None else offset_name(hours)) or STANDARD_TIME


def _zone_in(cells: list[str], place: int) -> str:
    """From the hours ahead of UTC in one cell."""
    try:
        return _offset(float(cells[place].replace(",", ".")))
    except (IndexError, ValueError):
        return STANDARD_TIME


def _tmy3_site(table: FileTable) -> list[str]:
    """Its number, name, state, zone, latitude, longitude and height."""
    return next((row for row in table.body.above if sum(map(is_number, row[3:7])) >= 3), [])


def _epw_site(table: FileTable) -> list[str]:
    """After five names: its latitude, longitude, zone and height."""
    return next(row for row in table.body.above if row[0].upper() == "LOCATION")[6:]


def _nsrdb_zone(table: FileTable) -> str | None:
    """The site's details have a row of names and a row of values."""
    for names, values in pairwise([*map(fold, row)] for row in table.body.above):
        if {"source", "time zone"} <= set(names):
            return _zone_in(values, names.index("time zone"))
    return None


def _late_s(table: FileTable) -> float | None:
    hours = stated_number(table.body.above, r"irradiance time offset \(h\)")
    return None if hours is None else round(3600 * hours)


def _zone_by_the_sun(table: FileTable) -> str:
    """UTC or the site's zone, whichever puts the irradiance nearer to solar noon. The header always has the site's."""
    site = [*map(as_number, _epw_site(table)[:3]), None, None, None]
    ghi = np.nan_to_num(table.numbers(EPW_NAMES.index("GHI")))
    hours = np.nan_to_num(table.numbers(EPW_NAMES.index("Hour ending"))) + (_late_s(table) or 0) / 3600
    if site[1] is None or site[2] is None:
        return "UTC"
    sun = np.where(could_be_markers(ghi), 0, ghi) @ np.exp(2j * np.pi * (hours - 12 + site[1] / 15) / 24)
    return _offset(min(0, site[2], key=lambda zone_h: abs(np.angle(sun * np.exp(-2j * np.pi * zone_h / 24)))))


def _per_rated_watt(pattern: str) -> Callable[[FileTable], float | None]:
    return lambda table: 1 / (1000 * kw) if (kw := stated_number(table.body.above, pattern)) else None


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
    late_s=lambda table: _late_s(table) or 0,
    data={
        "pv": {
            "p": _per_rated_watt(r"nominal power.*\(kwp\)"),
            **dict.fromkeys((r"g\(i\)", r"gb\(i\) + gd\(i\) + gr\(i\)", r"g\(h\)"), _PER_KILO),
        }
    },
)
_EPW = Format(
    "EPW",
    marks=("hour ending",),
    confirm=lambda table: is_epw(table.body.above),
    time=("month", "day", "hour ending", "minute"),
    stamps="end",
    zone=lambda table: _zone_in(_epw_site(table), 2),
    site=_epw_site,
    typical=True,
    data={"pv": {"ghi": _PER_KILO}},
)
_RADIATION = r"(?!.*instant).*(radiation|irradiance).*"
FORMATS = (
    Format(
        "TMY3",
        marks=(r"date \(mm/dd/yyyy\)", r"time \(hh:mm\)", r"ghi \(w/m\^2\)"),
        stamps="end",
        zone=lambda table: _zone_in(_tmy3_site(table), 3),
        site=lambda table: _tmy3_site(table)[4:],
        typical=True,
        data={"pv": {r"ghi \(w/m\^2\)": _PER_KILO}},
    ),
    replace(
        _EPW,
        name="EPW from PVGIS",
        confirm=lambda table: is_epw(table.body.above) and _late_s(table) is not None,
        values="instant",
        stamps=None,
        zone=_zone_by_the_sun,
        late_s=_PVGIS.late_s,
    ),
    _EPW,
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
        "Open-Meteo",
        marks=(_RADIATION,),
        confirm=lambda table: stated_number(table.body.above, OFFSET_SECONDS) is not None,
        only_for=_RADIATION,
        stamps="end",
        data={"pv": dict.fromkeys((r"global.tilted.irradiance( \(.*)?", r"shortwave.radiation( \(.*)?"), _PER_KILO)},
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


def recognise(table: FileTable, source: FileSource) -> Format | None:
    first = [fold(table.names[table.find(name, "columns")]) for name in source.columns[:1]]
    marked = (known for known in FORMATS if all(_find(table, mark) is not None for mark in known.marks))
    return next(
        (
            known
            for known in marked
            if known.confirm(table) and all(re.fullmatch(known.only_for, name, re.DOTALL) for name in first)
        ),
        None,
    )


def with_defaults(source: FileSource, known: Format, table: FileTable, key: str, notes: list[str]) -> FileSource:
    """The source, with the keys that it leaves to the format."""

    def spelt(column: int) -> str:
        return table.names[column] if table.names.count(table.names[column]) == 1 else str(column + 1)

    times = (column for pattern in known.time if (column := _find(table, pattern)) is not None)
    keys: dict[str, Any] = {"time_column": source.time_column or tuple(map(spelt, times))}
    listed = [table.find(name, "columns") for name in source.columns]
    data = {} if source.plant else known.data.get("price" if key.startswith("prices.") else key.split(".")[1], {})
    for patterns, scale in data.items():
        columns = [column for pattern in patterns.split(" + ") if (column := _find(table, pattern)) is not None]
        if len(columns) == len(patterns.split(" + ")) and listed in ([], columns):
            if not listed:
                keys |= {"columns": tuple(map(spelt, columns)), "sum": source.sum or len(columns) > 1 or None}
            factor = scale(table) if callable(scale) else scale
            if factor and source.scale is None and not source.normalize:
                keys["scale"] = factor
            if not listed or "scale" in keys:
                played = " + ".join(map(table.label, columns))
                notes.append(f"plays {played}" + (f", times {factor:.6g}" if "scale" in keys else ""))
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
