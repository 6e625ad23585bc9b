"""A table's data by time and series, whether it is wide, long, or has a row for each day.

One pass over the file reads the times. A second reads the chosen columns, in just the blocks that hold the chosen rows.
A row here is one time: in a long table many lines make one, and a line for a day makes many.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cosim.profiles.profile import Floats, Indices
from cosim.profiles.tables.arrays import as_text, distinct, scalar, strings, take, to_numpy
from cosim.profiles.tables.numbers import parse_numbers
from cosim.profiles.tables.table import FileTable, is_same
from cosim.profiles.tables.text_file import Block
from cosim.profiles.times.row_times import TimeCells
from cosim.profiles.times.time_columns import TimeColumns
from cosim.scenario.sources import FileSource, each_of
from cosim.scenario.text import UnreadableError
from feeders.names import suggestion

MAX_TIMES = 40_000_000  # A year of seconds has 32 million.
MAX_TIMES_BY_SERIES = 1_000_000_000
_REPEATS = 4  # How often a series may have one time and be told apart: twice is a change of the clocks.
_VALUES_SUGGESTED = 1000
_JOIN = "\x1f"


def check_times(count: int) -> None:
    if count > MAX_TIMES:
        raise UnreadableError(f"the table is over the limit of {MAX_TIMES:,} times; cut it down to what the run needs")


@dataclass(frozen=True)
class Readings:
    """Of one block. The other arrays broadcast to the shape of ``values``."""

    values: Floats
    rows: np.ndarray  # or -1
    places: np.ndarray  # among the chosen series, or -1
    lines: np.ndarray


@dataclass(frozen=True)
class _Part:
    kept: np.ndarray | None  # the block's lines that ``where`` keeps
    times: np.ndarray | range
    series: np.ndarray | None = None
    timed: np.ndarray | None = None  # of the kept lines, those that have a time, if the others were too far off


class _Numbering:
    """Numbers for texts, in the order in which they first come."""

    def __init__(self) -> None:
        self.texts = strings([])

    def of(self, cells: pa.Array) -> np.ndarray:
        places, texts = distinct(cells)
        self.texts = pc.unique(pa.concat_arrays([self.texts, texts]))
        return to_numpy(pc.index_in(texts, self.texts)).astype(np.int64)[places]


class _LongIndex:
    """Gives each line of a long table its time and its series."""

    def __init__(self) -> None:
        self.stamps, self.series = _Numbering(), _Numbering()
        self._seen = np.zeros((0, 0), dtype=np.uint8)  # by stamp and series
        self._time_of = np.zeros(0, dtype=np.int64)  # by stamp and how often its series has had it before
        self.stamp_of_time: list[np.ndarray] = []
        self.line_of_time: list[np.ndarray] = []

    def add(self, stamp_cells: pa.Array, series_cells: pa.Array, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        stamps, series = self.stamps.of(stamp_cells), self.series.of(series_cells)
        self._grow(len(self.stamps.texts), len(self.series.texts))
        seen, flat = self._seen.ravel(), stamps * self._seen.shape[1] + series
        order = np.argsort(flat, kind="stable")
        places = np.arange(len(flat))
        before = np.empty(len(flat), dtype=np.int64)
        before[order] = places - np.maximum.accumulate(np.where(np.diff(flat[order], prepend=-1), places, 0))
        before = np.minimum(before + seen[flat], _REPEATS - 1)
        seen[flat] = before + 1
        keys = stamps * _REPEATS + before
        fresh = np.flatnonzero(self._time_of[keys] < 0)
        fresh = fresh[np.sort(np.unique(keys[fresh], return_index=True)[1])]
        self._time_of[keys[fresh]] = sum(map(len, self.line_of_time)) + np.arange(len(fresh))
        self.stamp_of_time.append(stamps[fresh])
        self.line_of_time.append(lines[fresh])
        return _compact(self._time_of[keys]), _compact(series)

    def _grow(self, *shape: int) -> None:
        if shape[0] * shape[1] > MAX_TIMES_BY_SERIES:
            message = f"{shape[0]:,} times by {shape[1]:,} series are over the limit of {MAX_TIMES_BY_SERIES:,}"
            raise UnreadableError(f"{message}; keep fewer rows with where, or check series", key="series")
        more = [need * 3 // 2 - have if need > have else 0 for need, have in zip(shape, self._seen.shape, strict=True)]
        if any(more):
            self._seen = np.pad(self._seen, [(0, count) for count in more])
            self._time_of = np.pad(self._time_of, (0, more[0] * _REPEATS), constant_values=-1)


def _compact(numbers: np.ndarray) -> np.ndarray:
    return numbers.astype(np.min_scalar_type(numbers.max(initial=0)))


class Records:
    def __init__(
        self,
        table: FileTable,
        source: FileSource,
        columns: TimeColumns,
        thin: Callable[[TimeCells], Indices | None] | None,
    ) -> None:
        self.table, self._slots, self._thin = table, columns.slots, thin
        self._where = [(table.find(name, "where"), name, wanted) for name, wanted in source.where.items()]
        self._found: list[dict[str, None]] = [{} for _ in self._where]  # some of each column's values, to suggest
        self._matched = 0  # how many of the conditions, in turn, some row has met
        self._parts: dict[int, _Part] = {}
        self.series_column = table.find(source.series, "series") if source.series else None
        self.series: list[str] = []
        if not (source.where or source.series):
            check_times(table.file.tail_line - table.body.first_line)  # at once, as each line is a time
        self.times = self._read_wide(columns.read) if self.series_column is None else self._read_long(columns.read)
        self._per_time = len(self._slots.columns) if self._slots else 1
        check_times(self.count)

    @property
    def count(self) -> int:
        return len(self.times.lines) * self._per_time

    def line(self, row: int) -> int:
        """In a long table, the first line with that time."""
        return int(self.times.lines[row // self._per_time])

    def rows_from(self, line: int) -> int:
        """The first row on or after a line."""
        return int(np.searchsorted(self.times.lines, line)) * self._per_time

    def _kept_blocks(self, columns: Sequence[int]) -> Iterator[tuple[Block, np.ndarray | None]]:
        for block in self.table.blocks([*columns, *(column for column, _, _ in self._where)]):
            kept = np.ones(len(block.lines), dtype=bool)
            for number, (column, _, wanted) in enumerate(self._where):
                places, texts = distinct(block.cells[column])
                cells = texts.to_pylist()
                if len(self._found[number]) < _VALUES_SUGGESTED:
                    self._found[number] |= dict.fromkeys(cells[place] for place in np.unique(places[kept]))
                kept &= np.array([is_same(cell, wanted) for cell in cells], dtype=bool)[places]
                self._matched = max(self._matched, (number + 1) * bool(kept.any()))
            if kept.any():
                rows = None if kept.all() else _compact(np.flatnonzero(kept))
                yield _only(block, rows), rows
        if self._matched < len(self._where):
            _, name, wanted = self._where[self._matched]
            raise self._no_row(name, each_of(wanted)[0], self._matched)
        for number, (_, name, wanted) in enumerate(self._where):
            found = self._found[number]
            absent = [value for value in each_of(wanted) if not any(is_same(cell, value) for cell in found)]
            if absent and len(found) < _VALUES_SUGGESTED:  # One misspelt value of a list would go unnoticed.
                raise self._no_row(name, absent[0], number)
        if not self._parts:
            raise UnreadableError("there are no rows of data; check that the export holds some")

    def _no_row(self, name: str, value: str, condition: int) -> UnreadableError:
        return UnreadableError(f"no row has {name} {value!r}; {suggestion(value, self._found[condition])}", key="where")

    def _read_wide(self, columns: list[int]) -> TimeCells:
        cells: dict[int, list[pa.Array]] = {column: [] for column in columns}
        lines, count = [], 0
        for block, kept in self._kept_blocks(columns):
            block = block._replace(cells={column: as_text(block.cells[column]) for column in columns})
            timed = self._thin(TimeCells(self.table, block.cells, block.lines)) if self._thin else None
            block = _only(block, timed)
            self._parts[block.number] = _Part(kept, range(count, count + len(block.lines)), timed=timed)
            check_times(count := count + len(block.lines))
            lines.append(block.lines)
            for column, pieces in cells.items():
                pieces.append(block.cells[column])
        whole = {column: pa.concat_arrays(pieces) for column, pieces in cells.items()}
        return TimeCells(self.table, whole, np.concatenate(lines))

    def _read_long(self, columns: list[int]) -> TimeCells:
        assert self.series_column is not None
        index = _LongIndex()
        for block, kept in self._kept_blocks([*columns, self.series_column]):
            stamps = block.cells[columns[0]]
            if len(columns) > 1:
                stamps = pc.binary_join_element_wise(*(as_text(block.cells[c]) for c in columns), scalar(_JOIN))
            self._parts[block.number] = _Part(kept, *index.add(stamps, block.cells[self.series_column], block.lines))
        self.series = index.series.texts.to_pylist()
        stamps = take(index.stamps.texts, np.concatenate(index.stamp_of_time))
        pieces = pc.split_pattern(stamps, _JOIN, max_splits=len(columns) - 1)
        starts = to_numpy(pieces.offsets)[:-1]
        cells = {column: take(pieces.values, starts + place) for place, column in enumerate(columns)}
        return TimeCells(self.table, cells, np.concatenate(index.line_of_time))

    def readings(self, columns: list[int], series: list[int], wanted: np.ndarray | None) -> Iterator[Readings]:
        """Of every block that holds a row which is ``wanted``, by a flag for each row; or of them all."""
        table, numbers = self.table, None
        if wanted is not None:
            by_time = np.asarray(wanted.reshape(-1, self._per_time).any(axis=1))
            numbers = {number for number, part in self._parts.items() if by_time[_indices(part.times)].any()}
        marks = [table.mark(column) for column in columns]
        place_of_series = np.full(len(self.series), -1)
        place_of_series[series] = np.arange(len(series))
        for block in table.blocks(columns, self._parts.keys() if numbers is None else numbers):
            part = self._parts[block.number]
            _, lines, cells = _only(block, part.kept)
            found = [
                parse_numbers(cells[c], lines, m, table.file.separator) for c, m in zip(columns, marks, strict=True)
            ]
            rows = _indices(part.times)[:, None] * self._per_time + np.arange(self._per_time)
            if part.timed is not None:
                rows, timed_rows = np.full((len(lines), 1), -1), rows
                rows[part.timed] = timed_rows
            across = np.arange(1 if self._slots else len(columns))[None]
            places = across if part.series is None else place_of_series[part.series][:, None]
            yield Readings(np.column_stack(found), rows, places, lines[:, None])

    def cells_on(self, lines: Sequence[int], columns: list[int]) -> dict[int, list[str]]:
        """For a message."""
        times = np.flatnonzero(np.isin(self.times.lines, lines))
        numbers = {number for number, part in self._parts.items() if np.isin(_indices(part.times), times).any()}
        found: dict[int, list[str]] = {column: [] for column in columns}
        for block in self.table.blocks(columns, numbers):
            for column, cells in found.items():
                cells += as_text(take(block.cells[column], np.flatnonzero(np.isin(block.lines, lines)))).to_pylist()
        return found


def _indices(times: np.ndarray | range) -> Indices:
    return np.arange(times.start, times.stop) if isinstance(times, range) else times.astype(np.intp)


def _only(block: Block, rows: np.ndarray | None) -> Block:
    if rows is None:
        return block
    return Block(block.number, block.lines[rows], {column: take(cells, rows) for column, cells in block.cells.items()})
