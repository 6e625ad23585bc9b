"""A run's tables side by side, a few steps at a time, as arrays with a row for each step."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from cosim.errors import RunFolderError
from cosim.results.result import Result

# "voltages" is a whole wide table, and "inverters.p_kw" one column of another. "step" numbers the rows.
# "voltages" is NaN where the summary lists an outage, as "out.voltages" marks it; "recorded_voltages" is the table.
Block = dict[str, np.ndarray]

OUTAGE_KINDS = {"voltages": "voltages", "customers": "loads", "inverters": "inverters"}  # and the layout's lists

_VALUES_IN_A_BLOCK = 250_000
_MAX_STEPS_IN_A_BLOCK = 256
_TEXTS = ("inverter", "solver_status", "flow_status", "quality")


def blocks(result: Result, tables: Sequence[str]) -> Iterator[Block]:
    """Raises RunFolderError unless each table has its columns, and just the steps that the summary counts."""
    layout, steps = result.layout, result.summary["steps"]
    width = max(len(layout.get(name, ())) for name in ("voltages", "loads", "inverters", "element_columns"))
    size = min(max(_VALUES_IN_A_BLOCK // max(width, 1), 1), _MAX_STEPS_IN_A_BLOCK)
    readers = [_Reader(result, table) for table in tables]
    outages = {kind: _outage_spans(result, kind) for kind in OUTAGE_KINDS}
    for first in range(0, steps, size):
        block = _Columns(step=np.arange(first, min(first + size, steps)))
        for reader in readers:
            block.update(reader.take(block["step"]))
        for kind, spans in outages.items():
            out = block[f"out.{kind}"] = np.zeros((len(block["step"]), len(layout[OUTAGE_KINDS[kind]])), dtype=bool)
            for start, end, columns in spans:
                out[max(start - first, 0) : max(end - first, 0), columns] = True
        if "voltages" in block:
            block["recorded_voltages"] = block["voltages"]
            if outages["voltages"]:
                block["voltages"] = np.where(block["out.voltages"], np.nan, block["voltages"])
        yield block
    for reader in readers:
        reader.expect_end()


def _outage_spans(result: Result, kind: str) -> list[tuple[int, int, list[int]]]:
    """Each outage's first step, the step after its last, and its places of this kind."""
    columns = {item["name"]: column for column, item in enumerate(result.layout[OUTAGE_KINDS[kind]])}
    try:
        return [
            (int(each["first_step"]), int(each["first_step"] + each["steps"]), [columns[name] for name in each[kind]])
            for each in result.summary.get("outages", ())
        ]
    except (KeyError, TypeError, ValueError) as error:
        raise RunFolderError(f"the outages in summary.json are damaged, at {error}") from None


def _wide_columns(table: str, layout: Mapping[str, Any]) -> list[str] | None:
    if table in ("voltages", "predicted_voltages", "duals"):
        return [voltage["name"] for voltage in layout["voltages"]]
    if table == "loads":
        return ["load_kw.step" if load["name"] == "step" else load["name"] for load in layout["loads"]]
    if table == "elements":
        return layout["element_columns"]
    if table == "controls":
        taps = [f"tap.{regulator['transformer']}.{regulator['winding']}" for regulator in layout["regulators"]]
        return taps + [f"capacitor.{name}" for name in layout["capacitor_steps"]]
    return None


class _Columns(dict[str, np.ndarray]):
    def __missing__(self, name: str) -> np.ndarray:
        raise RunFolderError(f"the run's tables have no column {name}")


class _Reader:
    """Tables that another program has saved again are cut at other rows, so each is buffered by itself."""

    def __init__(self, result: Result, table: str) -> None:
        layout = result.layout
        self._table, self._steps = table, result.summary["steps"]
        self._wide = _wide_columns(table, layout)
        self._inverters = {
            "inverters": [unit["name"] for unit in layout["inverters"]],
            "devices": layout["devices"],
        }.get(table)
        self._chunks = (self._arrays(chunk) for chunk in result.chunks(table) if chunk.num_rows)
        self._rest: Block = {"step": np.zeros(0)}

    def take(self, steps: np.ndarray) -> Block:
        each = 1 if self._inverters is None else len(self._inverters)
        if not each:
            return {}
        parts, missing = [], len(steps) * each
        while missing:
            if not len(self._rest["step"]):
                self._rest = next(self._chunks, self._rest)
            if not len(self._rest["step"]):
                raise self._damaged(f"it has fewer than the {self._steps} steps that the summary counts")
            parts.append({name: values[:missing] for name, values in self._rest.items()})
            self._rest = {name: values[missing:] for name, values in self._rest.items()}
            missing -= len(parts[-1]["step"])
        rows = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        if not np.array_equal(rows.pop("step"), steps.repeat(each)):
            raise self._damaged(f"steps {steps[0]} to {steps[-1]} are not all there, in order")
        if self._wide is not None:
            return {self._table: rows["values"]}
        if self._inverters is not None:
            rows = {name: values.reshape(len(steps), each) for name, values in rows.items()}
            if "inverter" not in rows or (rows.pop("inverter") != np.array(self._inverters, dtype=object)).any():
                raise self._damaged("its inverters are not those of the run, in order")
        return {f"{self._table}.{name}": values for name, values in rows.items()}

    def expect_end(self) -> None:
        if len(self._rest["step"]) or next(self._chunks, None):
            raise self._damaged(f"it has more than the {self._steps} steps that the summary counts")

    def _arrays(self, chunk: pa.Table) -> Block:
        present = set(chunk.schema.names)
        if absent := [name for name in ("step", *(self._wide or ())) if name not in present]:
            raise self._damaged(f"it has no column {absent[0]}")
        try:
            if self._wide is not None:
                values = _matrix(chunk, ["step", *self._wide])
                return {"step": values[:, 0], "values": values[:, 1:]}
            kinds = dict(zip(chunk.column_names, chunk.schema.types, strict=True))
            numeric = [name for name, kind in kinds.items() if pa.types.is_integer(kind) or pa.types.is_floating(kind)]
            texts = {name: _texts(chunk[name]) for name in _TEXTS if name in kinds}
            return (
                {"step": np.full(len(chunk), np.nan)}
                | texts
                | dict(zip(numeric, _matrix(chunk, numeric).T, strict=True))
            )
        except (pa.ArrowException, TypeError) as error:
            raise self._damaged(str(error)) from None

    def _damaged(self, cause: str) -> RunFolderError:
        return RunFolderError(f"{self._table}.parquet is damaged: {cause}")


def _texts(column: pa.ChunkedArray) -> np.ndarray:
    """Each distinct text is made once, as an inverter's name comes in every step."""
    if not pa.types.is_string(column.type):
        return np.array(column.to_pylist(), dtype=object)
    encoded = column.combine_chunks().dictionary_encode(null_encoding="encode")
    return np.array(encoded.dictionary.to_pylist(), dtype=object)[np.from_dlpack(encoded.indices).astype(np.intp)]


def _matrix(chunk: pa.Table, columns: Sequence[str]) -> np.ndarray:
    """In one call, as a call for each of 8,500 columns takes longer than reading them."""
    chosen = chunk if chunk.schema.names == columns else chunk.select(columns)
    batch, *others = chosen.to_batches()
    if others:
        batch = chosen.combine_chunks().to_batches()[0]
    return np.asarray(batch.to_tensor(null_to_nan=True), dtype=np.float64)
