"""Between Arrow and NumPy by their buffers: ``pa.array`` and ``to_numpy`` import pandas, which outlasts a short run."""

import datetime as dt
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


def strings(texts: Sequence[str]) -> pa.Array:
    joined = "".join(texts)
    sizes = map(len, texts) if joined.isascii() else (len(text.encode(errors="replace")) for text in texts)
    ends = np.fromiter(chain([0], sizes), np.int32, len(texts) + 1).cumsum(dtype=np.int32)
    data = joined.encode(errors="replace")
    return pa.Array.from_buffers(pa.string(), len(texts), [None, pa.py_buffer(ends), pa.py_buffer(data)])


def scalar(text: str) -> pa.Scalar:
    return strings([text])[0]


def to_numpy(array: pa.Array) -> np.ndarray:
    """Of numbers or flags, with no nulls."""
    if pa.types.is_boolean(array.type):
        return to_numpy(array.cast(pa.uint8())).astype(bool)
    return np.from_dlpack(array) if len(array) else np.zeros(0, dtype=np.intp)


def take(array: pa.Array, rows: np.ndarray) -> pa.Array:
    rows = np.ascontiguousarray(rows, dtype=np.int64)
    return array.take(pa.Array.from_buffers(pa.int64(), len(rows), [None, pa.py_buffer(rows)]))


def cell_text(value: Any) -> str:
    """Of a workbook or a Parquet file, as a text file would have it."""
    if isinstance(value, dt.datetime) and value.year <= 1900:  # A time of day of 24:00 or more.
        value -= dt.datetime(1899, 12, 31)
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if value is None else str(value).strip()


def as_text(array: pa.Array) -> pa.Array:
    """Cells of any type, without the spaces and quotes around them."""
    if pa.types.is_duration(array.type) or pa.types.is_nested(array.type):
        return strings(list(map(cell_text, array.to_pylist())))
    if pa.types.is_timestamp(array.type) and array.type.tz:
        array = _with_offsets(array)
    text = pc.coalesce(array.cast(pa.string()), scalar(""))
    return pc.utf8_trim_whitespace(pc.ascii_trim(text, ' "'))


def _with_offsets(stamps: pa.Array) -> pa.Array:
    """As local times. Arrow's own time zones abort a process that loaded HELICS, with its C++ runtime, before Arrow."""
    utc = stamps.view(pa.timestamp(stamps.type.unit)).to_pandas()
    local = utc.dt.tz_localize("UTC").dt.tz_convert(stamps.type.tz).dt.tz_localize(None)
    minutes = (local - utc).dt.total_seconds().fillna(0) // 60
    kinds, places = np.unique(minutes, return_inverse=True)
    texts = [f"{'-' if each < 0 else '+'}{abs(each) // 60:02.0f}{abs(each) % 60:02.0f}" for each in kinds]
    offsets = strings(["Z"] if stamps.type.tz == "UTC" else texts)
    return pc.binary_join_element_wise(pa.array(local).cast(pa.string()), take(offsets, places), scalar(""))


def distinct(array: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """For each cell, its place among the texts of the distinct cells."""
    plain = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    encoded = (as_text(plain) if pa.types.is_nested(plain.type) else plain).dictionary_encode(null_encoding="encode")
    return to_numpy(encoded.indices), as_text(encoded.dictionary)
