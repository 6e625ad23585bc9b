"""A file as rows of text cells, whatever its format."""

import csv
import datetime as dt
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

from cosim.scenario.profiles.numbers import is_number
from cosim.scenario.profiles.stamps import stamp_kind
from cosim.scenario.text import UnreadableError, decode, fold, read_bytes
from feeders.names import listing

MAX_FILE_MB = 200
MAX_CELLS = 20_000_000

Row = tuple[int, list[str]]  # The line number and the cells.

_SAMPLE_LINES = 200
_QUOTED = re.compile(r'"[^"]*"')
# A date and its time of day stay one cell, though a space parts them.
_WORD = re.compile(
    r'"[^"]*"|(?:(?:\d{1,4}[-/.]\w{1,9}[-/.]\d{1,4}|\d\d? [A-Za-z]{3,9} \d{4}) )?\d\d?:\d\d\S*(?: [AaPp][Mm]\b)?|\S+'
)


def read_rows(path: Path, sheet: str | None, notes: list[str]) -> tuple[list[Row], str]:
    """The rows that are not blank, and their separator: a space for any whitespace, empty for a binary format."""
    data = read_bytes(path, MAX_FILE_MB)
    if data.startswith(b"PK\x03\x04"):
        return _workbook_rows(data, sheet), ""
    if sheet is not None:
        raise UnreadableError("this is not a workbook, so it has no sheets; remove the key", key="sheet")
    if data.startswith(b"PAR1"):
        return _parquet_rows(data), ""
    text = decode(data, fallback="utf-8" if data.isascii() else _code_page(data)).rstrip("\0\x1a")
    if len(re.findall(r"[\x00-\x08]", text[:1000])) > 20 or data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise UnreadableError("this is not a text table; unpack it, or save it as CSV, xlsx or Parquet")
    return _text_rows(text, notes)


def _code_page(data: bytes) -> str:
    """Only names depend on this guess: digits and separators are the same in every code page."""
    unusual = b"\n".join(line for line in data[:100_000].split(b"\n") if not line.isascii())
    if not re.search(rb"[\x80-\xff]{3}", unusual):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(unusual, cp_isolation=["cp1251", "gb18030", "cp932", "cp949", "cp1253", "cp1252"]).best()
    return best.encoding if best else "cp1252"


def _check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise UnreadableError(f"the table is over the limit of {MAX_CELLS:,} cells; cut it down to what the run needs")


def _filled(rows: Iterable[Row]) -> list[Row]:
    kept, cells = [], 0
    for row in rows:
        cells += len(row[1]) or 1
        _check_cells(cells)
        if any(row[1]):
            kept.append(row)
    return kept


def _text_rows(text: str, notes: list[str]) -> tuple[list[Row], str]:
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        lines = (line.rstrip("\n") for line in io.StringIO(text[:4_000_000]) if line.strip() and line[0] != "#")
        separator = _separator(list(islice(lines, _SAMPLE_LINES)), notes)
    _check_cells(text.count("\n") + (0 if separator == " " else text.count(separator)))
    return _filled(_split(text, separator)), separator


def _split(text: str, separator: str) -> Iterator[Row]:
    if separator == " ":
        for number, line in enumerate(text.split("\n"), 1):
            simple = ":" not in line and '"' not in line
            yield number, line.split() if simple else [word.strip('"') for word in _WORD.findall(line)]
        return
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    first_line = 1
    try:
        for cells in reader:
            if reader.line_num > first_line + 10:
                raise csv.Error
            yield first_line, list(map(str.strip, cells))
            first_line = reader.line_num + 1
    except csv.Error:
        raise UnreadableError("a cell runs on and on; close its quotes", first_line) from None


def _separator(lines: list[str], notes: list[str]) -> str:
    """Judge by the later lines, since titles and comments come first."""
    body = [line for line in lines[len(lines) // 2 :] if re.search(r"\d", line)][:20]
    bare = [_QUOTED.sub("", line) for line in body]
    for separator in ";\t|":
        if 2 * sum(separator in line for line in bare) > len(bare):
            return separator if separator != "\t" or not any(",\t" in line for line in bare) else ","
    if _is_one_column_with_commas(lines, body):
        notes.append("read as one column with a decimal comma")
        return ";"
    return max(", ", key=lambda separator: _readable_share(body, separator))


def _is_one_column_with_commas(lines: list[str], body: list[str]) -> bool:
    if not any("," in line for line in body) or not all(re.fullmatch(r"-?\d+(,\d+)?", line.strip()) for line in body):
        return False
    if any(re.search(r"[^\d,\s-]", line) and "," in line for line in lines):  # A header with two names.
        return False
    if not all("," in line for line in body):
        return True
    firsts = [int(line.split(",")[0]) for line in body]
    return len({(after > before) - (after < before) for before, after in pairwise(firsts)} - {0}) != 1 or (
        len(set(firsts)) < len(firsts)
    )


def _readable_share(lines: list[str], separator: str) -> float:
    """The share of the lines' digits that fall in cells that are numbers or times."""
    cells = [cell for line in lines for _, row in _split(line[:2000], separator) for cell in row]
    digits = [sum(map(str.isdigit, cell)) for cell in cells]
    readable = (count for cell, count in zip(cells, digits, strict=True) if is_number(cell) or stamp_kind(cell))
    return sum(readable) / max(1, sum(digits))


def _workbook_rows(data: bytes, sheet: str | None) -> list[Row]:
    import openpyxl

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MAX_FILE_MB * 1_000_000:
            raise UnreadableError(f"unpacked, the workbook is over the limit of {MAX_FILE_MB} MB; save it as CSV")
        with warnings.catch_warnings(action="ignore"):  # Of styles and extensions that it drops.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            pages = {
                page.title: _sheet_rows(page)
                for page in book.worksheets
                if (page.sheet_state == "visible" if sheet is None else fold(page.title) == fold(sheet))
            }
    except UnreadableError:
        raise
    except Exception as error:  # A damaged workbook raises whatever its zip or XML parser does.
        raise UnreadableError(f"this is not a readable workbook ({error}); save it again as xlsx or CSV") from None
    if not pages:
        raise UnreadableError(f"there is no sheet {sheet!r}; use one of {listing(book.sheetnames)}", key="sheet")
    tables = {title: rows for title, rows in pages.items() if sum(any(map(is_number, row)) for _, row in rows[:99]) > 1}
    if len(tables) > 1:
        raise UnreadableError(f"several sheets hold data; set sheet to one of {listing(tables)}", key="sheet")
    return next(iter((tables or pages).values()))


def _sheet_rows(page: Any) -> list[Row]:
    page.reset_dimensions()  # Some writers state a wrong size, which would cut the table short.
    return _filled((line, list(map(_cell_text, row))) for line, row in enumerate(page.iter_rows(values_only=True), 1))


def _cell_text(value: Any) -> str:
    if isinstance(value, dt.datetime) and value.year <= 1900:  # A time of day of 24:00 or more.
        value -= dt.datetime(1899, 12, 31)
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if value is None else str(value).strip()


def _parquet_rows(data: bytes) -> list[Row]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(io.BytesIO(data))
        _check_cells(file.metadata.num_rows * file.metadata.num_columns)
        table = file.read()
        columns = [
            column if pa.types.is_duration(column.type) or pa.types.is_nested(column.type) else column.cast(pa.string())
            for column in table.columns
        ]
        cells = [list(map(_cell_text, column.to_pylist())) for column in columns]
    except (pa.ArrowException, OSError, ValueError) as error:
        raise UnreadableError(f"this is not a readable Parquet file ({error}); write it again") from None
    return [(0, table.column_names), *enumerate(map(list, zip(*cells, strict=True)), 1)]
