"""A meter's running total: its rate, and how to tell one that the scenario has not named as such."""

import re
from dataclasses import replace

import numpy as np

from cosim.profiles.data_columns import heading_of
from cosim.profiles.profile import Floats
from cosim.profiles.quantities import unit_of
from cosim.profiles.samples import FileSeries, short_gap_s
from cosim.profiles.times.timeline import Timeline
from cosim.scenario.sources import FileSource
from cosim.scenario.text import UnreadableError

_NAMES_A_COUNTER = re.compile(r"(?i)cumul|counter|lifetime|meter.?reading|z.hler|stand\b")
_NAMES_A_TOTAL = re.compile(r"(?i)total|today|daily|index")  # which a power may be called too
_NAMES_AN_ENERGY = re.compile(r"(?i)energ|yield|(?<![a-z])e(?![a-z])")
_FEWEST_ROWS = 12  # in which never falling is no accident
_RESET_SHARE = 0.5  # A counter that falls below this share of its last reading has started again.
_BACKWARD_SHARE = 0.05  # of the readings. With more lesser falls than this, it is a net meter, which runs both ways.
_LEEWAY = 3  # times the rate elsewhere: the most that is believed of an interval in which the counter broke off
_LEAP = 1000  # times the rate elsewhere, which no load or plant reaches for a single interval
_MOST_OF_A_DAY_S = 20 * 3600
# Where a register wraps: after so many digits, or so many bits with up to three decimals.
_FULL_SCALES = np.sort(
    [10.0**digits for digits in range(2, 13)]
    + [2.0**bits / 10**decimals for bits in (16, 24, 31, 32) for decimals in range(4)]
)


def between_readings(timeline: Timeline) -> Timeline:
    """A row for the time from each reading to the next."""
    return replace(timeline.only(slice(-1)), length_s=np.diff(timeline.elapsed_s))


def rates(series: FileSeries, source: FileSource, notes: list[str]) -> FileSeries:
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
        spans_s = np.diff(times_s[known])
        rises, breaks = _rises(totals[known], spans_s)
        rate = np.where((spans_s > longest_s) & (rises != 0), np.nan, rises * 3600 / spans_s)
        power[known[0] : known[-1], column] = rate.repeat(np.diff(known))
        spread = np.flatnonzero((spans_s > 1.5 * interval_s) & (np.abs(rate) > 0)).tolist()
        for what, places in (breaks | {"has its rise spread over missing readings": spread}).items():
            if places and len(notes) < 20:
                line = series.line(int(known[places[0] + 1]))
                notes.append(f"{series.choice.labels[column]} {what} {len(places)} time(s), first on line {line}")
    return replace(series, timeline=between_readings(series.timeline), values=power)


def _without_dropouts(totals: Floats) -> np.ndarray:
    """The rows with a reading. Zeros, or one low value, after which the total is back where it was, are none."""
    known = np.flatnonzero(~np.isnan(totals))
    readings = totals[known]
    is_low = readings == 0
    is_low[1:-1] |= (readings[1:-1] < _RESET_SHARE * readings[:-2]) & (readings[2:] >= readings[:-2])
    counted = known[~is_low]
    if len(counted) < 2:
        return known
    after = np.searchsorted(counted, known)
    before = totals[counted[np.maximum(after - 1, 0)]]
    later = totals[counted[np.minimum(after, len(counted) - 1)]]
    # At either end of the file there is only one side to go by: a total that is far above all that it gains.
    at_an_end = (after == 0) | (after == len(counted))
    is_back = np.where(at_an_end, totals[counted].min() > np.ptp(totals[counted]), (later >= before) & (before > 0))
    return known[~(is_low & is_back)]


def _rises(totals: Floats, spans_s: Floats) -> tuple[Floats, dict[str, list[int]]]:
    """From each reading to the next, or NaN where that is unknown; and the places of each kind of break.

    Across a break, the rise is that of a wrap or else of a reset, if the counter moves as fast elsewhere.
    """
    rises = np.diff(totals)
    speeds = np.abs(rises) / np.maximum(spans_s, 1e-9)
    if not speeds.any():
        return rises, {}
    falls = rises < 0
    halves = falls & (totals[1:] < _RESET_SHARE * totals[:-1]) & (totals[1:] >= 0)
    beside = _larger_neighbour(speeds)
    is_break = speeds > _LEAP * np.maximum(beside, np.quantile(speeds[speeds > 0], 0.9, method="lower"))
    fastest = speeds[~is_break & ~falls].max(initial=0)
    if (falls & ~halves).mean() <= _BACKWARD_SHARE:
        is_break |= halves | (falls & ~_larger_neighbour(falls) & (speeds > _LEEWAY * fastest))
    breaks: dict[str, list[int]] = {}
    for place in np.flatnonzero(is_break).tolist():
        before = totals[place]
        after = totals[place + 1]
        full_scale = _FULL_SCALES[min(np.searchsorted(_FULL_SCALES, before), len(_FULL_SCALES) - 1)]
        most = _LEEWAY * fastest * spans_s[place]
        # A daily total may end near a round number by chance, so it must have been about to reach it.
        most_to_wrap = max(_LEEWAY * beside[place] * spans_s[place], min(most, full_scale / _LEAP))
        if halves[place] and 0 <= full_scale - before + after <= most_to_wrap:
            what = f"wraps at {full_scale:.10g}"
            rises[place] += full_scale
        elif halves[place] and after <= most:
            what = "starts again from zero"
            was_running = place > 0 and rises[place - 1] > 0 and rises[place + 1 : place + 2].sum() > 0
            rises[place] = np.nan if after == 0 and was_running else after  # The reset wiped out what it had counted.
        else:
            what = "jumps, as when a meter is changed, and so has a gap"
            rises[place] = np.nan
        breaks.setdefault(what, []).append(place)
    return rises, breaks


def _larger_neighbour(values: np.ndarray) -> np.ndarray:
    padded = np.pad(values, 1)
    return np.maximum(padded[:-2], padded[2:])


def check_not_a_total(series: FileSeries, may_refuse: bool, notes: list[str]) -> None:
    """A column that only rises is refused if it cannot well be a ramp of power, and is otherwise noted."""
    choice = series.choice
    has_own_headings = len(choice.columns) == len(choice.labels) > 1
    noted = False
    for place, label in enumerate(choice.labels):
        steps = np.diff(series.values[:, place])
        if (steps < 0).sum() > (steps > 0).sum() / 2:  # as nearly every profile does
            continue
        known = _without_dropouts(series.values[:, place])
        if len(known) < _FEWEST_ROWS:
            continue
        totals = series.values[known, place]
        times_s = series.timeline.elapsed_s[known]
        rises, breaks = _rises(totals, np.diff(times_s))
        gains = rises[rises > 0]
        falls_back = -rises[rises < 0].sum() > _BACKWARD_SHARE * gains.sum()
        breaks_often = sum(map(len, breaks.values())) > np.ptp(times_s) / _MOST_OF_A_DAY_S + 1
        if falls_back or breaks_often or len(gains) < 0.15 * len(rises):
            continue
        heading = heading_of(series.records.table, choice.columns[place]) if has_own_headings else choice.heading
        if may_refuse and _is_no_ramp(heading, totals, gains, float(np.ptp(times_s))):
            fix = "set values to counter to play its differences, or to mean if each row stands alone"
            fix += "; either holds for all the columns that are played" * has_own_headings
            message = f"{label} only rises, as a meter's running total does; {fix}"
            raise UnreadableError(message, series.line(0), "values")
        if not noted and not breaks and len(gains) > 0.3 * len(rises):
            notes.append(f"{label} never falls; if it is a meter's running total, set values to counter")
            noted = True


def _is_no_ramp(heading: str, totals: Floats, gains: Floats, span_s: float) -> bool:
    """By its name or unit; or else by uneven gains, as a ramp that was made for a study has even ones."""
    unit = unit_of(heading)
    if unit and not unit.endswith("h"):
        return False
    is_per_unit = np.quantile(totals, 0.9, method="lower") <= 3
    is_beyond_a_ramp = span_s > _MOST_OF_A_DAY_S or totals.min() > 20 * np.ptp(totals)
    if unit or (_NAMES_AN_ENERGY.search(heading) and not is_per_unit):
        return bool(is_beyond_a_ramp or _NAMES_A_COUNTER.search(heading) or _NAMES_A_TOTAL.search(heading))
    is_uneven = gains.max() > 2.5 * gains.min()  # Rounding alone can make one gain twice another.
    return not is_per_unit and bool(_NAMES_A_COUNTER.search(heading) or (is_beyond_a_ramp and is_uneven))
