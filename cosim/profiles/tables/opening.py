"""Opening a file by what it holds: text, a workbook or Parquet, and any of them zipped."""

import csv
import gzip
import io
import warnings
import zipfile
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np
import pyarrow as pa

from cosim.profiles.formats.nem12 import day_rows, is_nem12
from cosim.profiles.tables.arrays import as_text, cell_text
from cosim.profiles.tables.dialect import Row
from cosim.profiles.tables.numbers import is_number
from cosim.profiles.tables.text_file import Block, Body, TextFile
from cosim.scenario.text import UnreadableError, fold, read_bytes
from feeders.names import listing

MAX_FILE_MB = 4000
MAX_WORKBOOK_MB = 1000  # unpacked
_BLOCK_CELLS = 1_000_000
_SAMPLE_CELLS = 200_000
_SAMPLE_GROUPS = 8
_ROWS_JUDGED = 200
_MOST_NESTED = 3  # a workbook, in an archive for each day, in an archive for the month

Opener = Callable[[], BinaryIO]


class ParquetFile:
    """Its rows count as lines from 1, below the names."""

    separator, splits_at_commas = ",", False

    def __init__(self, opener: Opener) -> None:
        self._open = opener
        with self._opened() as file:
            names, groups = file.schema_arrow.names, file.num_row_groups
            count = max(_SAMPLE_CELLS // max(len(names), 1), 20)
            self.is_whole = file.metadata.num_rows <= count
            starts = np.cumsum([1, *(file.metadata.row_group(group).num_rows for group in range(groups))])
            chosen = range(0, groups, 1 if self.is_whole else groups // _SAMPLE_GROUPS + 1)
            self.sample: list[Row] = [(0, names)]
            for group in chosen:
                size = count if self.is_whole else count // len(chosen) + 2
                for batch in islice(file.iter_batches(size, [group], use_threads=False), 1):
                    rows = zip(*(as_text(column).to_pylist() for column in batch.columns), strict=True)
                    self.sample += enumerate(map(list, rows), int(starts[group]))
            self.head_line = int(starts[-1])
            self.tail_line = 0 if self.is_whole else self.head_line

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        import pyarrow.parquet as pq

        try:
            with self._open() as raw, pq.ParquetFile(raw, buffer_size=1 << 16, pre_buffer=False) as file:
                yield file
        except (pa.ArrowException, OSError, ValueError) as error:
            raise UnreadableError(f"this is not a readable Parquet file ({error}); write it again") from None

    def blocks(self, body: Body, columns: Sequence[int], wanted: Container[int] | None = None) -> Iterator[Block]:
        names, line = self.sample[0][1], 1
        size = max(_BLOCK_CELLS // max(len(names), 4), 1)
        chosen = list(dict.fromkeys(names[column] for column in columns or [0]))
        with self._opened() as file:
            for number, batch in enumerate(file.iter_batches(size, columns=chosen, use_threads=False)):
                lines, line = np.arange(line, line + batch.num_rows), line + batch.num_rows
                first, stop = np.searchsorted(lines, (body.first_line, body.last_line + 1))
                if wanted is None or number in wanted:
                    if twice := [name for name in chosen if names.count(name) > 1]:
                        raise UnreadableError(f"several columns are named {twice[0]!r}; rename some")
                    cells = {column: batch[names[column]][first:stop] for column in columns}
                    yield Block(number, lines[first:stop], cells)


RawFile = TextFile | ParquetFile


@dataclass(frozen=True)
class Part:
    """One table's worth of a source: a file, a workbook's sheet, or a member of a zip archive."""

    place: str  # for messages
    name: str  # by which ``sheet`` chooses it; empty for a whole file
    open: Callable[[list[str]], RawFile]  # takes the notes


def parts_of(path: Path, sheets: Sequence[str], notes: list[str]) -> list[Part]:
    """All that ``sheets`` names or, without it, all that hold data."""
    read_bytes(path, MAX_FILE_MB, count=0)  # for its errors
    parts = list(_parts(lambda: path.open("rb"), str(path), "", sheets, 0))
    if sheets and not any(part.name for part in parts) and not zipfile.is_zipfile(path):
        raise UnreadableError("this is not a workbook, so it has no sheets; remove the key", key="sheet")
    if sheets:
        by_name = {fold(part.name): part for part in parts}
        if absent := [sheet for sheet in sheets if fold(sheet) not in by_name]:
            fix = f"use one of {listing(part.name for part in parts)}"
            raise UnreadableError(f"there is no sheet {absent[0]!r}; {fix}", key="sheet")
        return [by_name[fold(sheet)] for sheet in sheets]
    if not parts:
        raise UnreadableError("the archive holds no file; export it again")
    tables = [part for part in parts if len(parts) == 1 or _holds_data(part)] or parts[:1]
    if len(tables) < len(parts):
        notes.append(f"left out as holding no table: {listing(part.name for part in parts if part not in tables)}")
    return tables


def _holds_data(part: Part) -> bool:
    """A sheet of notes, or a text that describes the data, has few numbers or many words for each."""
    try:
        file = part.open([])
    except UnreadableError:
        return False
    rows = [cells for _, cells in file.sample[-_ROWS_JUDGED:] if any(map(is_number, cells))]
    words = sum(cell.isalpha() for cells in rows for cell in cells)
    return len(rows) > 1 and not (file.separator == " " and words > 2 * len(rows))


def _parts(opener: Opener, place: str, name: str, sheets: Sequence[str], depth: int) -> Iterator[Part]:
    with opener() as file:
        start = file.read(4)
    if start[:2] == b"\x1f\x8b" and depth < _MOST_NESTED:
        yield from _parts(_unzipping(opener), place, name, sheets, depth + 1)
    elif start == b"PK\x03\x04" and depth < _MOST_NESTED:
        yield from _archive_parts(opener, place, sheets, depth)
    elif start == b"PAR1":
        yield Part(place, name, lambda _: ParquetFile(opener))
    else:
        yield Part(place, name, lambda notes: _unless_nem12(TextFile(opener, notes), notes))


def _unless_nem12(file: TextFile, notes: list[str]) -> TextFile:
    return _as_text_file(day_rows(file, notes)) if is_nem12(file) else file


def _unzipping(opener: Opener) -> Opener:
    with opener() as file:
        packed = file.read()

    def unzipped() -> BinaryIO:
        return cast(BinaryIO, gzip.GzipFile(fileobj=io.BytesIO(packed)))

    with unzipped() as file:
        if file.seek(MAX_FILE_MB * 1_000_000 + 1) > MAX_FILE_MB * 1_000_000:
            raise UnreadableError(f"unpacked, the file is over the limit of {MAX_FILE_MB} MB; cut it down")
    return unzipped


def _archive_parts(opener: Opener, place: str, sheets: Sequence[str], depth: int) -> Iterator[Part]:
    with opener() as file:
        archive = zipfile.ZipFile(io.BytesIO(file.read()))
    is_workbook = "[Content_Types].xml" in archive.namelist()
    most_mb = MAX_WORKBOOK_MB if is_workbook else MAX_FILE_MB
    if sum(member.file_size for member in archive.infolist()) > most_mb * 1_000_000:
        kind, fix = ("workbook", "save it as CSV") if is_workbook else ("archive", "cut it down")
        raise UnreadableError(f"unpacked, the {kind} is over the limit of {most_mb} MB; {fix}")
    if is_workbook:
        yield from _sheets(cast(BinaryIO, archive.fp), place, sheets)
        return
    for member in sorted(archive.infolist(), key=lambda member: member.filename):
        name = member.filename.rpartition("/")[2]
        if member.flag_bits & 1:
            raise UnreadableError(f"{name} in the archive has a password; unpack it")
        if name and not name.startswith("."):  # macOS adds a hidden file for each
            unpacked = cast(Opener, partial(archive.open, member))
            yield from _parts(unpacked, f"{place}, {member.filename}", name, sheets, depth + 1)


def _as_text_file(rows: Iterable[Row]) -> TextFile:
    """Each row stays on its line."""
    text, last = io.TextIOWrapper(io.BytesIO(), "utf-8", "replace", newline=""), 0
    writer = csv.writer(text, lineterminator="\n")
    for line, cells in rows:
        text.write("\n" * (line - last - 1))
        writer.writerow(cell.replace("\r", "").replace("\n", " ") for cell in cells)
        last = line
    data = text.detach().getvalue()
    return TextFile(lambda: io.BytesIO(data), [], ",")


@contextmanager
def _reading_a_workbook() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that openpyxl drops
            yield
    except (UnreadableError, MemoryError):
        raise
    except Exception as error:  # A damaged workbook raises whatever its zip or XML parser does.
        raise UnreadableError(f"this is not a readable workbook ({error}); save it again as xlsx or CSV") from None


def _sheets(file: BinaryIO, place: str, sheets: Sequence[str]) -> list[Part]:
    """A hidden sheet counts only where sheets are named."""
    import openpyxl

    @cache
    def as_text(page: Any) -> TextFile:
        with _reading_a_workbook():
            return _as_text_file(_sheet_rows(page))

    def opened(page: Any, notes: list[str]) -> TextFile:
        return _unless_nem12(as_text(page), notes)

    with _reading_a_workbook():
        pages = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
    return [
        Part(place + f", sheet {page.title}" * (len(pages) > 1), page.title, partial(opened, page))
        for page in pages
        if sheets or page.sheet_state == "visible"
    ]


def _sheet_rows(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # Some writers state a wrong size, which would cut the table short.
    rows = ((line, list(map(cell_text, row))) for line, row in enumerate(page.iter_rows(values_only=True), 1))
    return (row for row in rows if any(row[1]))
