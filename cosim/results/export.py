"""A run's tables as CSV files that a spreadsheet opens safely."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

import pyarrow as pa

from cosim.errors import RunFolderError
from cosim.files import replacing
from cosim.results.folder import TABLES
from cosim.results.result import Result

# What a spreadsheet would run as a formula. Some split cells at semicolons or tabs, whatever the quoting.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")
_CELLS_AT_A_TIME = 200_000


def as_text(name: str) -> str:
    """With an apostrophe before anything that would begin a formula."""
    return _FORMULA.sub(r"\1'", name)


def export_tables(result: Result, folder: Path, *, overwrite: bool = False) -> list[Path]:
    """One file for each table, with every digit. NaN is an empty cell. Raises RunFolderError."""
    filled = {"devices": result.layout["devices"], "elements": result.layout.get("element_columns")}
    paths = {table: folder / f"{table}.csv" for table in TABLES if filled.get(table, True)}
    try:
        if not overwrite and (taken := [path for path in paths.values() if path.exists()]):
            raise RunFolderError(f"{taken[0]} already exists; choose another folder with --out, or add --overwrite")
        folder.mkdir(parents=True, exist_ok=True)
        for table, path in paths.items():
            # Without the byte order mark, Excel misreads names that are not ASCII.
            with replacing(path) as partial, partial.open("w", encoding="utf-8-sig", newline="") as file:
                _write(file, result.chunks(table))
    except OSError as error:
        raise RunFolderError(f"cannot write to {folder}: {error.strerror}; choose another folder with --out") from None
    return list(paths.values())


def _write(file: TextIO, chunks: Iterator[pa.Table]) -> None:
    writer = csv.writer(file)
    for number, chunk in enumerate(chunks):
        if not number:
            writer.writerow(map(as_text, chunk.column_names))
        for batch in chunk.to_batches(max(_CELLS_AT_A_TIME // chunk.num_columns, 1)):
            writer.writerows(zip(*map(_cells, batch.columns), strict=True))


def _cells(column: pa.Array) -> list[Any]:
    values = column.to_pylist()
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        return [value if value == value else None for value in values]
    if pa.types.is_timestamp(column.type):  # not by a set, in which the hour that comes twice equals itself
        return [value and value.isoformat(" ") for value in values]
    texts = {value: as_text(str(value)) for value in set(values) if value is not None}
    return [texts.get(value) for value in values]
