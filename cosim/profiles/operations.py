"""From what a file's numbers are to what a run plays: sums, held states, and the rate of a running total."""

import re
from dataclasses import replace

import numpy as np

from cosim.profiles.profile import Floats
from cosim.profiles.quantities import unit_of
from cosim.profiles.samples import FileSeries, one_row_a_time, short_gap_s
from cosim.profiles.times.timeline import Timeline
from cosim.profiles.values import Values
from cosim.scenario.sources import FileSource
from cosim.scenario.text import UnreadableError
from cosim.scenario.time import TimeSettings
from feeders.names import listing

_NAMES_A_TOTAL = re.compile(r"(?i)total|cumul|accumul|counter|lifetime|today|daily|meter.?reading|z.hler|stand\b|index")
_FEWEST_ROWS = 12  # in which never falling is no accident
_RESET_SHARE = 0.5  # A counter that falls below this share of its last reading has started again.
_BACKWARD_SHARE = 0.05  # of the readings. With more lesser falls than this, it is a net meter, which runs both ways.
_MOST_OF_A_DAY_S = 20 * 3600


def as_played(
    series: FileSeries, read: Values, source: FileSource, run: TimeSettings, notes: list[str]
) -> tuple[FileSeries, Values]:
    """After ``values`` and ``sum``, and before ``normalize`` and ``scale``. Both results share one array."""
    if source.values == "held":
        _carry_forward(read)
    if source.values != "counter" and not source.sum:
        return series, read
    values = read.values
    absent = read.absent
    if source.values == "counter":
        series = _rates(one_row_a_time(series, source, run, notes), source, notes)
        values = series.values
        absent = None
    if source.sum:
        notes.append(f"plays the sum of {listing(series.choice.labels)}")
        if absent is not None and (lacking := int((absent.any(axis=1) & ~absent.all(axis=1)).sum())):
            notes.append(f"at {lacking} time(s) a series has no row, and adds nothing")
        values = _added_up(values, absent)
        series = replace(series, choice=series.choice.as_one("the sum"), values=values)
    sizes = np.nan_to_num(np.abs(values))
    return series, Values(values, sizes.max(axis=0), series.line(int(sizes[:, 0].argmax())))


def _added_up(values: Floats, absent: np.ndarray | None) -> Floats:
    """One column. A series with no line at a time adds nothing, as a night register by day. A blank is a gap."""
    if absent is None:
        return values.sum(axis=1, keepdims=True)
    total = np.where(absent, 0, values).sum(axis=1, keepdims=True)
    return np.where(absent.all(axis=1, keepdims=True), np.nan, total)


def _carry_forward(read: Values) -> None:
    """In place. In a long table of changes, a series keeps its state through the lines of the others."""
    if read.absent is not None:
        latest = np.maximum.accumulate(np.where(read.absent, 0, np.arange(len(read.absent))[:, None]), axis=0)
        read.values[:] = np.take_along_axis(read.values, latest, axis=0)
        read.absent[:] = False


def until_the_next(series: FileSeries) -> FileSeries:
    timeline = series.timeline
    length_s = np.append(np.diff(timeline.elapsed_s), timeline.interval_s)
    return replace(series, timeline=replace(timeline, length_s=length_s))


def between_readings(timeline: Timeline) -> Timeline:
    """A row for the time from each reading to the next."""
    return replace(timeline.only(slice(-1)), length_s=np.diff(timeline.elapsed_s))


def _rates(series: FileSeries, source: FileSource, notes: list[str]) -> FileSeries:
    """The mean power from each reading of a running total to the next: (E[k+1] - E[k]) / (t[k+1] - t[k]), t in hours.

    So a total in kWh gives kW. Across missing readings the rise is spread evenly, or is NaN if the gap is too long.
    """
    times_s = series.timeline.elapsed_s
    interval_s = series.timeline.interval_s
    if len(times_s) < 2:
        raise UnreadableError("a running total needs two readings in or near the run; move the run", key="date")
    longest_s = max(short_gap_s(source, interval_s) + interval_s, 1.5 * interval_s) + 1e-3
    power = np.full((len(times_s) - 1, series.values.shape[1]), np.nan)
    for column, totals in enumerate(series.values.T):
        known = _without_dropouts(totals)
        if len(known) < 2:
            continue
        rises, resets = _rises(totals[known])
        spans_s = np.diff(times_s[known])
        rate = np.where((spans_s > longest_s) & (rises != 0), np.nan, rises * 3600 / spans_s)
        power[known[0] : known[-1], column] = rate.repeat(np.diff(known))
        spread = (spans_s > 1.5 * interval_s) & (np.abs(rate) > 0)
        for found, what in ((resets, "starts again from zero"), (spread, "has its rise spread over missing readings")):
            if found.any() and len(notes) < 20:
                line = series.line(int(known[1:][found][0]))
                notes.append(f"{series.choice.labels[column]} {what} {found.sum()} time(s), first on line {line}")
    return replace(series, timeline=between_readings(series.timeline), values=power)


def _without_dropouts(totals: Floats) -> np.ndarray:
    """The rows with a reading. Zeros after which the total is back where it was are a logger's way to say "none"."""
    known = np.flatnonzero(~np.isnan(totals))
    counted = known[totals[known] != 0]
    if len(counted) < 2:
        return known
    after = np.searchsorted(counted, known)
    before = totals[counted[np.maximum(after - 1, 0)]]
    later = totals[counted[np.minimum(after, len(counted) - 1)]]
    # At either end of the file there is only one side to go by: a total that is far above all that it gains.
    at_an_end = (after == 0) | (after == len(counted))
    is_back = np.where(at_an_end, totals[counted].min() > np.ptp(totals[counted]), (later >= before) & (before > 0))
    return known[(totals[known] != 0) | ~is_back]


def _rises(totals: Floats) -> tuple[Floats, np.ndarray]:
    """From each reading to the next, and where the counter was reset between them."""
    rises = np.diff(totals)
    resets = (totals[1:] < _RESET_SHARE * totals[:-1]) & (totals[1:] >= 0)
    if ((rises < 0) & ~resets).mean() > _BACKWARD_SHARE:
        resets[:] = False
    return np.where(resets, totals[1:], rises), resets


def check_not_a_total(series: FileSeries, key: str, may_refuse: bool, notes: list[str]) -> None:
    """A column that falls only to start again is refused if anything else marks it as a counter, or else is noted."""
    known = _without_dropouts(series.values[:, 0])
    if len(known) < _FEWEST_ROWS:
        return
    totals = series.values[known, 0]
    label = series.choice.labels[0]
    heading = series.choice.heading
    rises, resets = _rises(totals)
    span_s = np.ptp(series.timeline.elapsed_s[known])
    if (rises < 0).any() or (rises > 0).mean() < 0.15 or resets.sum() > span_s / _MOST_OF_A_DAY_S + 1:
        return
    is_energy = unit_of(heading).endswith("h")
    is_far_from_zero = totals.min() > max(np.ptp(totals), 20)
    lasts_a_day = span_s > _MOST_OF_A_DAY_S and (is_energy or (key == "profiles.pv" and np.median(totals) > 2))
    is_power = unit_of(heading) and not is_energy
    is_named = _NAMES_A_TOTAL.search(heading) and (is_energy or totals.max() > 3)
    if may_refuse and not is_power and (is_named or is_far_from_zero or lasts_a_day):
        fix = "set values to counter to play its differences, or to mean if each row stands alone"
        raise UnreadableError(f"{label} only rises, as a meter's running total does; {fix}", series.line(0), "values")
    if len(known) > 20 and not resets.any() and (rises > 0).mean() > 0.3:
        notes.append(f"{label} never falls; if it is a meter's running total, set values to counter")


def check_not_a_log_of_changes(series: FileSeries, used: slice) -> None:
    """Rows that never repeat a value, with most of the time in gaps. A line across those would be wrong."""
    near = slice(max(used.start - 1, 0), used.stop + 1)
    spacings_s = np.diff(series.timeline.elapsed_s[near])
    gaps_s = spacings_s[spacings_s > 2 * series.timeline.interval_s]
    first = series.values[:, 0]
    if len(gaps_s) > 1 and gaps_s.sum() > spacings_s.sum() / 2 and (np.abs(np.diff(first)) > 0).all():
        fix = "set values to held if each stands until the next, or to instant if readings are missing"
        message = f"the rows come at uneven times and never repeat a value, as in a log of changes; {fix}"
        raise UnreadableError(message, series.line(used.start), "values")
