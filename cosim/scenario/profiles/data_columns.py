"""Which column of a file goes to which load, inverter or price."""

import re
from collections.abc import Sequence

import numpy as np

from cosim.scenario.profiles.numbers import markers
from cosim.scenario.profiles.table import FileTable, words
from cosim.scenario.profiles.time_columns import names_a_time
from cosim.scenario.sources import MAX_PV_PU, FileSource
from cosim.scenario.text import UnreadableError, fold
from feeders.names import listing

_COUNTERS = {"id", "index", "idx", "record", "row", "n", "no", "nr", "step", "sample", "unnamed", "level", "site"}
_CALENDAR = {"year", "month", "day", "doy", "weekday"}
_SUN = {"pv", "solar", "sun", "ghi", "dni", "dhi", "poa", "irradiance", "generation"}
_DEMAND = {"load", "demand", "consumption"}
_PRICE = {"price", "tariff", "lmp", "cost"}
_NOT_POWER = {"temp", "temperature", "wind", "humidity", "pressure", "voltage", "current", "frequency", "pf", "q"} | {
    *(
        "kvar",
        "qmult",
        "reactive",
        "factor",
        "flag",
        "status",
        "quality",
        "error",
        "std",
        "soc",
        "total",
        "albedo",
        "max",
        "dni",
        "dhi",
    )
}
_FOREIGN = {"profiles.load": _NOT_POWER | _SUN | _PRICE, "profiles.pv": _NOT_POWER | _DEMAND | _PRICE}


def choose_columns(
    table: FileTable, taken: set[int], source: FileSource, key: str, names: Sequence[str], notes: list[str]
) -> list[int]:
    """A column for each name. ``taken`` are those that hold times or select rows."""
    listed = [table.find(name, "columns") for name in source.columns]
    free = listed or [column for column in range(len(table.columns)) if column not in taken]
    is_price = key.startswith("prices.")
    by_position = bool(listed) and not any(map(table.has_name, source.columns))
    matched = {} if by_position else _match(table, free, [key.split(".")[1]] if is_price else names)
    if matched and is_price:
        return list(matched.values()) * len(names)
    if matched and all(name in matched for name in names):
        return [matched[name] for name in names]
    if matched and len(listed) != 1:
        raise UnreadableError(
            f"columns match {listing(matched, 3)} by name, but none matches "
            f"{listing(name for name in names if name not in matched)}; add those columns, or give columns by position "
            "to deal them out in turn",
            key="columns",
        )
    columns = listed or _candidates(table, free, notes)
    if len(columns) > 1 and (is_price or not (listed or _are_alike(table, columns, key))):
        fix = "one" if is_price else "one, or to a list to deal out in turn"
        message = f"the data could be in {listing(map(table.label, columns), 20)}; set columns to {fix}"
        raise UnreadableError(message, table.lines[0], "columns")
    dealt = [columns[index % len(columns)] for index in range(len(names))]
    if len(columns) > 1:
        pairs = listing((f"{table.label(column)} to {name}" for column, name in zip(dealt, names, strict=True)), 3)
        notes.append(f"its {len(columns)} columns are dealt out in turn, not by name: {pairs}")
    elif not listed and _FOREIGN.get(key, set()) & set(words(table.names[columns[0]])):
        notes.append(f"its only column of data is {table.label(columns[0])}; check that this is the right file")
    return dealt


def _loosely(name: str) -> str:
    """A name without its OpenDSS class, its unit and its punctuation."""
    core = re.sub(r"^(load|pvsystem)\.|\s*[(\[].*[)\]]$|[_ ](kw|pu|price)$", "", fold(name))
    return re.sub(r"(?<!\d)[\W_]+|[\W_]+(?!\d)", "", core)


def _match(table: FileTable, columns: list[int], names: Sequence[str]) -> dict[str, int]:
    matched: dict[str, int] = {}
    for spelling in (fold, _loosely):
        spelt: dict[str, list[int]] = {}
        for column in sorted(set(columns) - set(matched.values())):
            spelt.setdefault(spelling(table.names[column]), []).append(column)
        for name in names:
            found = [] if name in matched or not spelling(name) else spelt.get(spelling(name), [])
            if len(found) > 1:
                places = listing(column + 1 for column in found)
                raise UnreadableError(f"columns {places} all match {name!r}; rename or remove some", key="columns")
            if found:
                matched[name] = found[0]
    return matched


def _family(name: str) -> str:
    """What homes_01 and homes_02, or Phase A and Phase B, have in common."""
    return " ".join(word for word in words(name) if word not in "abc")


def _candidates(table: FileTable, free: list[int], notes: list[str]) -> list[int]:
    numeric = [column for column in free if table.kinds[column] == "number"]
    data = [column for column in numeric if not _is_bookkeeping(table, column, len(numeric) > 1)]
    if not data:
        raise UnreadableError("no column holds data; check the export, or name one in columns", key="columns")
    if len(data) < len(numeric):
        left_out = listing(table.label(column) for column in sorted(set(numeric) - set(data)))
        notes.append(f"left out as a counter, time or identifier: {left_out}")
    # An empty member of a family keeps its turn, so that it is reported and the others do not shift.
    families = {_family(table.names[column]) for column in data}
    unreadable = [column for column in free if table.kinds[column] in ("empty", "text") and table.names[column]]
    data = sorted(data + [column for column in unreadable if _family(table.names[column]) in families])
    # Numbered columns take their turns by number, however an export has ordered them.
    if len({re.sub(r"\d+", "0", fold(table.names[column])) for column in data}) == 1:
        data.sort(key=lambda column: [float(number) for number in re.findall(r"\d+", table.names[column])])
    return data


def _is_bookkeeping(table: FileTable, column: int, has_company: bool) -> bool:
    name = table.names[column]
    found = set(words(name))
    if found and (found <= _CALENDAR or names_a_time(name)):
        return True
    if not (found <= _COUNTERS or any(word.endswith("id") and word != "grid" for word in found)):
        return False
    cells = table.columns[column]
    if not all(cell.isdecimal() for cell in cells) or not (found or has_company):
        return False
    steps = np.diff(np.array(cells, dtype=float))
    counts = (steps > 0).all() or (steps < 0).all()
    return bool(counts or (found and not steps.any() and not re.search(r"\d", name)))


def _are_alike(table: FileTable, columns: list[int], key: str) -> bool:
    """Whether columns hold one quantity: by their names, or by all being per unit with no name against it."""
    families = {_family(table.names[column]) for column in columns}
    if len(families) == 1 and all(table.names[column] for column in columns):
        return True
    if any(_FOREIGN[key] & set(words(table.heading(column))) for column in columns):
        return False
    series = map(table.numbers, columns)
    return not any((np.abs(values[~markers(values)]) > MAX_PV_PU).any() for values in series)
