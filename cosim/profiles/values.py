"""The chosen values in the chosen rows, without the codes that stand for "no reading"."""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from cosim.profiles.data_columns import Choice
from cosim.profiles.profile import Floats, Indices
from cosim.profiles.tables.numbers import could_be_markers, stand_out
from cosim.profiles.tables.records import Records
from cosim.profiles.tables.table import words
from cosim.scenario.sources import FileSource
from cosim.scenario.text import UnreadableError

MAX_VALUES = 250_000_000  # 2 GB
# Per MWh. Markets do clear at -999.99 and at 999: AEMO's floor is -1,000, and its cap is 17,500 and rising.
_REAL_PRICES = (-1000, 1000)
_REAL_PRICES_IN_A_MARKETS_FILE = (-10_000, 30_000)


@dataclass(frozen=True)
class Values:
    values: Floats  # NaN where there is no reading
    peaks: Floats  # The largest size of each column in all that was read.
    peak_line: int  # of the first column
    absent: np.ndarray | None = None  # In a long table: True where a series has no line, not even a blank one.


def real_range(key: str, source: FileSource, heading: str, is_known_format: bool) -> tuple[float, float]:
    """The values that are readings even if they look like a code."""
    per_mwh = re.search(r"(?i)mwh|\b(rrp|lmp)\b", heading) or 0 < abs(source.scale or 1) <= 0.001
    if not key.startswith("prices.") or not per_mwh:
        return 0, 0
    if "rrp" in words(heading):
        return _REAL_PRICES[0], _REAL_PRICES_IN_A_MARKETS_FILE[1]
    return _REAL_PRICES_IN_A_MARKETS_FILE if is_known_format else _REAL_PRICES


def read_values(
    records: Records, choice: Choice, rows: Indices, real: tuple[float, float], whole: bool, with_absent: bool = False
) -> Values:
    """A row of values for each of ``rows``. With ``whole``, the peaks are those of the whole file."""
    count = len(choice.labels)
    if len(rows) * count > MAX_VALUES:
        message = f"the run needs {len(rows):,} rows of {count:,} series, over the limit of {MAX_VALUES:,} values"
        raise UnreadableError(f"{message}; shorten the run, or use fewer series")
    place_of_row = np.full(records.count + 1, -1)  # The last is for row -1.
    place_of_row[rows] = np.arange(len(rows))
    values, (lowest, largest) = np.full((len(rows), count), np.nan), np.zeros((2, count))
    suspects: dict[int, dict[float, int]] = defaultdict(dict)  # by column: each value, and a line that has it
    peak_line = records.line(0)
    absent = np.ones(values.shape, dtype=bool) if choice.series and with_absent else None
    for block in records.readings(choice.columns, choice.series, None if whole else place_of_row[:-1] >= 0):
        arrays = np.broadcast_arrays(block.values, place_of_row[block.rows], block.places, block.lines)
        if absent is not None:
            listed = (arrays[1] >= 0) & (arrays[2] >= 0)
            absent[arrays[1][listed], arrays[2][listed]] = False
        chosen = (arrays[2] >= 0) & ~np.isnan(block.values)
        found, to_row, to_column, lines = (array[chosen] for array in arrays)
        needed = to_row >= 0
        values[to_row[needed], to_column[needed]] = found[needed]
        odd = could_be_markers(found) & ((found < real[0]) | (found > real[1]))
        pairs, first = np.unique(np.column_stack([to_column[odd], found[odd]]), axis=0, return_index=True)
        for (column, value), line in zip(pairs.tolist(), lines[odd][first].tolist(), strict=True):
            suspects[int(column)].setdefault(value, line)
        found[odd] = 0
        sizes = np.abs(found)
        if (of_first := sizes * (to_column == 0)).max(initial=0) > largest[0]:
            peak_line = int(lines[of_first.argmax()])
        np.minimum.at(lowest, to_column, found)
        np.maximum.at(largest, to_column, sizes)
    for column, lines_of in suspects.items():
        codes = np.array(list(lines_of))
        is_code = stand_out(codes, lowest[column], max(largest[column], _largest_in_sample(records, choice, column)))
        values[np.isin(values[:, column], codes[is_code]), column] = np.nan
        for value in codes[~is_code][np.abs(codes[~is_code]) > largest[column]]:
            largest[column] = max(largest[column], abs(value))
            peak_line = lines_of[value] if column == 0 else peak_line
    again = np.flatnonzero(place_of_row[rows] != np.arange(len(rows)))  # A typical year or day comes round.
    values[again] = values[place_of_row[rows[again]]]
    if absent is not None:
        absent[again] = absent[place_of_row[rows[again]]]
    return Values(values, largest, peak_line, absent)


def _largest_in_sample(records: Records, choice: Choice, place: int) -> float:
    """So that 999 W/m2 at the edge of a dark block still counts as a reading."""
    if choice.series or len(choice.columns) != len(choice.labels) or records.table.file.is_whole:
        return 0
    values = records.table.numbers(choice.columns[place])
    return float(np.abs(np.nan_to_num(values[~could_be_markers(values)])).max(initial=0))
