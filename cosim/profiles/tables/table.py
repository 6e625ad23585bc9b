"""The table among a file's rows: its header, and its data without titles, units and totals."""

import math
import re
from collections import Counter
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import pyarrow as pa

from cosim.profiles.formats.epw import EPW_NAMES, is_epw
from cosim.profiles.profile import Floats
from cosim.profiles.tables.arrays import strings
from cosim.profiles.tables.dialect import Row
from cosim.profiles.tables.numbers import decimal_mark, is_empty, is_number, parse_numbers
from cosim.profiles.tables.opening import RawFile
from cosim.profiles.tables.text_file import Block, Body, is_comment
from cosim.profiles.times.stamps import stamp_kind
from cosim.scenario.sources import each_of
from cosim.scenario.text import UnreadableError, fold
from feeders.names import listing, suggestion

TIME_WORDS = frozenset(("time", "timestamp", "datetime", "date", "epoch", "unix", "unixtime", "utc", "t", "ts")) | {
    *("zeit", "zeitstempel", "datum", "uhrzeit", "heure", "fecha", "hora", "elapsed")
}
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-%1]|units?|p\.?u\.?|[kmg]?(w|wh|va|var)|.*/(m.?2|[km]wh)|[ymdhs]+([-/.: ]+[ymdhs]+)+|s|h|min|ts|rn"
)
_SAMPLE_ROWS = 24
_PREAMBLE_ROWS = 200


def words(name: str) -> list[str]:
    """The words of a column's name, split at punctuation, digits and humps."""
    return re.findall(r"[^\W\d_]+", fold(re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name)))


def _spread(items: Sequence[str]) -> Sequence[str]:
    return items[:: len(items) // _SAMPLE_ROWS + 1]


def _kind(cells: Sequence[str]) -> str:
    """What most cells are: date, clock, both, number, text or empty."""
    filled = [cell for cell in _spread(list(filter(None, cells))) if not is_empty(cell)]
    kinds = Counter(stamp_kind(cell) or ("number" if is_number(cell) else "text") for cell in filled)
    if 5 * kinds["number"] >= kinds["text"]:  # Words such as "No data" may fill most of a column of readings.
        kinds.pop("text", 0)
    if kinds["both"]:
        kinds["both"] += kinds.pop("date", 0)
    return max(kinds, key=lambda kind: (kinds[kind], kind != "text")) if filled else "empty"


class Cells(Protocol):
    """Where a table's data is read from: a file, or several that are joined."""

    separator: str
    is_whole: bool  # whether the sample has all of it
    tail_line: int

    def blocks(self, body: Body, columns: Sequence[int], wanted: Container[int] | None = None) -> Iterator[Block]: ...


@dataclass(frozen=True)
class FileTable:
    """A file's header, and a sample of its data. Columns are counted from 0 here, and from 1 for users."""

    names: list[str]  # Empty where a column has none.
    units: list[str]  # What stands between a column's name and its data.
    columns: list[Sequence[str]]
    lines: Sequence[int]
    decimal: str | None
    file: Cells
    body: Body

    @cached_property
    def kinds(self) -> list[str]:
        return [_kind(cells) for cells in self.columns]

    def label(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"

    def heading(self, column: int) -> str:
        return f"{self.names[column]} {self.units[column]}".strip()

    @cached_property
    def _arrays(self) -> dict[int, pa.Array]:
        return {}

    def _array(self, column: int) -> pa.Array:
        if column not in self._arrays:
            self._arrays[column] = strings(self.columns[column])
        return self._arrays[column]

    def mark(self, column: int) -> str | None:
        """The column's decimal mark, if the sample shows it."""
        return self.decimal or decimal_mark(self._array(column), self.lines, self.file.separator)

    def numbers(self, column: int) -> Floats:
        return parse_numbers(self._array(column), self.lines, self.decimal, self.file.separator)

    def blocks(self, columns: Sequence[int], wanted: Container[int] | None = None) -> Iterator[Block]:
        """All the data of these columns."""
        return self.file.blocks(self.body, columns, wanted)

    @cached_property
    def _by_name(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for column, name in enumerate(self.names):
            found.setdefault(fold(name), []).append(column)
        return found

    def has_name(self, name: str) -> bool:
        return fold(name) in self._by_name

    def find(self, wanted: str, key: str) -> int:
        """The column that the user gave under ``key``, by name or else by position."""
        found = self._by_name.get(fold(wanted), [])
        if len(found) > 1:
            places = listing(column + 1 for column in found)
            raise UnreadableError(f"columns {places} are all named {wanted!r}; give the position of one", key=key)
        if found:
            return found[0]
        if wanted.isdecimal() and 1 <= int(wanted) <= len(self.columns):
            return int(wanted) - 1
        named = list(filter(None, self.names))
        fix = suggestion(wanted, named) if named else f"give a position from 1 to {len(self.columns)}"
        raise UnreadableError(f"there is no column {wanted!r}; {fix}", key=key)

    def keep(self, where: Mapping[str, str | tuple[str, ...]]) -> "FileTable":
        """The sample's rows whose cells have the given values."""
        tests = [(self.columns[self.find(name, "where")], wanted) for name, wanted in where.items()]
        if not tests:
            return self
        rows = [row for row in range(len(self.lines)) if all(is_same(cells[row], wanted) for cells, wanted in tests)]
        columns: list[Sequence[str]] = [[column[row] for row in rows] for column in self.columns]
        return replace(self, columns=columns, lines=[self.lines[row] for row in rows])


def is_same(cell: str, wanted: str | tuple[str, ...]) -> bool:
    """Whether it is any of the wanted values. Spreadsheets turn 7 into 7.0, and a date into its midnight."""
    return not {fold(cell), re.sub(r"[.,]0+$| 00:00:00$", "", cell)}.isdisjoint(map(fold, each_of(wanted)))


def read_table(file: RawFile, decimal: str | None, notes: list[str]) -> FileTable:
    rows, separator = file.sample, file.separator
    if not rows:
        raise UnreadableError("the file is empty; export it again")
    shape = _Shape([row for row in rows if not is_comment(row[1])] or rows)
    first = shape.first_data_row(rows)
    if rows[first][0] > file.head_line:
        raise UnreadableError(f"the first {file.head_line} lines hold no data; remove what stands above the header")
    last = next(index for index in range(len(rows) - 1, first - 1, -1) if shape.is_data(rows[index][1], ending=True))
    last_line = rows[last][0] if rows[last][0] >= file.tail_line else math.inf
    if footer := [row for row in rows[last + 1 :] if row[0] > last_line and any(map(is_number, row[1]))]:
        notes.append(f"left out what follows the data, from line {footer[0][0]} ({' '.join(footer[0][1])[:40]!r})")
    above = [cells for _, cells in rows[:first][-_PREAMBLE_ROWS:]]
    names, units = (list(EPW_NAMES[: shape.width]), []) if is_epw(above) else shape.header(rows[:first], separator)
    width = max(shape.width, len(names))
    body = Body(rows[first][0], last_line, shape.width, width, shape.key, shape.timed, above)
    data = [row for row in body.tidy(rows, separator) if any(row[1])]
    if not data:
        raise next(iter(body.flaws.values()), UnreadableError("there are no rows of data; check the export"))
    columns: list[Sequence[str]] = list(zip(*(cells for _, cells in data), strict=True))
    if names and file.splits_at_commas and not is_epw(above) and "number" in map(_kind, columns[len(names) :]):
        fix = "name every column, or put quotes around numbers with a decimal comma"
        raise UnreadableError(f"the rows have more cells than the header; {fix}", data[0][0])
    names, units = (names + [""] * width)[:width], (units + [""] * width)[:width]
    return FileTable(names, units, columns, [line for line, _ in data], decimal, file, body)


class _Shape:
    """What a data row looks like, judged from the later rows of the file."""

    def __init__(self, rows: list[Row]) -> None:
        sample = (cells for _, cells in rows[:: -(len(rows) // _PREAMBLE_ROWS + 1)][::-1])
        with_values = [cells for cells in sample if any(is_number(cell) or stamp_kind(cell) for cell in cells)]
        if not with_values:
            raise UnreadableError("there are no rows of numbers; check that the export holds data")
        later = with_values[len(with_values) // 3 :]
        later = later[:: len(later) // _SAMPLE_ROWS + 1]
        widths, all_widths = Counter(map(len, later)), Counter(map(len, with_values))
        self.width = max(widths, key=lambda width: (widths[width], all_widths[width], width))
        kinds = [_kind([cells[column] for cells in later if len(cells) > column]) for column in range(self.width)]
        self._values = [column for column, kind in enumerate(kinds) if kind not in ("text", "empty")]
        if not self._values:
            raise UnreadableError("no column holds numbers; check the separator, and remove units from the cells")
        timed = [column for column in self._values if kinds[column] != "number"]
        self.key, self.timed = (timed or self._values)[0], bool(timed)

    def _cell(self, cells: list[str], column: int) -> str:
        return cells[column] if column < len(cells) else ""

    def is_data(self, cells: list[str], ending: bool = False) -> bool:
        key = self._cell(cells, self.key)
        if is_comment(cells):
            return False
        if self.timed:
            return bool(stamp_kind(key)) and (ending or 2 * len(cells) > self.width or self.key == 0 < len(cells) - 1)
        if not ending and 2 * len(cells) <= self.width:
            return False
        return is_number(key) or (is_empty(key) and (len(cells) == 1 or (not ending and self._rest_is_data(cells))))

    def _rest_is_data(self, cells: list[str]) -> bool:
        rest = [self._cell(cells, column) for column in self._values[1:]]
        return any(map(is_number, rest)) and not all(cell.isdecimal() for cell in rest)

    def _is_header(self, cells: list[str]) -> bool:
        named = (self._cell(cells, column) for column in self._values)
        return all(not (is_empty(cell) or is_number(cell) or stamp_kind(cell)) for cell in named)

    def first_data_row(self, rows: list[Row]) -> int:
        """Details of an export can look like data, but a header follows them."""
        first, run = None, 0
        for index, (line, cells) in enumerate(rows):
            if line and self.is_data(cells):  # line 0 has a Parquet file's names, which may be numbers
                first, run = index if first is None else first, run + 1
            elif self._is_header(cells) and len(self._values) > 1 and index < min(_PREAMBLE_ROWS, len(rows) - 2):
                repeated = first is not None and any(cells == above for _, above in rows[:first])
                first, run = (first, run) if repeated else (None, 0)
            if run > 8:
                break
        if first is None:
            raise UnreadableError("there are no rows of data; check that the export holds some")
        return first

    def header(self, above: list[Row], separator: str) -> tuple[list[str], list[str]]:
        """The names, from the row above the data that looks most like names, and the units below them."""
        rows = [self._without_comment_mark(cells, separator) for _, cells in above[-_PREAMBLE_ROWS:]]
        scores = {}
        for index, cells in enumerate(rows):
            named = [fold(self._cell(cells, column)) for column in self._values]
            filled = list(filter(None, named))
            if 2 * len(filled) < len(named) or (len(cells) == 1 < self.width) or cells[0].startswith("```"):
                continue
            if separator == " " and len(cells) != self.width:
                continue
            figures = list(filter(is_number, filled))
            if 2 * len(figures) > len(filled) and any(cell[0] == "-" for cell in figures):  # details of the site
                continue
            is_units = all(_UNIT.fullmatch(cell) or is_empty(cell) for cell in filled[len(filled) > 1 :])
            names_time = any(TIME_WORDS.intersection(words(cell)) for cell in filled) and self.timed
            distinct = 1 if is_units else len(set(named[1:]) - {""}) or 1
            scores[index] = (distinct, names_time and not _UNIT.fullmatch(filled[0]), not is_units, index)
        if not scores:
            return [], []
        best = max(scores, key=scores.__getitem__)
        units = [" ".join(self._cell(cells, column) for cells in rows[best + 1 :]) for column in range(len(rows[best]))]
        return rows[best], units

    def _without_comment_mark(self, cells: list[str], separator: str) -> list[str]:
        if is_comment(cells):
            cells = [cells[0].lstrip("# "), *cells[1:]][cells[0] == "#" and separator == " " :] or [""]
        if separator == " " and len(cells) == self.width + 1 and self.timed:  # "date time" above one cell
            return [*cells[: self.key], " ".join(cells[self.key : self.key + 2]), *cells[self.key + 2 :]]
        return cells
