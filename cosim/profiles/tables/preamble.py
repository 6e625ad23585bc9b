"""What the lines above a table's header state: a number, a time zone, or what a column holds.

A detail is a name and its value on one line, as "Latitude: 45", or a row of names above a row of values.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, pairwise

from cosim.profiles.times.stamps import ZONE_HOURS
from cosim.scenario.clock import time_zone

Above = list[list[str]]  # the rows above the data, the header among them

EUROPEAN_ZONES = {"WET/WEST": "Europe/Lisbon", "CET/CEST": "Europe/Brussels", "EET/EEST": "Europe/Helsinki"}
OFFSET_SECONDS = r"utc[ _]?offset[ _]?seconds"
_NUMBER = r"[-+]?\d+(?:[.,]\d+)?"
_ZONE_KEY = (
    r"(?<!local )(?:time[ _]?(?:zone|reference|standard|base)|tz|zeitzone|utc[ _]offset)(?: ?\((?:h|hours|utc)\))?"
)
_UNIVERSAL = r"(?:coordinated )?universal time|utc?|gmt"
_OFFSET = r"[-+] ?\d\d?(?::?[0-5]\d|\.\d+)?"
_SIDE = r"(?:[NSEW]|north|south|east|west)(?![a-z])"
_ANGLE = re.compile(
    rf"(?i)(?P<first>{_SIDE})? ?(?P<degrees>{_NUMBER})(?: ?(?:[°º]|deg\w*))?"
    rf"(?: ?(?P<minutes>{_NUMBER})['\u2032](?: ?(?P<seconds>{_NUMBER}))?)?\W{{0,3}}(?P<side>{_SIDE})?"
)
# "Times are UTC", "Timestamps: UTC", or "Dates: 1 May to 3 May in UTC".
_BEFORE_A_ZONE = (
    r"(?:time|timestamp|date)s?[\s;]+(?:(?:is|are|given|shown|reported)[\s;]+)*in",
    r"(?:time|timestamp|date)s(?: are)?(?! ;)",
    r"(?:time|timestamp|date)s\b[^;]*? in",
)


def as_number(text: str) -> float | None:
    return float(text.replace(",", ".")) if re.fullmatch(_NUMBER, text.strip()) else None


def offset_name(hours: float) -> str | None:
    """Such as "-07:00"; None if no zone is that far from UTC."""
    return None if abs(hours) > 14 else "{}{:02}:{:02}".format("-+"[hours >= 0], *divmod(round(abs(hours) * 60), 60))


def _lines(above: Above) -> list[str]:
    return [" ; ".join(filter(None, cells)) for cells in above]


def _values(above: Above, name: str) -> Iterator[str]:
    """What follows each mention of a name, and what stands below it in a row of names."""
    for line in _lines(above):
        for match in re.finditer(rf"(?i)(?<![a-z_])(?:{name})(?![a-z_])[\s\"':=;]*", line):
            yield line[match.end() :]
    for names, values in chain(pairwise(above), zip(above, above[2:], strict=False)):  # or below their units
        if len(names) > 1 and not any(map(as_number, names)):
            yield from (value for cell, value in zip(names, values, strict=False) if re.fullmatch(name, cell, re.I))


def stated_number(above: Above, name: str) -> float | None:
    """``name`` is a pattern."""
    matches = (re.match(_NUMBER, text) for text in _values(above, name))
    return next((as_number(match[0]) for match in matches if match), None)


def stated_degrees(above: Above, name: str) -> float | None:
    """North or east, from a decimal or from degrees, minutes and seconds, with or without a side of the globe."""
    for text in _values(above, name):
        if match := _ANGLE.match(text):
            parts = [abs(as_number(match[part] or "0") or 0) for part in ("degrees", "minutes", "seconds")]
            is_negative = match["degrees"][0] == "-" or (match["side"] or match["first"] or "n")[0] in "SWsw"
            return (parts[0] + parts[1] / 60 + parts[2] / 3600) * (-1 if is_negative else 1)
    return None


def legend(above: Above, name: str) -> str:
    """The rest of the first line above the header that begins with a column's name."""
    begins = re.compile(rf"(?i)[\W\d]*{re.escape(name)} ?[.:=;(\[-](.*)")
    found = (match[1] for cells in above if name not in cells[1:] if (match := begins.match(" ".join(cells) + ".")))
    return next(found, "") if name else ""


def stated_zone(above: Above, time_name: str, notes: list[str]) -> str | None:
    """The zone of the column of times: as said of that column, or else of the whole file."""
    of_column = (
        rf"{re.escape(time_name)}[\s;]+(?:(?:is|are)[\s;]+)?in|\"{re.escape(time_name)}\"" if time_name else "$^"
    )
    if zone := next(filter(None, map(_zone, _values(above, of_column))), None):
        return zone
    if (offset_s := stated_number(above, OFFSET_SECONDS)) is not None:
        return offset_name(offset_s / 3600)
    in_words = [text for pattern in _BEFORE_A_ZONE for text in _values(above, pattern)]
    in_words += [line.strip("#() ") for line in _lines(above) if re.fullmatch(rf"(?i)[#( ]*({_UNIVERSAL})[) ]*", line)]
    keyed = list(_values(above, _ZONE_KEY))
    zone = next(filter(None, map(_zone, [*keyed, *in_words])), None)
    zone = zone or next((offset_name(hours) for hours in map(as_number, keyed) if hours is not None), None)
    if keyed and not zone:
        notes.append(
            f"the time zone above the header, {max(keyed, key=len)[:30]!r}, is not understood; see file_timezone"
        )
    return None if zone == "UTC" and "local" in time_name.lower() else zone


def _zone(text: str) -> str | None:
    """The zone that a text begins with. A place's name comes before an offset beside it, which holds only in winter."""
    text = text.strip("( \"'").partition(" ; ")[0]
    if place := re.match(r"(?:(?:UTC|GMT) ?\S* )?([A-Z][A-Za-z]+(?:/[A-Z][\w+-]+)+)", text):
        with suppress(ValueError):
            time_zone(EUROPEAN_ZONES.get(place[1], place[1]))
            return EUROPEAN_ZONES.get(place[1], place[1])
    if re.match(r"(?:UTC|GMT) ?[-+][\d:]+\) \w", text):  # as Windows lists a zone, whose summer time it leaves unsaid
        return None
    if offset := re.match(rf"(?i)(?:(?:{_UNIVERSAL}) ?)?({_OFFSET})(?![\d/-])", text):
        hours, minutes = re.findall(r"(\d\d?(?:\.\d+)?):?(\d\d)?$", offset[1])[0]
        return offset_name((float(hours) + int(minutes or 0) / 60) * (-1 if offset[1][0] == "-" else 1))
    if re.match(rf"(?i)(?:{_UNIVERSAL})\b", text):
        return "UTC"
    letters = re.match(r"[A-Z]+\b", text)
    return offset_name(ZONE_HOURS[letters[0]]) if letters and letters[0] in ZONE_HOURS else None
