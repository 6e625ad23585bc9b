"""From a column's numbers to multiples of rated kW, or to prices per kWh."""

import re

import numpy as np

from cosim.scenario.profiles.numbers import markers
from cosim.scenario.profiles.profile import Floats
from cosim.scenario.profiles.table import FileTable
from cosim.scenario.sources import MAX_LOAD_PU, MAX_PV_PU, FileSource
from cosim.scenario.text import UnreadableError

_MAX_UNSCALED_LOAD_PU = 3.0
_MAX_UNSCALED_PRICE = 2.0
_MIN_PV_PU = -0.1  # Sensors and idle inverters read a little below zero at night.
_POWER_UNIT = re.compile(r"(?i)(?<![a-z])([km]?wh?|w/?m.?2)(?![a-z])")
_PRICE_UNIT = re.compile(r"(?i)mwh|(?<![a-z])(cents?|ct|pence|[cp¢](?= ?/ ?kwh))(?![a-z])")


def scaled_values(table: FileTable, columns: list[int], source: FileSource, key: str, notes: list[str]) -> Floats:
    """One column for each of ``columns``, with NaN where there is no reading. The whole file is judged."""
    values = np.column_stack([_readings(table, column) for column in columns])
    if source.normalize:
        peaks = np.nanmax(np.abs(values), axis=0)
        row = int(np.nanargmax(np.abs(values[:, 0])))
        notes.append(
            f"{table.label(columns[0])} is divided by its peak, {peaks[0]:g} on line {table.lines[row]}"
            + (", and each other column by its own" if len(columns) > 1 else "")
        )
        values /= np.where(peaks > 0, peaks, 1)
    if source.scale is not None:
        values *= source.scale
    check = _check_prices if key.startswith("prices.") else _check_power
    check(values, table, columns, source, key, notes)
    return values


def _readings(table: FileTable, column: int) -> Floats:
    values = table.numbers(column)
    values[markers(values)] = np.nan
    if np.isnan(values).all():
        first = table.columns[column][0]
        message = f"{table.label(column)} holds no readings (it begins with {first!r}); choose others with columns"
        raise UnreadableError(message, table.lines[0], "columns")
    return values


def _check_prices(
    values: Floats, table: FileTable, columns: list[int], source: FileSource, key: str, notes: list[str]
) -> None:
    row, heading = int(np.nanargmax(np.abs(values[:, 0]))), table.heading(columns[0])
    usual = float(np.nanmean(np.abs(values)))
    if source.scale is not None or source.normalize:
        if usual > _MAX_UNSCALED_PRICE:
            notes.append(f"after scale, the prices average {usual:.4g} per kWh")
    elif _PRICE_UNIT.search(heading) or usual > _MAX_UNSCALED_PRICE:
        raise UnreadableError(
            f"{values[row, 0]:g} in {heading or table.label(columns[0])} does not look like a price per kWh; set scale "
            "to 0.001 for prices per MWh, to 0.01 for cents, or to 1 if it is right",
            table.lines[row],
            "scale",
        )


def _check_power(
    values: Floats, table: FileTable, columns: list[int], source: FileSource, key: str, notes: list[str]
) -> None:
    def extreme(flat_index: np.intp) -> tuple[float, str, int]:
        row, column = divmod(int(flat_index), len(columns))
        value = float(values[row, column])
        return value, f"{table.label(columns[column])} reaches {value:.4g} times the rated kW", table.lines[row]

    is_pv, unscaled = key == "profiles.pv", source.scale is None and not source.normalize
    most = MAX_PV_PU if is_pv else _MAX_UNSCALED_LOAD_PU if unscaled else MAX_LOAD_PU
    size, reaches, line = extreme(np.nanargmax(np.abs(values)))
    if abs(size) > most:
        example = "0.001 for W/m2" if is_pv else "1 / the rated kW for kW, or 1 if it is right"
        fix = f"set scale ({example}), or normalize: true" if unscaled else "check scale, and this row"
        raise UnreadableError(f"{reaches}; {fix}", line, "scale")
    if size > (1.05 if is_pv else 1.5):
        notes.append(f"{reaches}, on line {line}")
    lowest, reaches, line = extreme(np.nanargmin(values))
    if is_pv and lowest < _MIN_PV_PU:
        fix = "if the file counts generation as negative, give a negative scale; otherwise mend this row"
        raise UnreadableError(f"{reaches}; {fix}", line, "scale")
    if not is_pv and lowest < 0:
        notes.append(f"{reaches}, on line {line}; a negative load generates")
    if unscaled and (unit := _POWER_UNIT.search(table.heading(columns[0]))):
        notes.append(f"the header says {unit[0]}, but values are taken as multiples of the rated kW; see scale")
    rises = np.diff(values[:, 0][~np.isnan(values[:, 0])])
    if len(rises) >= 20 and (rises >= 0).all() and (rises > 0).mean() > 0.3:
        notes.append(f"{table.label(columns[0])} never falls; check that it is power, not a meter's running total")
