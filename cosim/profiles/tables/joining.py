"""Several files, sheets or members of an archive as one table.

Each part is read as a table of its own, so each may have its titles and totals. Their lines are then numbered on from
one part to the next, and a message gets a part's own name and line back.
"""

import re
from bisect import bisect_left
from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import accumulate, chain
from pathlib import PurePath

from cosim.profiles.tables.opening import Part, RawFile, parts_of
from cosim.profiles.tables.preamble import stated_zone
from cosim.profiles.tables.table import FileTable, read_table
from cosim.profiles.tables.text_file import Block, Body
from cosim.scenario.sources import FileSource, each_of
from cosim.scenario.text import UnreadableError, fold
from feeders.names import listing

_BLOCKS_IN_A_PART = 1_000_000  # far more than the largest file has


@contextmanager
def _in(place: object) -> Iterator[None]:
    try:
        yield
    except UnreadableError as error:
        error.path = error.path or place
        raise


@dataclass(frozen=True)
class _Own:
    """The wanted blocks, by one part's own numbers."""

    wanted: Container[int]
    first: int

    def __contains__(self, number: object) -> bool:
        return isinstance(number, int) and number + self.first in self.wanted


class Joined:
    """``key`` is the scenario's key that chooses among the parts, and ``is_chosen`` whether it lists them."""

    def __init__(self, parts: list[Part], files: list[RawFile], tables: list[FileTable], source: FileSource) -> None:
        self._parts = parts
        self._tables = tables
        self._orders = [_order(tables[0], table) for table in tables]
        lengths = [max(file.head_line, file.sample[-1][0]) for file in files]
        self._offsets = list(accumulate(lengths, initial=0))
        self.key = "file" if len(parts) == len(source.files) else "sheet"
        self.is_chosen = self.key == "file" or source.sheet is not None
        self.separator = files[0].separator
        self.is_whole = all(file.is_whole for file in files)
        self.tail_line = self._offsets[-1]
        for part, table, order in zip(parts, tables, self._orders, strict=True):
            zones = {stated_zone(each.body.above, "", []) for each in (table, tables[0])}
            if order is None or table.file.separator != self.separator or len(zones) > 1:
                trait = "columns" if order is None else "time zones" if len(zones) > 1 else "separators"
                raise self.refusal(f"{_name(parts[0])} and {_name(part)} have different {trait}")

    def refusal(self, cause: str) -> UnreadableError:
        names = listing(part.name or _name(part) for part in self._parts)
        fix = f"set {self.key} to one of {names}, or to a list of those that are one series"
        return UnreadableError(f"{cause}; {fix}", key=self.key)

    def table(self) -> FileTable:
        first = self._tables[0]
        columns: list[Sequence[str]] = [
            list(
                chain(
                    *(table.columns[order[c]] for table, order in zip(self._tables, self._orders, strict=True) if order)
                )
            )
            for c in range(len(first.columns))
        ]
        lines = [
            line + offset for table, offset in zip(self._tables, self._offsets, strict=False) for line in table.lines
        ]
        return replace(first, columns=columns, lines=lines, file=self, body=replace(first.body, flaws={}))

    def blocks(self, body: Body, columns: Sequence[int], wanted: Container[int] | None = None) -> Iterator[Block]:
        for number, (table, order, offset) in enumerate(zip(self._tables, self._orders, self._offsets, strict=False)):
            assert order is not None
            first = number * _BLOCKS_IN_A_PART
            with _in(self._parts[number].place):
                for block in table.blocks([order[c] for c in columns], None if wanted is None else _Own(wanted, first)):
                    yield Block(first + block.number, block.lines + offset, {c: block.cells[order[c]] for c in columns})
            for line, flaw in table.body.flaws.items():
                body.flaws.setdefault(line + offset, UnreadableError(str(flaw), line + offset, flaw.key))

    def are_apart(self, line: int, other_line: int) -> bool:
        return self._locate(line)[0] is not self._locate(other_line)[0]

    def with_own_lines(self, text: str) -> str:
        def own(match: re.Match[str]) -> str:
            part, line = self._locate(int(match[1]))
            return f"line {line} of {_name(part)}"

        return re.sub(r"(?:(?<=on )|(?<=at )|(?<=as )|(?<=being ))line (\d+)", own, text)

    def located(self, error: UnreadableError) -> UnreadableError:
        if error.path or not error.line:
            return error
        part, line = self._locate(error.line)
        own = UnreadableError(self.with_own_lines(str(error)), line, error.key)
        own.path = part.place
        return own

    def _locate(self, line: int) -> tuple[Part, int]:
        number = min(max(bisect_left(self._offsets, line), 1), len(self._parts)) - 1
        return self._parts[number], line - self._offsets[number]


def _name(part: Part) -> str:
    return part.name or PurePath(part.place).name


def _order(first: FileTable, other: FileTable) -> list[int] | None:
    """Where each of the first table's columns is in the other. None if they do not have the same columns."""
    ours, theirs = ([fold(table.heading(c)) for c in range(len(table.names))] for table in (first, other))
    if ours == theirs:
        return list(range(len(ours)))
    return list(map(theirs.index, ours)) if sorted(ours) == sorted(theirs) and len(set(ours)) == len(ours) else None


def source_table(source: FileSource, notes: list[str]) -> FileTable:
    parts = []
    files = []
    tables = []
    for path in source.files:
        with _in(path):
            parts += parts_of(path, each_of(source.sheet), notes)
    for part in parts:
        own_notes: list[str] = []
        with _in(part.place):
            files.append(part.open(own_notes))
            tables.append(read_table(files[-1], source.decimal, own_notes))
        notes += [f"{_name(part)}: " * (len(parts) > 1) + note for note in own_notes]
    if len(parts) == 1:
        return tables[0]
    joined = Joined(parts, files, tables, source)
    notes.append(f"joined as one series: {listing(map(_name, parts), 4)}")
    return joined.table()
