"""Numbers as spreadsheets and loggers write them."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from cosim.scenario.profiles.profile import Floats
from cosim.scenario.text import UnreadableError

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


def parse_numbers(cells: Sequence[str], lines: Sequence[int], decimal: str | None, separator: str) -> Floats:
    """A column's values, with NaN for each cell that is not a finite number."""
    values = None if decimal == "," else _plain_numbers(cells)
    if values is None or (decimal is None and _may_have_dots_for_thousands(values)):
        matches = list(map(_match, cells))
        digits = [match["digits"] if match else "" for match in matches]
        mark = decimal or _decimal_mark(digits, lines, separator)
        values = np.array([_value(match, mark) if match else np.nan for match in matches])
    return np.where(np.abs(values) < 1e30, values, np.nan)


def _plain_numbers(cells: Sequence[str]) -> Floats | None:
    try:
        return np.array([cell or "nan" for cell in cells], dtype=float)
    except ValueError:
        return None


def _may_have_dots_for_thousands(values: Floats) -> bool:
    sizes = np.abs(values[np.isfinite(values)])
    whole = sizes == np.round(sizes)
    return bool(not whole.all() and sizes[~whole].min() >= 1 and sizes[whole].max(initial=0) >= 100)


def _decimal_mark(digits: list[str], lines: Sequence[int], separator: str) -> str:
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
    if list(doubtful) == ["."] and separator in (",", ""):  # No locale groups with dots in such files.
        return "."
    has_hundreds = any(re.fullmatch(r"-?\d{3}", text) for text in digits)
    if len(doubtful) == 1 and not has_hundreds and (mark == "." or separator == ";"):
        return mark
    message = f'in {digits[row]}, "{mark}" could mark decimals or thousands; set decimal to "." or ","'
    raise UnreadableError(message, lines[row], "decimal")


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


def markers(values: Floats) -> np.ndarray:
    """Where a column holds a code for "no reading", such as -9999. One that could be a reading must also stand out."""
    suspect = np.isin(np.abs(values), _MARKERS) & ((values < 0) | (values > 100))
    others = np.nan_to_num(values[~suspect])
    return suspect & ((values < 2 * others.min(initial=0)) | (values > 2 * np.abs(others).max(initial=0)))
