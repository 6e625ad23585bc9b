"""Numbers as spreadsheets and loggers write them."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cosim.profiles.profile import Floats
from cosim.profiles.tables.arrays import as_text, distinct, scalar, take, to_numpy
from cosim.scenario.text import UnreadableError

Lines = Sequence[int] | np.ndarray

_NUMBER = re.compile(
    r"(?P<open>\()?(?P<sign>[-+]?)[$€£¥]? ?(?P<digits>[-+]?(?:\d{1,3}(?:[ ']\d{3})+(?:[.,]\d+)?|[.,]?\d[\d.,]*)"
    r"(?:[eE][-+]?\d+)?) ?(?P<unit>[%$€£¥]?)(?(open)\))"
)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_EMPTY = frozenset(("", "-", "--", "---", "?", "na", "n/a", "n/e", "nan", "null", "none", "inf", "-inf", "infinity"))
_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 6999, 7999, 9900, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999)
_MARKERS = np.array([*_NINES, 32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1])


def _match(cell: str) -> re.Match[str] | None:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2019", "'")
    return _NUMBER.fullmatch(cell.removeprefix("'"))


def is_number(cell: str) -> bool:
    match = _match(cell)
    if match is None:
        return False
    digits = match["digits"]
    return bool(re.fullmatch(r"[^.,]*[.,]?[^.,]*|[-+]?\d{1,3}([.,])\d{3}(\1\d{3})*([.,]\d+)?", digits))


def is_empty(cell: str) -> bool:
    """Whether a cell says that it has no value."""
    return cell.lower() in _EMPTY or bool(re.fullmatch(r"#[A-Z/0]+[!?]?", cell))


def parse_numbers(cells: pa.Array, lines: Lines, decimal: str | None, separator: str) -> Floats:
    """A column's values, with NaN for each cell that is not a finite number."""
    if pa.types.is_float64(cells.type) or pa.types.is_integer(cells.type):
        values = to_numpy(pc.coalesce(cells.cast(pa.float64(), safe=False), scalar("nan").cast(pa.float64())))
    else:
        values = _from_text(cells if pa.types.is_string(cells.type) else as_text(cells), lines, decimal, separator)
    return np.where(np.abs(values) < 1e30, values, np.nan)


def _from_text(cells: pa.Array, lines: Lines, decimal: str | None, separator: str) -> Floats:
    values = None if decimal == "," else _plain_numbers(cells)
    if values is not None and (decimal or not _may_have_dots_for_thousands(values, cells)):
        return values
    cells = as_text(cells)
    mark = decimal or decimal_mark(cells, lines, separator) or "."
    plain = pc.match_substring_regex(cells, rf"^-?\d+(\{mark}\d+)?$")
    dotted = pc.replace_substring(pc.if_else(plain, cells, scalar("nan")), ",", ".")
    found, others = to_numpy(dotted.cast(pa.float64())).astype(float), np.flatnonzero(~to_numpy(plain))
    places, texts = distinct(take(cells, others))
    matches = map(_match, texts.to_pylist())
    found[others] = np.array([_value(match, mark) if match else np.nan for match in matches])[places]
    return found


def _plain_numbers(cells: pa.Array) -> Floats | None:
    try:
        return None if cells.null_count else to_numpy(cells.cast(pa.float64()))
    except pa.ArrowInvalid:
        return None


def decimal_mark(cells: pa.Array, lines: Lines, separator: str) -> str | None:
    """None where no cell has a mark."""
    values = _plain_numbers(cells.filter(pc.not_equal(cells, scalar(""))))
    if values is not None and not _may_have_dots_for_thousands(values, cells):
        return "." if (np.nan_to_num(values, posinf=0, neginf=0) % 1).any() else None
    places, texts = distinct(cells)
    digits = [match["digits"] if match else "" for match in map(_match, texts.to_pylist())]
    if not any("." in text or "," in text for text in digits):
        return None
    return _decimal_mark(digits, np.asarray(lines)[np.unique(places, return_index=True)[1]], separator)


def _may_have_dots_for_thousands(values: Floats, cells: pa.Array) -> bool:
    sizes = np.abs(values[np.isfinite(values)])
    whole = sizes == np.round(sizes)
    if sizes[whole].max(initial=0) < 100:
        return False
    return bool(pc.any(pc.ends_with(cells, ".000")).as_py() if whole.all() else sizes[~whole].min() >= 1)


def _decimal_mark(digits: list[str], lines: Lines, separator: str) -> str:
    """The mark that the column's own cells prove, or an error if 1,234 could be either."""
    doubtful: dict[str, int] = {}
    proven = {".": 0, ",": 0}
    for row, text in enumerate(digits):
        mark = max(".,", key=text.rfind)
        if mark not in text:
            continue
        if not _GROUPED[mark].fullmatch(text):
            proven[mark] += 1
        elif text.count(mark) > 1:
            proven["." if mark == "," else ","] += 1
        else:
            doubtful.setdefault(mark, row)
    if any(proven.values()) or not doubtful:
        return max(proven, key=proven.__getitem__)
    mark, row = next(iter(doubtful.items()))
    if list(doubtful) == ["."] and separator == ",":  # No locale groups with dots in such files.
        return "."
    has_hundreds = any(re.fullmatch(r"-?\d{3}", text) for text in digits)
    if len(doubtful) == 1 and not has_hundreds and (mark == "." or separator == ";"):
        return mark
    message = f'in {digits[row]}, "{mark}" could mark decimals or thousands; set decimal to "." or ","'
    raise UnreadableError(message, int(lines[row]), "decimal")


def _value(match: re.Match[str], mark: str) -> float:
    whole, _, decimals = match["digits"].replace(" ", "").replace("'", "").partition(mark)
    other = "." if mark == "," else ","
    if _GROUPED[other].fullmatch(whole):
        whole = whole.replace(other, "")
    try:
        value = float(f"{whole}.{decimals}" if decimals else whole.replace(",", "."))
    except ValueError:
        return np.nan
    return value * (-1 if match["open"] or match["sign"] == "-" else 1) / (100 if match["unit"] == "%" else 1)


def could_be_markers(values: Floats) -> np.ndarray:
    """Where a value is one of the usual codes for "no reading", such as -9999."""
    found = (values <= -_MARKERS[0]) | (values > 100)
    found[found] = np.isin(np.abs(values[found]), _MARKERS)
    return found


def stand_out(suspects: Floats, lowest: float, largest: float) -> np.ndarray:
    """A code could be a reading too, unless it is far beyond the lowest and the largest size of the other values."""
    return (suspects < 2 * lowest) | (suspects > 2 * largest)


def markers(values: Floats) -> np.ndarray:
    suspect = could_be_markers(values)
    others = np.nan_to_num(values[~suspect])
    return suspect & stand_out(values, others.min(initial=0), np.abs(others).max(initial=0))
