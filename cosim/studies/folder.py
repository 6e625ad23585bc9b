"""A study's own folder, which holds its run folders, its table and its report."""

import csv
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cosim.errors import RunFolderError
from cosim.files import replacing
from cosim.results import folder as run_folder
from cosim.results.export import as_text

REPORT = "report.html"
COMPARISON, SWEEP, HOSTING = "compare.csv", "sweep.parquet", "hosting.csv"


@contextmanager
def study_folder(out: Path | None, name: str, table: str) -> Iterator[Path]:
    """Locked. A report that is there already must be of the same kind of study, as its ``table`` beside it shows."""
    folder = run_folder.new_folder(name) if out is None else out.expanduser().absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise RunFolderError(f"cannot use {folder} as the study's folder: {error.strerror}") from None
    if not os.access(folder, os.W_OK):
        raise RunFolderError(f"cannot write to {folder}; choose another folder")
    with run_folder.locked(folder):
        if (folder / run_folder.SUMMARY).exists():
            raise RunFolderError(f"{folder} already holds a run; choose another folder")
        if (folder / REPORT).exists() and not (folder / table).exists():
            raise RunFolderError(f"{folder} has a {REPORT} that this study would replace; choose another folder")
        yield folder


def write_whole(path: Path, write: Callable[[Path], object]) -> None:
    """Or not at all."""
    try:
        with replacing(path) as partial:
            write(partial)
    except OSError as error:
        raise RunFolderError(f"cannot write {path}: {error.strerror or error}") from None


def write_rows(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """As CSV, with the first row's keys for a heading."""

    def write(partial: Path) -> None:
        with partial.open("w", encoding="utf-8", errors="replace", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(rows[0])
            for row in rows:
                writer.writerow([as_text(cell) if isinstance(cell, str) else cell for cell in row.values()])

    write_whole(path, write)
