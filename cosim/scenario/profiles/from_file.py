"""A profile from a file: find the table, its times and its columns, then bring it to the run's steps."""

from collections.abc import Sequence

import numpy as np

from cosim.scenario.clock import DAY_S
from cosim.scenario.profiles.data_columns import choose_columns
from cosim.scenario.profiles.profile import ConstantProfile, Floats, Profile, SampledProfile
from cosim.scenario.profiles.samples import FileSeries, samples
from cosim.scenario.profiles.table import read_table
from cosim.scenario.profiles.time_columns import file_times
from cosim.scenario.profiles.timeline import Timeline, line_up
from cosim.scenario.profiles.units import scaled_values
from cosim.scenario.sources import FileSource
from cosim.scenario.time import TimeSettings


def read_profile(source: FileSource, key: str, names: Sequence[str], run: TimeSettings | None) -> Profile:
    """Without the run's times or any names, the file is only checked as far as it can be."""
    notes: list[str] = []
    table = read_table(source, notes).keep(source.where)
    times = file_times(table, source, notes)
    if not names:
        return ConstantProfile(0, 0)
    taken = {*times.columns, *(table.find(name, "where") for name in source.where)}
    distinct, column_of_name = np.unique(choose_columns(table, taken, source, key, names, notes), return_inverse=True)
    columns = distinct.tolist()
    values = scaled_values(table, columns, source, key, notes)
    if run is None:
        return ConstantProfile(0, len(names))
    timeline = line_up(times, table, source, run, notes)
    if key == "profiles.pv":
        values = _sun(values, timeline, run, notes)
    series = FileSeries(table, columns, values, timeline, held=key.startswith("prices."))
    times_s, values = samples(series, source, run, notes)
    profile = SampledProfile(*_resample(times_s, values, timeline.interval_s, series.held, run), column_of_name)
    profile.notes = notes
    return profile


def _sun(values: Floats, timeline: Timeline, run: TimeSettings, notes: list[str]) -> Floats:
    """PV with no negative values. A day of sun that is far from noon betrays a file in another time zone."""
    near = (timeline.elapsed_s > -timeline.interval_s) & (timeline.elapsed_s < run.steps * run.step_s)
    if negative := int((values[near] < 0).sum()):
        notes.append(f"{negative} negative reading(s), down to {np.nanmin(values[near]):.2g}, are taken as zero")
    values = np.maximum(values, 0)
    weights = np.nan_to_num(values[:, 0])
    centre = weights @ np.exp(2j * np.pi * (timeline.local_s % DAY_S) / DAY_S)
    hour = float(np.angle(centre)) * 12 / np.pi % 24
    if np.ptp(timeline.local_s) > 10 * 3600 and abs(centre) > weights.sum() / 2 and abs(hour - 12.5) > 3.5:
        fix = "timezone and file_timezone" if timeline.dated else "start"
        notes.append(f"the sun is centred on {round(hour) % 24:02}:00; if the file's clock is not the run's, set {fix}")
    return values


def _resample(
    times_s: Floats, values: Floats, interval_s: float, held: bool, run: TimeSettings
) -> tuple[Floats, Floats]:
    """The rows and positions of a ``SampledProfile``.

    A step takes the mean of the samples in [t, t + step_s). Where the data is coarser, it takes the value at t.
    """
    edges_s = np.round(np.arange(run.steps + 1) * run.step_s, 4)
    bounds = np.searchsorted(times_s, edges_s)
    counts = np.diff(bounds)
    averaged = counts >= (2 if interval_s > run.step_s * 1.001 else 1)
    filled = counts > 0
    sums = np.add.reduceat(values[: bounds[-1]], bounds[:-1][filled]) if filled.any() else values[:0]
    means = (sums / counts[filled, None])[averaged[filled]]

    before, fraction = np.divmod(np.interp(edges_s[:-1][~averaged], times_s, np.arange(len(times_s))), 1)
    kept = np.unique(np.concatenate([before, np.minimum(before + 1, len(times_s) - 1)])).astype(np.intp)
    positions = np.empty(run.steps)
    positions[~averaged] = np.searchsorted(kept, before) + (0 if held else fraction)
    positions[averaged] = len(kept) + np.arange(len(means))
    return np.concatenate([values[kept], means]), positions
