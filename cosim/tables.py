"""The run folder's tables, made from the journal a chunk at a time, so that memory does not grow with the run."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cosim.run_folder import TABLES
from eem.problem import Status
from federates.journal import JournalReader
from feeders.flow import Flow
from hil.readings import READING_FIELDS, Quality

Columns = dict[str, Any]

_READBACK_NOISE = 1e-5  # of the rating: the power flow's tolerance, not curtailment
_STEP_VALUES = (
    *("cost", "substation_kw", "substation_kvar", "losses_kw", "grid_price", "feed_in_price"),
    *("predicted_cost", "predicted_substation_kw", "predicted_losses_kw", "relaxation_gap"),
)
_INVERTER_VALUES = ("available_kw", "p_set_kw", "q_set_kvar", "p_kw", "q_kvar", "p_sent_kw", "q_sent_kvar", "s2_dual")
_TIMING_VALUES = ("step_ms", "player_ms", "controller_ms", "bridge_ms", "grid_ms", "pacing_error_ms")


@dataclass(frozen=True)
class _Labels:
    """A text column: numbers into a short list of names."""

    numbers: np.ndarray
    names: Sequence[str]


def curtailed_kw(rows: np.ndarray, layout: Mapping[str, Any]) -> np.ndarray:
    """For each step and inverter."""
    unused_kw = rows["available_kw"] - rows["p_kw"]
    return np.where(
        unused_kw <= _READBACK_NOISE * np.array([unit["kw"] for unit in layout["inverters"]]), 0.0, unused_kw
    )


def device_readings(rows: np.ndarray, layout: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Each for every step and device."""
    readings = rows["devices"].reshape(len(rows), len(layout["devices"]), len(READING_FIELDS))
    return {name: readings[:, :, column] for column, name in enumerate(READING_FIELDS)}


def _status(values: np.ndarray, kind: type[Status | Flow | Quality]) -> _Labels:
    return _Labels(values.ravel().astype(np.int32), [member.name.lower() for member in kind])


def _wide(rows: np.ndarray, field: str, names: Sequence[str]) -> Columns:
    # A load may be called "step".
    return {"step": rows["count"] - 1} | {
        f"{field}.{name}" if name == "step" else name: column
        for name, column in zip(names, np.ascontiguousarray(rows[field].T), strict=True)
    }


def _long(rows: np.ndarray, names: Sequence[str]) -> Columns:
    numbers = np.tile(np.arange(len(names), dtype=np.int32), len(rows))
    return {"step": (rows["count"] - 1).repeat(len(names)), "inverter": _Labels(numbers, names)}


def _steps(rows: np.ndarray, layout: Mapping[str, Any]) -> Columns:
    step = rows["count"] - 1
    time_s = layout["start_s"] + step * layout["step_s"]
    clock = [f"{second // 3600 % 24:02}:{second // 60 % 60:02}:{second % 60:02}" for second in map(int, time_s + 1e-6)]
    return {
        "step": step,
        "time": _Labels(np.arange(len(rows), dtype=np.int32), clock),
        "time_s": time_s.astype(np.float64),
        **{name: rows[name][:, 0] for name in _STEP_VALUES},
        "curtailed_kw": curtailed_kw(rows, layout).sum(axis=1),
        "solver_status": _status(rows["solver_status"], Status),
        "flow_status": _status(rows["flow_status"], Flow),
    }


def _inverters(rows: np.ndarray, layout: Mapping[str, Any]) -> Columns:
    values = {name: rows[name].ravel() for name in _INVERTER_VALUES} | {"v_pu": rows["inverter_v_pu"].ravel()}
    return _long(rows, [unit["name"] for unit in layout["inverters"]]) | values


def _controls(rows: np.ndarray, layout: Mapping[str, Any]) -> Columns:
    taps = [f"tap.{regulator['transformer']}.{regulator['winding']}" for regulator in layout["regulators"]]
    return _wide(rows, "taps", taps) | _wide(
        rows, "capacitors", [f"capacitor.{name}" for name in layout["capacitor_steps"]]
    )


def _devices(rows: np.ndarray, layout: Mapping[str, Any]) -> Columns:
    readings = {name: values.ravel() for name, values in device_readings(rows, layout).items()}
    return _long(rows, layout["devices"]) | readings | {"quality": _status(readings["quality"], Quality)}


def _timing(rows: np.ndarray, layout: Mapping[str, Any]) -> Columns:
    return {"step": rows["count"] - 1} | {name: rows[name][:, 0] for name in (*_TIMING_VALUES, "overrun")}


def _by_voltage(field: str) -> Callable[[np.ndarray, Mapping[str, Any]], Columns]:
    return lambda rows, layout: _wide(rows, field, [voltage["name"] for voltage in layout["voltages"]])


_COLUMNS: dict[str, Callable[[np.ndarray, Mapping[str, Any]], Columns]] = {
    "steps": _steps,
    "voltages": _by_voltage("v_pu"),
    "inverters": _inverters,
    "loads": lambda rows, layout: _wide(rows, "load_kw", [load["name"] for load in layout["loads"]]),
    "predicted_voltages": _by_voltage("predicted_v_pu"),
    "duals": _by_voltage("v2_dual"),
    "controls": _controls,
    "devices": _devices,
    "timing": _timing,
}


def _array(column: Any) -> pa.Array:
    """Built from buffers, because ``pa.array`` imports pandas, which takes longer than a short run."""
    if isinstance(column, _Labels):
        names = [name.encode() for name in column.names]
        ends = np.cumsum([0, *map(len, names)], dtype=np.int32)
        texts = pa.Array.from_buffers(
            pa.string(), len(names), [None, pa.py_buffer(ends), pa.py_buffer(b"".join(names))]
        )
        return texts.take(_array(column.numbers))
    values = np.ascontiguousarray(column)
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, pa.py_buffer(values)])


def journal_tables(name: str, journal: JournalReader, layout: Mapping[str, Any]) -> Iterator[pa.Table]:
    """At least one chunk, so that a run with no steps still has its columns."""
    chunks = journal.chunks() if journal.steps else [np.zeros(0, journal.record_type)]
    for rows in chunks:
        columns = _COLUMNS[name](rows, layout)
        yield pa.Table.from_arrays([_array(column) for column in columns.values()], list(columns))


def write_tables(folder: Path, journal: JournalReader, layout: Mapping[str, Any]) -> None:
    for name in TABLES:
        chunks = journal_tables(name, journal, layout)
        first = next(chunks)
        options = {"use_dictionary": ["inverter"], "write_statistics": False, "store_schema": False}
        with pq.ParquetWriter(folder / f"{name}.parquet", first.schema, **options) as writer:
            writer.write_table(first)
            for chunk in chunks:
                writer.write_table(chunk)
