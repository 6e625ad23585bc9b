"""A file's rows as one ordered series that covers the run, with short gaps filled."""

from dataclasses import dataclass

import numpy as np

from cosim.scenario.clock import DAY_S
from cosim.scenario.profiles.profile import Floats, Indices
from cosim.scenario.profiles.table import FileTable
from cosim.scenario.profiles.timeline import Timeline
from cosim.scenario.sources import FileSource
from cosim.scenario.text import UnreadableError
from cosim.scenario.time import TimeSettings
from feeders.names import listing

_SHORT_GAP_S = (600, 3600)  # Two samples make a short gap, within these bounds.


@dataclass(frozen=True)
class FileSeries:
    """The chosen columns of a table, with a row of ``values`` for each of its rows."""

    table: FileTable
    columns: list[int]
    values: Floats
    timeline: Timeline
    held: bool  # Prices hold until the next one; power is interpolated.


def samples(series: FileSeries, source: FileSource, run: TimeSettings, notes: list[str]) -> tuple[Floats, Floats]:
    """Rising times from the start of the run, and their values with none missing."""
    rows = _one_row_a_time(series, run, notes)
    times_s, values = series.timeline.elapsed_s[rows], series.values[rows]
    is_tariff = series.held and _is_irregular(times_s, series.timeline.interval_s)
    if is_tariff:
        notes.append("read as a tariff: each price holds until the next, and the last until midnight")
    _check_cover(series, rows, is_tariff, run, notes)
    if not is_tariff or np.isnan(values).any():
        _check_gaps(series, rows, source, run, notes)
    for column in np.flatnonzero(np.isnan(values).any(axis=0)):
        known = np.flatnonzero(~np.isnan(values[:, column]))
        if series.held:
            latest = np.maximum(np.searchsorted(known, np.arange(len(rows)), "right") - 1, 0)
            values[:, column] = values[known[latest], column]
        else:
            values[:, column] = np.interp(times_s, times_s[known], values[known, column])
    return times_s, values


def _one_row_a_time(series: FileSeries, run: TimeSettings, notes: list[str]) -> Indices:
    timeline, table = series.timeline, series.table
    rows = np.argsort(timeline.elapsed_s, kind="stable")
    times_s, values = timeline.elapsed_s[rows], series.values[rows]
    repeats = np.flatnonzero(np.diff(times_s) == 0)
    used_from_s = times_s[max(0, int(np.searchsorted(times_s, 0, "right")) - 1)]
    used_to_s = times_s[min(len(rows) - 1, int(np.searchsorted(times_s, run.steps * run.step_s - 1e-5)))]
    used = repeats[(times_s[repeats] >= used_from_s) & (times_s[repeats] <= used_to_s)]
    differing = used[~np.isclose(values[used], values[used + 1], rtol=0, atol=0, equal_nan=True).all(axis=1)]
    if len(differing):
        first, second = rows[differing[0]], rows[differing[0] + 1]
        same_time = np.flatnonzero(timeline.elapsed_s == timeline.elapsed_s[first]).tolist()
        choices = [
            f"{table.label(column)} ({listing(found, 4)})"
            for column in sorted(range(len(table.columns)), key=lambda column: table.kinds[column] != "text")
            if column not in series.columns
            and len(found := dict.fromkeys(table.columns[column][row] for row in same_time)) > 1
        ]
        clocks_went_back = np.ptp(times_s[repeats]) < 3600 and timeline.local_s[first] % DAY_S < 4 * 3600
        if clocks_went_back and not timeline.knows_zone:
            key, fix = "timezone", "if the clocks went back, set timezone; otherwise remove one"
        else:
            key, fix = "where", f"choose rows with where, by {listing(choices)}" if choices else "remove one"
        message = f"{timeline.show(first)} is also on line {table.lines[first]}, with another value; {fix}"
        raise UnreadableError(message, table.lines[second], key)
    if len(used):
        notes.append(f"left out {len(used)} repeated row(s), the first on line {table.lines[rows[used[0] + 1]]}")
    return np.delete(rows, repeats + 1)


def _is_irregular(times_s: Floats, interval_s: float) -> bool:
    """A tariff lists only its few changes in a day; a market series with rows missing is still mostly even."""
    spacings = np.diff(times_s)
    few_a_day = spacings.mean() >= 2 * 3600 and spacings.max() <= DAY_S
    return bool(few_a_day and (len(spacings) == 1 or np.isclose(spacings, interval_s, rtol=0.1).mean() <= 0.67))


def _check_cover(series: FileSeries, rows: Indices, is_tariff: bool, run: TimeSettings, notes: list[str]) -> None:
    """The last sample stands for one more interval."""
    timeline, last = series.timeline, rows[-1]
    to_midnight_s = DAY_S - timeline.local_s[last] % DAY_S
    reach_s = to_midnight_s if is_tariff else timeline.interval_s
    end_s = timeline.elapsed_s[last] + (min(reach_s, to_midnight_s) if reach_s > 3600 else reach_s)
    covered = int(np.ceil(end_s / run.step_s - 1e-6))
    if covered <= 0:
        fix = "change time.start, or set " + ("date or timezone" if timeline.dated else "start to the first row's time")
        message = f"the file covers {timeline.span()}, but the run starts at {run.start}; {fix}"
        raise UnreadableError(message, key="" if timeline.dated else "start")
    if covered < run.steps:
        fix = f"set time.steps to {covered} or fewer, start earlier, or use a longer file"
        message = f"the file covers {timeline.span()}, but the run goes on for {_span(run.steps * run.step_s - end_s)}"
        raise UnreadableError(f"{message} more; {fix}", series.table.lines[last])
    coarse = timeline.interval_s > run.step_s
    if coarse and not series.held and timeline.elapsed_s[last] < (run.steps - 1) * run.step_s:
        notes.append(f"the last sample, at {timeline.show(last)}, is held to the end of the run")
    elif not coarse and end_s < run.steps * run.step_s - timeline.interval_s / 2:
        notes.append(f"the last sample, at {timeline.show(last)}, leaves part of the last step uncovered")


def _span(seconds: float) -> str:
    for unit_s, unit in ((DAY_S, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * unit_s:
            return f"{seconds / unit_s:.4g} {unit}"
    return f"{seconds:.4g} s"


def _check_gaps(series: FileSeries, rows: Indices, source: FileSource, run: TimeSettings, notes: list[str]) -> None:
    timeline, table = series.timeline, series.table
    interval_s, times_s = timeline.interval_s, timeline.elapsed_s[rows]
    short_s = float(np.clip(2 * interval_s, *_SHORT_GAP_S)) if source.max_gap_s is None else source.max_gap_s
    missing = np.isnan(series.values[rows])
    # Columns that lack nothing of their own share the gaps of the file, so one speaks for them all.
    incomplete = missing.any(axis=0)
    interpolated = interval_s > run.step_s and not series.held
    needs_more_before_s = run.steps * run.step_s - (run.step_s if interpolated else interval_s)
    reports = {}
    for index in [*np.flatnonzero(~incomplete)[:1], *np.flatnonzero(incomplete)]:
        known = np.flatnonzero(~missing[:, index])
        edges_s = np.concatenate([[times_s[0] - interval_s], times_s[known], [times_s[-1] + interval_s]])
        lengths_s = np.diff(edges_s) - interval_s
        after = np.concatenate([[0], known + 1])  # The row that follows the last reading before each gap.
        has_blank = np.diff(np.concatenate([[-1], known, [len(rows)]])) > 1
        in_run = (edges_s[1:] > 0) & (edges_s[:-1] < needs_more_before_s - 1e-5)
        gaps = np.flatnonzero(((lengths_s > interval_s / 2) | has_blank) & in_run)
        if not len(gaps):
            continue
        longest = gaps[lengths_s[gaps].argmax()]
        row, column = rows[after[longest]], series.columns[index]
        if has_blank[longest]:
            what = f"{table.label(column)} has no reading ({table.columns[column][row]!r}) from {timeline.show(row)}"
        else:
            what = f"rows are missing before {timeline.show(row)}"
        what += f", for {_span(max(lengths_s[longest], 0))}"
        night_hour = abs(lengths_s[longest] - 3600) < 1 and timeline.local_s[row] % DAY_S <= 4 * 3600
        clocks = night_hour and not has_blank[longest] and not timeline.knows_zone
        if lengths_s[longest] > short_s + 1e-3:
            fix = f"mend the file, move the run, or set max_gap_s to {np.ceil(lengths_s[longest]):.0f} to fill the gap"
            fix = f"if the clocks went forward, set timezone; otherwise {fix}" if clocks else fix
            raise UnreadableError(f"{what}; {fix}", table.lines[row], "timezone" if clocks else "max_gap_s")
        how = "with the price before" if series.held else "by interpolation"
        hint = "; set timezone if the clocks went forward" if clocks else ""
        reports[what] = f"filled {len(gaps)} gap(s) {how}; the longest is at line {table.lines[row]}: {what}{hint}"
    notes += list(reports.values())[:5]
    if len(reports) > 5:
        notes.append(f"filled short gaps in {len(reports) - 5} more columns")
