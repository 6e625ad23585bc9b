"""A file's rows as one ordered series that covers the run, with short gaps filled."""

import re
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from cosim.profiles.data_columns import Choice
from cosim.profiles.profile import Floats
from cosim.profiles.tables.joining import Joined
from cosim.profiles.tables.records import Records
from cosim.profiles.times.timeline import Timeline
from cosim.scenario.clock import DAY_S
from cosim.scenario.sources import FileSource, each_of
from cosim.scenario.text import UnreadableError
from cosim.scenario.time import TimeSettings
from feeders.names import listing

_SHORT_GAP_S = (600, 3600)  # Two samples make a short gap, within these bounds.
_FILLABLE_GAP_S = 3 * 3600  # A line across a longer gap would miss the shape of the day, so none is advised.
_MARGIN_VALUES = 1_000_000  # Read on each side of the run, to measure its gaps and to find its noon.

Between = Literal["interpolated", "held", "mean"]  # What a row says of the time until the next.


@dataclass(frozen=True)
class FileSeries:
    """A row of ``values`` for each place in the timeline."""

    records: Records
    choice: Choice
    timeline: Timeline
    values: Floats
    between: Between
    prices: bool

    def line(self, place: int) -> int:
        return self.records.line(int(self.timeline.rows[place]))


def short_gap_s(source: FileSource, interval_s: float) -> float:
    return float(np.clip(2 * interval_s, *_SHORT_GAP_S)) if source.max_gap_s is None else source.max_gap_s


def within(timeline: Timeline, from_s: float, to_s: float) -> slice:
    """The places from the last time that is not after ``from_s`` to the first that is not before ``to_s``."""
    times_s = timeline.elapsed_s
    first_s = times_s[max(int(np.searchsorted(times_s, from_s, "right")) - 1, 0)]
    last_s = times_s[min(int(np.searchsorted(times_s, to_s - 1e-5)), len(times_s) - 1)]
    return slice(int(np.searchsorted(times_s, first_s)), int(np.searchsorted(times_s, last_s, "right")))


def in_use(timeline: Timeline, between: Between, run: TimeSettings) -> slice:
    """The places whose values reach a step."""
    run_s, times_s = run.steps * run.step_s, timeline.elapsed_s
    stop = int(np.searchsorted(times_s, run_s - 1e-5))
    if between == "interpolated" and timeline.interval_s > run.step_s:
        stop = max(stop, within(timeline, 0, run_s - run.step_s).stop)
    return slice(within(timeline, 0, run_s).start, max(stop, 1))


def near_the_run(timeline: Timeline, source: FileSource, run: TimeSettings, columns: int) -> Timeline:
    interval_s = timeline.interval_s
    margin_s = max(
        short_gap_s(source, interval_s) + 2 * interval_s, min(2 * DAY_S, interval_s * _MARGIN_VALUES / columns)
    )
    return timeline.only(within(timeline, -margin_s, run.steps * run.step_s + margin_s))


def check_flaws(records: Records, timeline: Timeline, run: TimeSettings, notes: list[str]) -> None:
    """A broken line refuses the file if the rows on both sides of it are in the run. Otherwise it is only a gap."""
    flaws = records.table.body.flaws
    flaws = {line: flaw for line, flaw in sorted(flaws.items()) if line >= records.table.body.first_line}
    if not flaws:
        return
    is_near, known = np.zeros(records.count, dtype=bool), np.unique(timeline.rows)
    times_s = timeline.elapsed_s
    is_near[timeline.rows[(times_s >= -timeline.interval_s) & (times_s <= run.steps * run.step_s)]] = True
    for line, flaw in flaws.items() if records.series_column is None else ():
        before, after = np.searchsorted(known, (records.rows_from(line), records.rows_from(line + 1)))
        if is_near[known[[max(before - 1, 0), min(after, len(known) - 1)]]].all():
            raise flaw
    line, flaw = next(iter(flaws.items()))
    notes.append(f"passed over {len(flaws)} broken line(s), the first being line {line}: {str(flaw).split(';')[0]}")


def check_cover(timeline: Timeline, records: Records, between: Between, run: TimeSettings, notes: list[str]) -> None:
    """The last sample stands for one more interval."""
    last_s, run_s = timeline.elapsed_s[-1], run.steps * run.step_s
    to_midnight_s = DAY_S - timeline.local_s[-1] % DAY_S
    reach_s = to_midnight_s if timeline.is_tariff else timeline.length_s[-1]
    end_s = last_s + (min(reach_s, to_midnight_s) if reach_s > 3600 and between != "mean" else reach_s)
    covered, covers = (
        int(np.ceil(end_s / run.step_s - 1e-6)),
        f"the file covers {timeline.show(0)} to {timeline.show(-1)}",
    )
    if covered <= 0:
        fix = "change time.start, or set " + ("date or timezone" if timeline.dated else "start to the first row's time")
        raise UnreadableError(
            f"{covers}, but the run starts at {run.start}; {fix}", key="" if timeline.dated else "start"
        )
    if covered < run.steps:
        fix = f"set time.steps to {covered} or fewer, start earlier, or use a longer file"
        message = f"{covers}, but the run goes on for {_span(run_s - end_s)} more; {fix}"
        raise UnreadableError(message, records.line(int(timeline.rows[-1])))
    coarse = timeline.interval_s > run.step_s
    if coarse and between == "interpolated" and last_s < run_s - run.step_s:
        notes.append(f"the last sample, at {timeline.show(-1)}, is held to the end of the run")
    elif not coarse and end_s < run_s - timeline.interval_s / 2:
        notes.append(f"the last sample, at {timeline.show(-1)}, leaves part of the last step uncovered")
    if timeline.elapsed_s[0] >= run.step_s:
        notes.append(f"the first sample, at {timeline.show(0)}, is held back to the start of the run")


def one_row_a_time(series: FileSeries, source: FileSource, run: TimeSettings, notes: list[str]) -> FileSeries:
    timeline, values = series.timeline, series.values
    repeats = np.flatnonzero(np.diff(timeline.elapsed_s) == 0)
    if not len(repeats):
        return series
    span = in_use(timeline, series.between, run)
    used = repeats[(repeats >= span.start) & (repeats < span.stop)]
    for place in repeats[::-1].tolist():
        if span.start <= place < span.stop and (np.abs(values[place] - values[place + 1]) > 0).any():
            differing = used[(np.abs(values[used] - values[used + 1]) > 0).any(axis=1)]
            raise _two_values(series, source, int(differing[0]), float(np.ptp(timeline.elapsed_s[repeats])))
        np.copyto(values[place], values[place + 1], where=np.isnan(values[place]))
    if len(used):
        notes.append(f"left out {len(used)} repeated row(s), the first on line {series.line(int(used[0]) + 1)}")
    kept = np.delete(np.arange(len(values)), repeats + 1)
    for first in range(int(repeats[0]), len(kept), 1000):  # in place, as there may be no room for a copy
        values[first : min(first + 1000, len(kept))] = values[kept[first : first + 1000]]
    return replace(series, timeline=timeline.only(kept), values=values[: len(kept)])


def _two_values(series: FileSeries, source: FileSource, place: int, repeats_span_s: float) -> UnreadableError:
    timeline, table = series.timeline, series.records.table
    same_time = np.flatnonzero(timeline.elapsed_s == timeline.elapsed_s[place]).tolist()
    taken = {*series.choice.columns, *series.records.times.cells, series.records.series_column}
    others = sorted(set(range(len(table.columns))) - taken, key=lambda column: table.kinds[column] != "text")
    cells = series.records.cells_on(list(map(series.line, same_time)), others)
    differing = [column for column in others if len(set(cells[column])) > 1]
    differing = [c for c in differing if table.kinds[c] != "number" or all(map(str.isdecimal, cells[c]))]  # no readings
    # To keep one of a day's periods would play it all day.
    periods = [c for c in differing if re.search(r"(?i)period|interval|slot|hour|minute|time", table.names[c])]
    values = {c: dict.fromkeys((*cells[c], *table.columns[c])) for c in differing if c not in periods}
    choices = [f"{table.label(column)} ({listing(found, 6)})" for column, found in values.items()]
    if repeats_span_s < 3600 and 0 < timeline.local_s[place] % DAY_S < 4 * 3600 and not timeline.knows_zone:
        key, fix = "timezone", "if the clocks went back, set timezone; otherwise remove one"
    elif isinstance(table.file, Joined) and table.file.are_apart(*map(series.line, (place, place + 1))):
        key, fix = (
            table.file.key,
            f"only parts that follow on from each other are one series, so choose with {table.file.key}",
        )
    elif periods and len(same_time) > 20:
        key, fix = "time_column", f"{table.label(periods[0])} seems to count the day's intervals; add a column of times"
    elif any(len(each_of(wanted)) > 1 for wanted in source.where.values()) and not source.sum:
        key, fix = "sum", "where keeps several rows for it, so set sum to true to add them up"
    elif choices:
        many = ", or name that column in series" * (not series.prices and series.records.series_column is None)
        key, fix = "where", f"choose rows with where, by {listing(choices)}, with one value or a list{many}"
    else:
        key, fix = "file", "remove one"
    message = f"{timeline.show(place)} is also on line {series.line(place)}, with another value; {fix}"
    return UnreadableError(message, series.line(place + 1), key)


def _span(seconds: float) -> str:
    for unit_s, unit in ((DAY_S, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * unit_s:
            return f"{seconds / unit_s:.4g} {unit}"
    return f"{seconds:.4g} s"


def fill_gaps(series: FileSeries, source: FileSource, run: TimeSettings, notes: list[str]) -> None:
    """In place."""
    values, times_s = series.values, series.timeline.elapsed_s
    missing = np.isnan(values)
    if (empty := missing.all(axis=0)).any():
        message = f"{series.choice.labels[int(empty.argmax())]} holds no readings in or near the run"
        raise UnreadableError(f"{message}; move the run, or choose other data", series.line(0), "columns")
    if not series.timeline.is_tariff or missing.any():
        _check_gaps(series, missing, source, run, notes)
    for column in np.flatnonzero(missing.any(axis=0)):
        known = np.flatnonzero(~missing[:, column])
        if series.prices or series.timeline.is_tariff:
            latest = np.maximum(np.searchsorted(known, np.arange(len(values)), "right") - 1, 0)
            values[:, column] = values[known[latest], column]
        else:
            values[:, column] = np.interp(times_s, times_s[known], values[known, column])


def _check_gaps(
    series: FileSeries, missing: np.ndarray, source: FileSource, run: TimeSettings, notes: list[str]
) -> None:
    timeline = series.timeline
    interval_s, times_s, ends_s = timeline.interval_s, timeline.elapsed_s, timeline.elapsed_s + timeline.length_s
    # Columns that lack nothing of their own share the gaps of the file, so one speaks for them all.
    incomplete = missing.any(axis=0)
    interpolated = interval_s > run.step_s and series.between == "interpolated"
    needed_until_s = run.steps * run.step_s + (interval_s - run.step_s) * interpolated
    reports = {}
    for index in [*np.flatnonzero(~incomplete)[:1], *np.flatnonzero(incomplete)]:
        known = np.flatnonzero(~missing[:, index])
        from_s, to_s = np.append(times_s[0], ends_s[known]), np.append(times_s[known], ends_s[-1])
        after = np.append(0, known + 1)  # The row that follows the last reading before each gap.
        lengths_s, has_blank = to_s - from_s, np.append(known, len(times_s)) > after
        is_gap = (lengths_s > timeline.length_s[after - 1] / 2) | has_blank
        gaps = np.flatnonzero(is_gap & (to_s > 0) & (from_s < needed_until_s - 1e-5))
        if not len(gaps):
            continue
        longest = gaps[lengths_s[gaps].argmax()]
        place, length_s = int(after[longest]), lengths_s[longest]
        if has_blank[longest]:
            what = f"{series.choice.labels[index]} has no reading from {timeline.show(place)}"
        else:
            what = f"rows are missing before {timeline.show(place)}"
        cut_off = has_blank[longest] and longest in (0, len(known))
        what += f", for {'at least ' * bool(cut_off)}{_span(max(length_s, 0))}"
        night_hour = abs(length_s - 3600) < 1 and timeline.local_s[place] % DAY_S <= 4 * 3600
        clocks = night_hour and not timeline.knows_zone
        if length_s > short_gap_s(source, interval_s) + 1e-3:
            fix = "mend the file, or move the run"
            if length_s <= _FILLABLE_GAP_S:
                fix = f"mend the file, move the run, or set max_gap_s to {np.ceil(length_s):.0f} to fill the gap"
            if source.where and not has_blank[longest]:
                fix = f"if the rows are there under another value, list that in where too; otherwise {fix}"
            fix = f"if the clocks went forward, set timezone; otherwise {fix}" if clocks else fix
            raise UnreadableError(f"{what}; {fix}", series.line(place), "timezone" if clocks else "max_gap_s")
        how = (
            f"with the {'price' if series.prices else 'value'} before"
            if series.prices or timeline.is_tariff
            else "by interpolation"
        )
        hint = "; set timezone if the clocks went forward" if clocks else ""
        reports[what] = f"filled {len(gaps)} gap(s) {how}; the longest is at line {series.line(place)}: {what}{hint}"
    notes += list(reports.values())[:5]
    if len(reports) > 5:
        notes.append(f"filled short gaps in {len(reports) - 5} more columns")
