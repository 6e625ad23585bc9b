"""A text table, read a block of lines at a time: by Arrow, or line by line where a block is untidy."""

import io
import re
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass, field
from typing import BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from cosim.profiles.tables.arrays import as_text, strings
from cosim.profiles.tables.dialect import MAX_CELL_LINES, Flaws, Row, code_page, find_separator, split
from cosim.profiles.tables.numbers import is_empty, is_number
from cosim.profiles.times.stamps import stamp_kind
from cosim.scenario.text import UnreadableError, unicode_encoding

BLOCK_CHARS = 4_000_000
WHOLE_CHARS = 1_000_000  # A file up to this size is its own sample.
MAX_LINE_CHARS = 2_000_000
_SAMPLE_LINES = 400  # at each end, and spread between them; twice the longest preamble
_GOLDEN = 0.6180339887  # Its multiples fall in step with no period of the data.


class Block(NamedTuple):
    number: int
    lines: np.ndarray
    cells: dict[int, pa.Array]  # by column


@dataclass(frozen=True)
class Body:
    """Which lines of a file are its data."""

    first_line: int
    last_line: float
    usual_width: int
    width: int
    key: int  # a column that every row of data fills
    timed: bool  # whether that column holds times
    above: list[list[str]]  # Files that were joined repeat these rows.
    flaws: Flaws = field(default_factory=dict)

    def tidy(self, rows: Iterator[Row] | Sequence[Row], separator: str) -> list[Row]:
        """The rows of data, all of one width. A ragged row keeps its place, but none of its cells."""
        kept = []
        for line, cells in rows:
            if not self.first_line <= line <= self.last_line or cells in self.above or is_comment(cells):
                continue
            if self.timed and not (cells and cells[0][:1].isdigit()) and not any(map(_could_be_data, cells)):
                continue  # a heading between two days
            if len(cells) == self.width:
                kept.append((line, cells))
                continue
            if any(cells[self.width :]) or (separator == " " and len(cells) < self.usual_width):
                message = f"this row has {len(cells)} cells where the others have {self.usual_width}; mend it"
                self.flaws.setdefault(line, UnreadableError(message, line))
                cells = []
            kept.append((line, (cells + [""] * self.width)[: self.width]))
        return kept


def _could_be_data(cell: str) -> bool:
    return cell[:1].isdigit() or is_number(cell) or bool(stamp_kind(cell))


def is_comment(cells: list[str]) -> bool:
    return bool(cells) and cells[0].startswith("#") and not is_empty(cells[0])


class TextFile:
    """``sample`` has the first rows, to ``head_line``, then some from all over, then those from ``tail_line`` on."""

    def __init__(self, opener: Callable[[], BinaryIO], notes: list[str], separator: str | None = None) -> None:
        self._open = opener
        with opener() as file:
            start, self._size = file.read(1000), file.seek(0, io.SEEK_END)
        self._encoding, self._errors = unicode_encoding(start), "strict"
        try:
            pieces = self._pieces()
        except UnicodeDecodeError as error:
            is_utf8 = self._encoding == "utf-8-sig"
            near = error.object[max(error.start - 1000, 0) :]
            self._encoding, self._errors = code_page(near) if is_utf8 else self._encoding, "replace"
            pieces = self._pieces()
        head = pieces[0][1]
        if len(re.findall(r"[\x00-\x08]", "\n".join(head[:1000])[:1000])) > 20 or start[:2] == b"\xd0\xcf":
            raise UnreadableError("this is not a text table; unpack it, or save it as CSV, xlsx or Parquet")
        self.separator = separator or find_separator(head, notes)
        self.splits_at_commas = self.separator == "," and not separator  # and so may have split a number
        self.is_whole = len(pieces) == 1
        self.head_line, self.tail_line = len(head), pieces[-1][0]
        self.sample = [row for line, lines in pieces for row in split(lines, self.separator, line, {})]

    def texts(self) -> Iterator[tuple[int, str]]:
        """Whole lines, with the number of the first."""
        line = 1
        with io.TextIOWrapper(self._open(), self._encoding, self._errors) as file:
            while text := file.read(BLOCK_CHARS):
                for _ in range(MAX_CELL_LINES + 2):
                    text += (more := file.readline(MAX_LINE_CHARS))
                    if len(more) == MAX_LINE_CHARS:
                        raise UnreadableError(f"a line is over the limit of {MAX_LINE_CHARS:,} characters; check it")
                    if '"' not in text or not text.count('"') % 2:
                        break
                text = text.removeprefix("\xef\xbb\xbf").rstrip("\0\x1a").removesuffix("\n")
                yield line, text
                line += text.count("\n") + 1

    def _pieces(self) -> list[tuple[int, list[str]]]:
        pieces: list[tuple[int, list[str]]] = []
        tail: list[tuple[int, str]] = []
        count = _SAMPLE_LINES
        for line, text in self.texts():
            if line == 1:
                if self._size <= WHOLE_CHARS:
                    return [(1, text.split("\n"))]
                count = int(np.clip(WHOLE_CHARS * (text.count("\n") + 1) / len(text or " "), 20, _SAMPLE_LINES))
                comments = re.match(r"(#.*\n|\s*\n)*", text)[0].count("\n")  # type: ignore[index]
                pieces.append((1, text.split("\n", comments + count)[: comments + count]))
            pieces += _spread(text, line, 1 + 2 * count * len(text) // self._size)
            if filled := text.rstrip('\n\t ,;|"'):
                last = text[: (text + "\n").index("\n", len(filled))].rsplit("\n", count)[-count:]
                first = line + filled.count("\n") + 1 - len(last)
                tail = [*(tail if tail and tail[-1][0] + 1 == first else []), *enumerate(last, first)][-count:]
        if not pieces:
            return [(1, [""])]
        head_line = len(pieces[0][1])
        tail = [(line, text) for line, text in tail if line > head_line] or [(head_line + 1, "")]
        between = [piece for piece in pieces[1:] if head_line < piece[0] < tail[0][0]]
        return [pieces[0], *between, (tail[0][0], [text for _, text in tail])]

    def blocks(self, body: Body, columns: Sequence[int], wanted: Container[int] | None = None) -> Iterator[Block]:
        """Only the blocks whose numbers are ``wanted`` are parsed."""
        for number, (line, text) in enumerate(self.texts()):
            if (wanted is not None and number not in wanted) or line > body.last_line:
                continue
            above, count = max(body.first_line - line, 0), text.count("\n") + 1
            below = int(max(line + count - 1 - body.last_line, 0))
            if above + below >= count:
                continue
            text = text.split("\n", above)[-1].rsplit("\n", below)[0]
            lines = np.arange(line + above, line + count - below)
            if (cells := self._by_arrow(text, len(lines), body, columns)) is None:
                rows = body.tidy(split(text.split("\n"), self.separator, line + above, body.flaws), self.separator)
                lines = np.array([line for line, _ in rows], dtype=np.intp)
                cells = {column: strings([row[column] for _, row in rows]) for column in columns}
            yield Block(number, lines, cells)

    def _by_arrow(self, text: str, count: int, body: Body, columns: Sequence[int]) -> dict[int, pa.Array] | None:
        """None unless each line is one row of data, of the usual width."""
        separator = self.separator
        if max(columns, default=0) >= body.usual_width or not separator.isascii():
            return None
        if "#" in text and re.search(r'(?m)^[ \t"]*#', text):
            return None
        if separator == " ":
            if ":" in text or '"' in text:
                return None
            text = "\n".join(" ".join(line.split()) for line in text.split("\n"))
        names, data = list(dict.fromkeys(map(str, (body.key, *columns)))), f"{text}\n".encode()
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(
                    column_names=list(map(str, range(body.usual_width))), use_threads=False, block_size=len(data) + 1
                ),
                pyarrow.csv.ParseOptions(delimiter=separator),
                pyarrow.csv.ConvertOptions(include_columns=names, column_types=dict.fromkeys(names, pa.string())),
            )
        except pa.ArrowInvalid:
            return None
        if table.num_rows != count:
            return None
        cells = {int(name): column.combine_chunks() for name, column in zip(names, table.columns, strict=True)}
        not_data = strings(["", *(row[body.key] for row in body.above if len(row) > body.key)])
        return None if pc.any(pc.is_in(as_text(cells[body.key]), not_data)).as_py() else cells


def _spread(text: str, line: int, count: int) -> list[tuple[int, list[str]]]:
    pieces, seen = [], 0
    places = np.arange(1, count + 1) * _GOLDEN % 1 * len(text)
    for start in sorted({text.rfind("\n", 0, int(place)) + 1 for place in places}):
        line, seen = line + text.count("\n", seen, start), start
        end = text.find("\n", start)
        pieces.append((line, [text[start : end if end >= 0 else None]]))
    return pieces
