"""From what a file's numbers are to what a run plays: sums, held states, and the rate of a running total."""

from dataclasses import replace

import numpy as np

from cosim.profiles.counters import rates
from cosim.profiles.profile import Floats
from cosim.profiles.samples import FileSeries, one_row_a_time, short_gap_s
from cosim.profiles.values import Values
from cosim.scenario.sources import FileSource
from cosim.scenario.text import UnreadableError
from cosim.scenario.time import TimeSettings
from feeders.names import listing

_ENERGY_SHARE = 0.2  # by which a line between the rows must differ from held states, for that to be no chance
_FEW_STATES = 4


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
        series = rates(one_row_a_time(series, source, run, notes), source, notes)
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


def check_not_a_log_of_changes(series: FileSeries, source: FileSource, used: slice, notes: list[str]) -> None:
    """Of rows that never repeat a value, with most of the time in the wider spacings.

    They may as well be uneven samples. So they are refused only where a line between them would be plainly wrong.
    """
    near = slice(max(used.start - 1, 0), used.stop + 2)
    interval_s = series.timeline.interval_s
    spacings_s = np.diff(series.timeline.elapsed_s[near])
    values = series.values[near, 0]
    if len(spacings_s) < 3 or not (np.abs(np.diff(series.values[:, 0])) > 0).all():
        return
    is_wide = spacings_s > 2 * min(interval_s, np.quantile(spacings_s, 0.25, method="lower"))
    if is_wide.sum() < 2 or spacings_s[is_wide].sum() <= spacings_s.sum() / 2:
        return
    changes = np.diff(values)
    slopes = changes / spacings_s
    padded = np.pad(slopes, 1, mode="reflect")
    surprises = np.abs(slopes - (padded[:-2] + padded[2:]) / 2) * spacings_s
    is_smooth = surprises[is_wide].sum() < np.abs(changes[is_wide]).sum() / 2
    energies_differ = abs(changes @ spacings_s) / 2 > _ENERGY_SHARE * (np.abs(values[:-1]) @ spacings_s)
    has_few_states = len(np.unique(values)) <= min(len(values) / 2, _FEW_STATES)
    is_unfillable = np.diff(series.timeline.elapsed_s[used]).max(initial=0) > interval_s + short_gap_s(
        source, interval_s
    )
    cause = "the rows come at uneven times and never repeat a value, as in a log of changes"
    if not is_smooth and (energies_differ or has_few_states or is_unfillable):
        fix = "set values to held if each stands until the next, or to instant if readings are missing"
        raise UnreadableError(f"{cause}; {fix}", series.line(used.start), "values")
    notes.append(f"{cause}; if each stands until the next, set values to held")
