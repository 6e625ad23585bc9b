"""Australia's NEM12 meter data, as a table with a row for each channel and day.

A 200 record opens a channel: a meter's NMI, a suffix such as E1, a unit and an interval. A 300 record is a day of it.
"""

from collections.abc import Iterator

from cosim.profiles.tables.dialect import Row, split
from cosim.profiles.tables.text_file import TextFile
from cosim.scenario.text import UnreadableError

NAMES = ("NMI", "Suffix", "Unit", "IntervalDate")
_DAY_MINUTES = 1440
_PREFIXES = {"": 0.001, "K": 1.0, "M": 1000.0}


def is_nem12(file: TextFile) -> bool:
    """Retailers' downloads often lack the 100 record."""
    first = [cells for _, cells in file.sample[:2]]
    return any(cells[0] == "100" and [*cells, ""][1].upper() == "NEM12" for cells in first) or (
        [cells[0] for cells in first] == ["200", "300"] and len(first[0]) > 8 and first[0][7].upper().endswith("H")
    )


def _records(file: TextFile, kinds: tuple[str, ...]) -> Iterator[Row]:
    for line, text in file.texts():
        lines = [each if each.lstrip(' "').startswith(kinds) else "" for each in text.split("\n")]
        yield from split(lines, file.separator, line, {})


def _minutes(line: int, cells: list[str]) -> int:
    minutes = int(cells[8]) if len(cells) > 8 and cells[8].isdecimal() else 0
    if not 0 < minutes <= 60 or _DAY_MINUTES % minutes:
        raise UnreadableError("this 200 record has no interval length in its ninth field; export the file again", line)
    return minutes


def day_rows(file: TextFile, notes: list[str]) -> Iterator[Row]:
    """In kWh for each of the file's shortest intervals. A day with no readings, or with too few, is left blank."""
    lengths = {_minutes(*record) for record in _records(file, ("200",))}
    if not lengths:
        raise UnreadableError("this NEM12 file has no 200 record, and so no channel; export it again")
    shortest = next(minutes for minutes in range(min(lengths), 0, -1) if not any(n % minutes for n in lengths))
    if len(lengths) > 1:
        notes.append(f"the intervals differ in length, so each is shared out evenly into kWh per {shortest} min")
    yield 1, [*NAMES, *(f"{m // 60:02}:{m % 60:02}" for m in range(shortest, _DAY_MINUTES + 1, shortest))]
    channel: list[str] = []
    day: Row | None = None
    for line, cells in _records(file, ("200", "300", "400")):
        if cells[0] == "400" and day and cells[3:4] == ["N"] and cells[1].isdecimal() and cells[2].isdecimal():
            parts = int(channel[8]) // shortest
            for place in range(max(int(cells[1]) - 1, 0) * parts, min(int(cells[2]) * parts, len(day[1]) - len(NAMES))):
                day[1][len(NAMES) + place] = ""
        elif cells[0] in ("200", "300"):
            yield from [day] if day else []
            channel, day = (cells, None) if cells[0] == "200" else (channel, _day(line, cells, channel, shortest))
    yield from [day] if day else []


def _day(line: int, cells: list[str], channel: list[str], shortest: int) -> Row:
    if not channel:
        raise UnreadableError("this 300 record has no 200 record above it; export the file again", line)
    count, parts, unit = _DAY_MINUTES // int(channel[8]), int(channel[8]) // shortest, channel[7].upper()
    is_energy = unit.endswith("H")
    prefix = unit[0] if unit[:1] in ("K", "M") else ""
    factor = _PREFIXES[prefix] / (parts if is_energy else 1)
    quality = cells[count + 2] if len(cells) > count + 2 else ""
    whole = len(cells) >= count + 2 and not quality[:1].isdigit() and quality != "N"
    try:
        values = [cell and repr(float(cell.replace(",", ".")) * factor) for cell in cells[2 : count + 2]]
    except ValueError:
        whole = False
    readings = [value for value in values for _ in range(parts)] if whole else [""] * (count * parts)
    name = "kWh" if unit.endswith("WH") else "k" + unit.removeprefix(prefix).lower()
    return line, [channel[1], channel[4], name, [*cells, ""][1], *readings]
