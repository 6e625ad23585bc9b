"""From a file's rows to the run's steps."""

from collections.abc import Callable

import numpy as np

from cosim.profiles.profile import Floats, SampledProfile
from cosim.profiles.samples import FileSeries
from cosim.scenario.time import TimeSettings

_VALUES_AT_A_TIME = 2_000_000

# Where each step lies among the rows, or NaN if it is a mean of several; and those means, for some columns.
_Steps = tuple[Floats, Callable[[Floats], Floats]]


def resample(series: FileSeries, run: TimeSettings) -> SampledProfile:
    values, edges_s = series.values, np.round(np.arange(run.steps + 1) * run.step_s, 4)
    positions, means = _of_intervals(series, edges_s) if series.between == "mean" else _of_readings(series, edges_s)
    averaged = np.isnan(positions)
    before, fraction = np.divmod(positions[~averaged], 1)
    kept = np.unique(np.append(before, np.minimum(before + 1, len(values) - 1)[fraction > 0])).astype(np.intp)
    if not averaged.any() and 2 * len(kept) > len(values):  # A copy would cost more than the spare rows do.
        return SampledProfile(values, positions, series.choice.place_of_name)
    rows = np.empty((len(kept) + averaged.sum(), values.shape[1]))
    width = max(_VALUES_AT_A_TIME // (len(values) + run.steps), 1)
    for first in range(0, values.shape[1], width):
        some = slice(first, first + width)
        rows[: len(kept), some] = values[kept, some]
        if averaged.any():
            rows[len(kept) :, some] = means(values[:, some])
    positions[~averaged] = np.searchsorted(kept, before) + fraction
    positions[averaged] = np.arange(len(kept), len(rows))
    return SampledProfile(rows, positions, series.choice.place_of_name)


def _of_readings(series: FileSeries, edges_s: Floats) -> _Steps:
    """A step takes the mean of the samples in [t, t + step_s). Where the data is coarser, it takes the value at t."""
    times_s = series.timeline.elapsed_s
    bounds = np.searchsorted(times_s, edges_s)
    counts = np.diff(bounds)
    positions = np.interp(edges_s[:-1], times_s, np.arange(len(times_s)))
    if series.between == "held":
        positions = np.floor(positions)
    if series.timeline.interval_s <= edges_s[1] * 1.001:
        positions[counts == 1] = bounds[:-1][counts == 1]
    positions[counts > 1] = np.nan
    filled = counts > 0

    def means(values: Floats) -> Floats:
        return (np.add.reduceat(values[: bounds[-1]], bounds[:-1][filled]) / counts[filled, None])[counts[filled] > 1]

    return positions, means


def _of_intervals(series: FileSeries, edges_s: Floats) -> _Steps:
    """Each row holds through its interval, and a step takes their mean by time. So each keeps its energy."""
    times_s, lengths_s = series.timeline.elapsed_s, series.timeline.length_s
    gap_follows = np.append(np.diff(times_s) > 1.5 * lengths_s[:-1], False) & (not series.prices)
    ends_s = np.round(times_s + lengths_s, 4)
    cuts_s = np.concatenate([times_s, ends_s[gap_follows]])
    pieces_s = np.union1d(edges_s, cuts_s[(cuts_s > 0) & (cuts_s < edges_s[-1])])
    row = np.maximum(np.searchsorted(times_s, pieces_s[:-1], "right") - 1, 0)
    in_gap = gap_follows[row] & (pieces_s[:-1] >= ends_s[row])  # which takes the mean of the rows on both sides
    bounds = np.searchsorted(pieces_s, edges_s)
    counts = np.diff(bounds)
    positions = np.where(counts == 1, (row + in_gap / 2)[bounds[:-1]], np.nan)
    shares = np.diff(pieces_s) / np.diff(edges_s).repeat(counts)

    def means(values: Floats) -> Floats:
        pieces = values[row]
        pieces[in_gap] = (pieces[in_gap] + values[row[in_gap] + 1]) / 2
        return np.add.reduceat(pieces * shares[:, None], bounds[:-1])[counts > 1]

    return positions, means
