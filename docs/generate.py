"""Write the pages that follow from the code: ``python -m docs.generate``."""

import json
from dataclasses import fields
from pathlib import Path

from cosim.results.folder import TABLES
from cosim.results.signals import SIGNALS, Axis, Signal
from cosim.scenario.schema import json_schema
from hil.readings import DeviceReading

_INTRODUCTION = """# Tables

<!-- Written by `python -m docs.generate` from cosim/results/signals.py and hil/readings.py. -->

Each table of a [run folder](run-folder.md) is a Parquet file with a `step` column, counted from 0. `inverters` and
`devices` have a row for each step and `inverter`; the others have one for each step. NaN means that there is no such
value. A folder of an earlier release lacks the later columns.
"""
_DERIVED = {
    "steps": [
        ("`time`", "", "Time of day"),
        ("`time_s`", "s", "Elapsed since the first midnight. It does not jump when the clocks change"),
        ("`timestamp`", "", "With `time.date`: when the step begins, in `time.timezone` if that is given"),
        ("`curtailed_kw`", "kW", "Sun that was available but neither delivered nor lost to a trip"),
    ],
    "devices": [(f"`{item.name}`", "", item.metadata["doc"]) for item in fields(DeviceReading)],
}


def _row(signal: Signal) -> tuple[str, str, str]:
    name = (signal.column or signal.name) if signal.axis in (Axis.STEP, Axis.INVERTER) else f"{signal.column}NAME"
    labels = ": " + ", ".join(f"`{label.name.lower()}`" for label in signal.labels) if signal.labels else ""
    return ", ".join(f"`{column}`" for column in signal.parts or [name]), signal.unit, signal.meaning + labels


def _tables() -> str:
    lines = [_INTRODUCTION]
    for table in TABLES:
        rows = [*_DERIVED.get(table, ()), *(_row(signal) for signal in SIGNALS if signal.table == table)]
        lines += [f"## {table}\n", "| Column | Unit | Meaning |", "|---|---|---|"]
        lines += [*(f"| {' | '.join(row)} |" for row in rows), ""]
    return "\n".join(lines)


def pages() -> dict[Path, str]:
    here = Path(__file__).parent
    return {here / "scenario.schema.json": json.dumps(json_schema(), indent=2) + "\n", here / "tables.md": _tables()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8", newline="\n")
