"""Which column or series of a file goes to which load, inverter or price."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cosim.profiles.profile import Indices
from cosim.profiles.quantities import (
    REACTIVE_KEY,
    irradiation_unit,
    is_component,
    is_direct_normal,
    is_named_as_wanted,
    is_other_quantity,
    is_reactive,
    may_be_other,
    unit_of,
)
from cosim.profiles.tables.numbers import markers
from cosim.profiles.tables.preamble import legend
from cosim.profiles.tables.records import Records
from cosim.profiles.tables.table import FileTable, words
from cosim.profiles.times.row_times import part_of_time
from cosim.profiles.times.stamps import stamp_kind
from cosim.profiles.times.time_columns import TimeColumns, names_a_time
from cosim.scenario.sources import MAX_PV_PU, FileSource
from cosim.scenario.text import UnreadableError, fold
from feeders.names import listing

_COUNTERS = {"id", "index", "idx", "record", "row", "n", "no", "nr", "step", "sample", "unnamed", "level", "site"}
_COUNTERS |= {"channel", "device", "sensor"}
_CALENDAR = {"year", "month", "day", "doy", "weekday"}
_HOURS_OF_A_DAY = 23  # on the shortest


@dataclass(frozen=True)
class Choice:
    """What to read: several columns, or one column (or a day's columns) of several series."""

    columns: list[int]
    series: list[int]
    labels: list[str]  # one for each column of the values that result
    heading: str  # of the first, with its unit
    place_of_name: Indices

    def as_one(self, label: str) -> "Choice":
        """Once the columns of values have been made into one, which every name plays."""
        return replace(self, labels=[label], place_of_name=np.zeros_like(self.place_of_name))


def heading_of(table: FileTable, column: int) -> str:
    """With the unit of irradiation that a line above the header gives for it."""
    return f"{table.heading(column)} {irradiation_unit(legend(table.body.above, table.names[column]))}".strip()


def choose(
    records: Records, times: TimeColumns, source: FileSource, key: str, names: Sequence[str], notes: list[str]
) -> Choice:
    table, is_long = records.table, records.series_column is not None
    taken = {*times.read, *(table.find(name, "where") for name in source.where), records.series_column}
    if times.slots:
        columns, labels, places = times.slots.columns, ["the day's values"], np.zeros(len(names), dtype=np.intp)
    elif source.sum and not is_long:
        columns = _summed_columns(table, taken, source, key, notes)
        labels = list(map(table.label, columns))
        places = np.zeros(len(names), dtype=np.intp)
    else:
        dealt = _columns(table, taken, source, key, ["value"] if is_long else names, notes, single=is_long)
        found, places = np.unique(dealt, return_inverse=True)
        columns = found.tolist()
        labels = list(map(table.label, columns))
    units = [c for c, name in enumerate(table.names) if fold(name) in ("unit", "units", "uom")]
    stated = sorted({cell for column in units for cell in table.keep(source.where).columns[column]})
    heading = " ".join([heading_of(table, columns[0])] * (not times.slots) + stated[: len(stated) == 1])
    if not is_long:
        return Choice(columns, [], labels, heading, places)
    if source.sum:
        named = [number for number, label in enumerate(records.series) if label]
        labels = [records.series[number] for number in named]
        return Choice(columns, named, labels, heading, np.zeros(len(names), dtype=np.intp))
    series, places = np.unique(_series(records.series, key, names, notes), return_inverse=True)
    return Choice(columns, series.tolist(), [records.series[number] for number in series], heading, places)


def _summed_columns(
    table: FileTable, taken: set[int | None], source: FileSource, key: str, notes: list[str]
) -> list[int]:
    columns = list(dict.fromkeys(table.find(name, "columns") for name in source.columns))
    if not columns:
        free = [column for column in range(len(table.columns)) if column not in taken]
        columns = _candidates(table, _of_the_right_power(table, free, key, notes), key, notes)
        are_components = all(is_component(table.names[column]) for column in columns)
        if len(columns) > 1 and not (are_components or _are_alike(table, columns, key)):
            message = f"the data could be in {listing(map(table.label, columns), 20)}; set columns to those to add up"
            raise UnreadableError(message, table.lines[0], "columns")
    if len(units := {unit_of(table.heading(column)) for column in columns} - {""}) > 1:
        message = f"the columns to add up are in {listing(sorted(units))}; set columns to some of one unit"
        raise UnreadableError(message, key="columns")
    return columns


def _series(labels: list[str], key: str, names: Sequence[str], notes: list[str]) -> list[int]:
    free, is_price = [number for number, label in enumerate(labels) if label], key.startswith("prices.")
    matched = _match(labels, free, [key.split(".")[1]] if is_price else names)
    if matched and (is_price or all(name in matched for name in names)):
        return [matched.get(name, next(iter(matched.values()))) for name in names]
    # Customers who are numbered from 1 are not the loads that happen to have such numbers for names.
    is_count = {labels[number] for number in free} == {str(number + 1) for number in range(len(free))}
    if matched and not is_count:
        missing = listing(name for name in names if name not in matched)
        fix = "add those series, or rename them all to have them dealt out in turn"
        raise UnreadableError(f"series match {listing(matched, 3)}, but none matches {missing}; {fix}", key="series")
    if not free or (len(free) > 1 and (is_price or any(is_other_quantity(labels[each], key) for each in free))):
        shown = listing((labels[number] for number in free), 20)
        raise UnreadableError(f"it is not plain which series is wanted ({shown}); choose with where", key="where")
    return _deal(labels, _by_number(labels, free), names, "series", notes)


def _columns(
    table: FileTable,
    taken: set[int | None],
    source: FileSource,
    key: str,
    names: Sequence[str],
    notes: list[str],
    single: bool,
) -> list[int]:
    """A column for each name. ``taken`` are those that hold times or select rows."""
    listed = [table.find(name, "columns") for name in source.columns]
    free = listed or _of_the_right_power(table, [c for c in range(len(table.columns)) if c not in taken], key, notes)
    is_price = key.startswith("prices.")
    by_position = bool(listed) and not any(map(table.has_name, source.columns))
    usable = [column for column in free if listed or not is_reactive(table.heading(column)) or key == REACTIVE_KEY]
    matched = {} if by_position else _match(table.names, usable, [key.split(".")[1]] if is_price else names)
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
    columns = listed or _candidates(table, free, key, notes)
    if len(columns) > 1 and source.sum is None and not single and key == "profiles.pv":
        _check_not_parts(table, columns, bool(listed), names)
    if len(columns) > 1 and (is_price or single or not (listed or _are_alike(table, columns, key))):
        fix = "one" if is_price or single else "one, or to a list to deal out in turn"
        fix += "" if single else " or to add up with sum: true" if not is_price else ", or to a list with sum: true"
        fix += "" if single or is_price else ", and series if a column names each row's home"
        message = f"the data could be in {listing(map(table.label, columns), 20)}; set columns to {fix}"
        raise UnreadableError(message, table.lines[0], "columns")
    if not listed and is_other_quantity(table.heading(columns[0]), key):
        message = f"its only column of data, {table.label(columns[0])}, is named as another quantity"
        raise UnreadableError(f"{message}; check the file, and name it in columns if it is meant", key="columns")
    if not listed and len(columns) == 1 and may_be_other(table.heading(columns[0]), key):
        notes.append(f"its only column of data is {table.label(columns[0])}; check that this is the right file")
    return _deal(list(map(table.label, range(len(table.names)))), columns, names, "columns", notes)


def _check_not_parts(table: FileTable, columns: list[int], is_listed: bool, names: Sequence[str]) -> None:
    """Refuses to deal out the parts of the irradiance."""
    named = [table.names[column] for column in columns]
    shown = listing(map(table.label, columns))
    if any(map(is_direct_normal, named[: len(names)] if is_listed else named)):  # which no sum makes the global one
        fix = "set plant, such as {tilt: 35}, to turn it into output, or columns to the one to play"
        raise UnreadableError(f"this is a weather file, with {shown}; {fix}", key="plant")
    if all(map(is_component, named)):
        message = f"{shown} would be dealt out in turn, so that {names[0]} plays the first alone"
        raise UnreadableError(f"{message}; set sum to true to add them up, or to false to deal them", key="sum")


def _deal(labels: list[str], turns: list[int], names: Sequence[str], what: str, notes: list[str]) -> list[int]:
    dealt = [turns[index % len(turns)] for index in range(len(names))]
    if len(turns) > 1:
        pairs = listing((f"{labels[turn]} to {name}" for turn, name in zip(dealt, names, strict=True)), 3)
        spare = listing(labels[turn] for turn in turns[len(names) :])
        pairs += f"; nothing plays {spare}" * bool(spare)
        notes.append(f"its {len(turns)} {what} are dealt out in turn, not by name: {pairs}; sum would add them up")
    return dealt


def _of_the_right_power(table: FileTable, free: list[int], key: str, notes: list[str]) -> list[int]:
    """Of a file with active and reactive power side by side, the kind that is wanted."""
    numeric = [column for column in free if table.kinds[column] == "number"]
    reactive = {column for column in numeric if is_reactive(table.heading(column))}
    if key.startswith("prices.") or not 0 < len(reactive) < len(numeric):
        return free
    left_out = sorted(set(numeric) - reactive if key == REACTIVE_KEY else reactive)
    notes.append(f"left out as {'not ' * (key == REACTIVE_KEY)}reactive power: {listing(map(table.label, left_out))}")
    return sorted(set(free) - set(left_out))


def _loosely(name: str) -> str:
    """A name without its OpenDSS class, its unit and its punctuation."""
    core = re.sub(r"^(load|pvsystem)\.|\s*[(\[].*[)\]]$|[_ ](kw|kvar|pu|price|[pq]|[pq]load)$", "", fold(name))
    return re.sub(r"(?<!\d)[\W_]+|[\W_]+(?!\d)", "", core)


def _match(labels: list[str], free: list[int], names: Sequence[str]) -> dict[str, int]:
    matched: dict[str, int] = {}
    for spelling in (fold, _loosely):
        spelt: dict[str, list[int]] = {}
        for number in sorted(set(free) - set(matched.values())):
            spelt.setdefault(spelling(labels[number]), []).append(number)
        for name in names:
            found = [] if name in matched or not spelling(name) else spelt.get(spelling(name), [])
            if len(found) > 1:
                shown = listing(f"{labels[number]} ({number + 1})" for number in found)
                raise UnreadableError(f"{shown} all match {name!r}; rename or remove some", key="columns")
            if found:
                matched[name] = found[0]
    return matched


def _family(name: str) -> str:
    """What homes_01 and homes_02, or Phase A and Phase B, have in common."""
    return " ".join(word for word in words(name) if word not in "abc")


def _by_number(labels: list[str], turns: list[int]) -> list[int]:
    """Numbered columns take their turns by number, however an export has ordered them."""
    if len({re.sub(r"\d+", "0", fold(labels[turn])) for turn in turns}) > 1:
        return turns
    return sorted(turns, key=lambda turn: [float(number) for number in re.findall(r"\d+", labels[turn])])


def _candidates(table: FileTable, free: list[int], key: str, notes: list[str]) -> list[int]:
    numeric = [column for column in free if table.kinds[column] == "number"]
    data = [column for column in numeric if not _is_bookkeeping(table, column, len(numeric) > 1)]
    varying = [column for column in data if not _is_constant_or_index(table, column)]
    kin = {_family(table.names[column]) for column in varying} - {""}  # An empty home among homes keeps its turn.
    data = [column for column in data if not varying or column in varying or _family(table.names[column]) in kin]
    is_an_identifier = len(data) == 1 and not varying and all(map(str.isdecimal, table.columns[data[0]]))
    is_an_identifier = is_an_identifier and not is_named_as_wanted(table.names[data[0]], key)
    lost_its_data = is_an_identifier and any(table.kinds[c] == "empty" and table.names[c] for c in free)
    if not data or lost_its_data:
        raise UnreadableError("no column holds data; check the export, or name one in columns", key="columns")
    if len(data) < len(numeric):
        left_out = listing(table.label(column) for column in sorted(set(numeric) - set(data)))
        notes.append(f"left out as a counter, time, identifier or constant: {left_out}")
    # An empty member of a family keeps its turn, so that it is reported and the others do not shift.
    families = {_family(table.names[column]) for column in data}
    unreadable = [column for column in free if table.kinds[column] in ("empty", "text") and table.names[column]]
    return _by_number(table.names, sorted(data + [c for c in unreadable if _family(table.names[c]) in families]))


def _is_constant_or_index(table: FileTable, column: int) -> bool:
    """Whatever its name. An index is of whole numbers that go up by one from each line to the next."""
    values = table.numbers(column)
    known = ~np.isnan(values)
    steps = np.diff(values[known])
    is_whole = not (values[known] % 1).any()
    return not steps.any() or (is_whole and len(steps) > 2 and (steps == np.diff(np.array(table.lines)[known])).all())


def _is_bookkeeping(table: FileTable, column: int, has_company: bool) -> bool:
    name = table.names[column]
    found = set(words(name))
    if found and (found <= _CALENDAR or names_a_time(name) or part_of_time(name)):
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
    """Whether columns hold the wanted quantity: by their names, or by all being per unit with no name against it."""
    headings = list(map(table.heading, columns))
    if any(is_other_quantity(heading, key) for heading in headings) or len(set(map(unit_of, headings)) - {""}) > 1:
        return False
    if all(stamp_kind(table.names[column]) and not table.names[column].isdecimal() for column in columns):
        return False  # days or times, not homes
    if len(columns) >= _HOURS_OF_A_DAY and "date" in table.kinds and not {"both", "clock"} & set(table.kinds):
        has_hours = any(part_of_time(name) == "hour" or "time" in words(name) for name in table.names)
        if not has_hours:  # With a row for each day, they are more likely its times than as many homes.
            raise UnreadableError(
                f"each day has a row of {len(columns)} values; if they are its times, head them from 00:00 to the "
                "day's end, and if they are homes, list them in columns",
                key="columns",
            )
    if len({_family(table.names[column]) for column in columns}) == 1 and all(table.names[c] for c in columns):
        return True
    named = {is_named_as_wanted(heading, key) for heading in headings}
    if len(named) > 1 or any(may_be_other(heading, key) for heading in headings):
        return False
    return not any((np.abs(values[~markers(values)]) > MAX_PV_PU).any() for values in map(table.numbers, columns))
