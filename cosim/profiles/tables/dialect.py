"""How a text table is written: its encoding, its separator and its quotes."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

from cosim.profiles.tables.numbers import is_number
from cosim.profiles.times.stamps import stamp_kind
from cosim.scenario.text import UnreadableError

Row = tuple[int, list[str]]  # The line number and the cells.
Flaws = dict[int, UnreadableError]  # By line. Each refuses the file only if the run needs that line.

MAX_CELL_LINES = 10  # A quoted cell that is longer has lost its closing quote.
_SAMPLE_LINES = 200
_QUOTED = re.compile(r'"[^"]*"')
# A date and its time of day stay one cell, though a space parts them.
_WORD = re.compile(
    r'"[^"]*"|(?:(?:\d{1,4}[-/.]\w{1,9}[-/.]\d{1,4}|\d\d? [A-Za-z]{3,9} \d{4}) )?\d\d?:\d\d\S*(?: [AaPp][Mm]\b)?|\S+'
)


def code_page(data: bytes) -> str:
    """Only names depend on this guess: digits and separators are the same in every code page."""
    unusual = b"\n".join(line for line in data[:100_000].split(b"\n") if not line.isascii())
    if not re.search(rb"[\x80-\xff]{3}", unusual):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(unusual, cp_isolation=["cp1251", "gb18030", "cp932", "cp949", "cp1253", "cp1252"]).best()
    return best.encoding if best else "cp1252"


def split(lines: Sequence[str], separator: str, first_line: int, flaws: Flaws) -> Iterator[Row]:
    """The rows that are not blank. A space as the separator stands for any whitespace."""
    if separator == " ":
        for number, line in enumerate(lines, first_line):
            simple = ":" not in line and '"' not in line
            cells = line.split() if simple else [word.strip('"') for word in _WORD.findall(line)]
            yield from [(number, cells)] * any(cells)
        return
    done = 0
    while done < len(lines):
        start = done
        rest = (lines[index] + "\n" for index in range(start, len(lines)))
        reader = csv.reader(rest, delimiter=separator, skipinitialspace=True)
        try:
            for cells in reader:
                if start + reader.line_num > done + 1 + MAX_CELL_LINES:
                    raise csv.Error
                if any(cells := list(map(str.strip, cells))):
                    yield first_line + done, cells
                done = start + reader.line_num
        except csv.Error:
            flaws[first_line + done] = UnreadableError("a cell runs on and on; close its quotes", first_line + done)
            yield first_line + done, [cell.strip(' "') for cell in lines[done].split(separator)]
            done += 1


def find_separator(head: list[str], notes: list[str]) -> str:
    """Judge by the later lines, since titles and comments come first."""
    if declared := re.fullmatch(r'"?sep=(.)"?', head[0], re.IGNORECASE):
        head[0] = ""
        return declared[1]
    lines = [line for line in head if line.strip() and line[0] != "#"][:_SAMPLE_LINES]
    body = [line for line in lines[len(lines) // 2 :] if re.search(r"\d", line)][:20]
    bare = [_QUOTED.sub("", line) for line in body]
    for separator in ";\t|":
        if 2 * sum(separator in line for line in bare) > len(bare):
            return separator if separator != "\t" or not any(",\t" in line for line in bare) else ","
    if _is_one_column_with_commas(lines, body):
        notes.append("read as one column with a decimal comma")
        return ";"
    return max(", ", key=lambda separator: _readable_share(body, separator))


def _is_one_column_with_commas(lines: list[str], body: list[str]) -> bool:
    if not any("," in line for line in body) or not all(re.fullmatch(r"-?\d+(,\d+)?", line.strip()) for line in body):
        return False
    if any(re.search(r"[^\d,\s-]", line) and "," in line for line in lines):  # A header with two names.
        return False
    if not all("," in line for line in body):
        return True
    firsts = [int(line.split(",")[0]) for line in body]
    return len({(after > before) - (after < before) for before, after in pairwise(firsts)} - {0}) != 1 or (
        len(set(firsts)) < len(firsts)
    )


def _readable_share(lines: list[str], separator: str) -> float:
    """The share of the lines' digits that fall in cells that are numbers or times."""
    cells = [cell for line in lines for _, row in split([line[:2000]], separator, 1, {}) for cell in row]
    digits = [sum(map(str.isdigit, cell)) for cell in cells]
    readable = (count for cell, count in zip(cells, digits, strict=True) if is_number(cell) or stamp_kind(cell))
    return sum(readable) / max(1, sum(digits))
