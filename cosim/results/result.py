"""A run folder, opened. Tables are read when they are first asked for."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cosim.errors import RunFolderError
from cosim.results.contents import CLOSED_SUMMARY, LAYOUT_KEYS, OPEN_SUMMARY, require
from cosim.results.folder import DEVICES, LAYOUT, SUMMARY, TABLES, is_running, read_json, read_summary
from cosim.results.journal import JOURNAL, JournalReader
from cosim.results.notebook import as_html
from cosim.results.summary import summarise
from cosim.results.tables import journal_tables

if TYPE_CHECKING:
    import pandas as pd

# Each read costs 25 microseconds a column, which is more than the 256 rows of a wide table's group do.
_WIDE_COLUMNS, _WIDE_GROUPS_TOGETHER = 1000, 2


class Result:
    """Public: ``folder``, ``summary``, and the tables, as DataFrames. docs/run-folder.md lists their columns."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.summary = read_summary(folder)
        self.layout: dict[str, Any] = read_json(folder / LAYOUT)
        self.verdict: str | None = None  # for the closing summary; validation.json has the lasting one
        self._journal = None
        require(OPEN_SUMMARY, self.summary, folder / SUMMARY)
        require(LAYOUT_KEYS, self.layout, folder / LAYOUT)
        if self.summary["tables_written"]:
            require(CLOSED_SUMMARY, self.summary, folder / SUMMARY)
        else:
            try:
                self._journal = JournalReader(folder / JOURNAL)
            except (OSError, ValueError) as error:
                raise RunFolderError(f"cannot read the journal of {folder}: {error}") from None
            self.summary |= summarise(self._journal, self.layout) | {"devices": device_list(folder)}
            if is_running(self.summary):
                self.summary["cause"] = "the run is still going"

    def __repr__(self) -> str:
        return f"<Result {self.summary['status']}, {self.summary['steps']} steps, in {self.folder}>"

    def _repr_html_(self) -> str:
        verdict = self.verdict
        with suppress(RunFolderError, KeyError, TypeError):
            verdict = verdict or read_json(self.folder / "validation.json")["verdict"]
        return as_html(self.summary, self.layout, self.chunks, verdict)

    def chunks(self, table: str) -> Iterator[pa.Table]:
        """A table in pieces of consecutive steps, for work whose memory must not grow with the run."""
        if table not in TABLES:
            raise KeyError(f"there is no table {table!r}; a run has {', '.join(TABLES)}")
        if self._journal:
            yield from journal_tables(table, self._journal, self.layout)
            return
        path = self.folder / f"{table}.parquet"
        if table == "elements" and "element_columns" not in self.layout:  # an earlier release recorded none
            yield from (chunk.select(["step"]) for chunk in self.chunks("timing"))
            return
        try:
            with pq.ParquetFile(path) as file:
                groups = range(file.num_row_groups)
                together = _WIDE_GROUPS_TOGETHER if file.metadata.num_columns > _WIDE_COLUMNS else 1
                for first in groups[::together]:
                    yield file.read_row_groups(groups[first : first + together], use_threads=False)
                if not file.num_row_groups:
                    yield file.schema_arrow.empty_table()
        except (OSError, pa.ArrowException) as error:
            raise RunFolderError(f"cannot read {path}: {error}") from None

    def table(self, name: str) -> "pd.DataFrame":
        return pa.concat_tables(self.chunks(name)).to_pandas()

    @cached_property
    def steps(self) -> "pd.DataFrame":
        return self.table("steps")

    @cached_property
    def voltages(self) -> "pd.DataFrame":
        return self.table("voltages")

    @cached_property
    def inverters(self) -> "pd.DataFrame":
        return self.table("inverters")

    @cached_property
    def loads(self) -> "pd.DataFrame":
        return self.table("loads")

    @cached_property
    def predicted_voltages(self) -> "pd.DataFrame":
        return self.table("predicted_voltages")

    @cached_property
    def duals(self) -> "pd.DataFrame":
        return self.table("duals")

    @cached_property
    def controls(self) -> "pd.DataFrame":
        return self.table("controls")

    @cached_property
    def elements(self) -> "pd.DataFrame":
        return self.table("elements")

    @cached_property
    def devices(self) -> "pd.DataFrame":
        return self.table("devices")

    @cached_property
    def timing(self) -> "pd.DataFrame":
        return self.table("timing")


def load(run_dir: str | PathLike[str]) -> Result:
    """Open a run folder, whether its run completed, failed, was killed or is still going. Nothing is written."""
    return Result(Path(run_dir).absolute())


def device_list(folder: Path) -> list[dict[str, Any]]:
    """What the bridge found out about each device, if it got that far."""
    try:
        return read_json(folder / DEVICES)
    except RunFolderError:
        return []


def numbers(column: pa.ChunkedArray) -> np.ndarray:
    """A numeric column as NumPy values, with NaN for nulls. ``to_numpy`` would import pandas."""
    values = column.combine_chunks()
    if values.null_count:
        values = values.cast(pa.float64()).fill_null(np.nan)
    return np.from_dlpack(values) if len(values) else np.zeros(0)
