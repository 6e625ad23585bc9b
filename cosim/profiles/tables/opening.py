"""Opening a file by what it holds: text, a workbook or Parquet."""

import csv
import io
import warnings
import zipfile
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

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


class ParquetFile:
    """Its rows count as lines from 1, below the names."""

    separator, splits_at_commas = ",", False

    def __init__(self, path: Path) -> None:
        self._path = path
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
            with pq.ParquetFile(self._path, buffer_size=1 << 16, pre_buffer=False) as file:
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


def open_file(path: Path, sheet: str | None, notes: list[str]) -> RawFile:
    start = read_bytes(path, MAX_FILE_MB, count=4)
    if start == b"PK\x03\x04":
        file = _as_text_file(_workbook_rows(path, sheet))
    elif sheet is not None:
        raise UnreadableError("this is not a workbook, so it has no sheets; remove the key", key="sheet")
    elif start == b"PAR1":
        return ParquetFile(path)
    else:
        file = TextFile(lambda: path.open("rb"), notes)
    return _as_text_file(day_rows(file, notes)) if is_nem12(file) else file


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


def _workbook_rows(path: Path, sheet: str | None) -> Iterator[Row]:
    import openpyxl

    try:
        # The warnings are of styles and extensions that it drops.
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            if sum(part.file_size for part in zipfile.ZipFile(file).infolist()) > MAX_WORKBOOK_MB * 1_000_000:
                raise UnreadableError(
                    f"unpacked, the workbook is over the limit of {MAX_WORKBOOK_MB} MB; save it as CSV"
                )
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            pages = [
                page
                for page in book.worksheets
                if (page.sheet_state == "visible" if sheet is None else fold(page.title) == fold(sheet))
            ]
            if not pages:
                raise UnreadableError(
                    f"there is no sheet {sheet!r}; use one of {listing(book.sheetnames)}", key="sheet"
                )
            tables = [
                page for page in pages if sum(any(map(is_number, row)) for _, row in islice(_sheet_rows(page), 99)) > 1
            ]
            if len(tables) > 1:
                titles = listing(page.title for page in tables)
                raise UnreadableError(f"several sheets hold data; set sheet to one of {titles}", key="sheet")
            yield from _sheet_rows((tables or pages)[0])
    except (UnreadableError, MemoryError):
        raise
    except Exception as error:  # A damaged workbook raises whatever its zip or XML parser does.
        raise UnreadableError(f"this is not a readable workbook ({error}); save it again as xlsx or CSV") from None


def _sheet_rows(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # Some writers state a wrong size, which would cut the table short.
    rows = ((line, list(map(cell_text, row))) for line, row in enumerate(page.iter_rows(values_only=True), 1))
    return (row for row in rows if any(row[1]))
