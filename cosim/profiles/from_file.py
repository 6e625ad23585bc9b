"""A profile from a file: find the table, its times and its columns, then bring it to the run's steps."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from cosim.profiles import samples
from cosim.profiles.data_columns import Choice, choose
from cosim.profiles.formats.known import Format, recognise, with_defaults
from cosim.profiles.profile import ConstantProfile, Profile
from cosim.profiles.quantities import unit_of
from cosim.profiles.resample import resample
from cosim.profiles.samples import Between, FileSeries
from cosim.profiles.tables.records import Records
from cosim.profiles.tables.table import read_table
from cosim.profiles.times.file_times import FileTimes, file_times
from cosim.profiles.times.nearby import thinner
from cosim.profiles.times.time_columns import time_columns
from cosim.profiles.times.timeline import LineUp
from cosim.profiles.units import Units
from cosim.profiles.values import read_values, real_range
from cosim.scenario.clock import DAY_S
from cosim.scenario.sources import FileSource
from cosim.scenario.text import UnreadableError
from cosim.scenario.time import TimeSettings

_FEWEST_ROWS_TO_JUDGE = 20  # of a large file's sample


def read_profile(source: FileSource, key: str, names: Sequence[str], run: TimeSettings | None) -> Profile:
    """Without the run's times or any names, the file is only checked as far as it can be."""
    try:
        return _read(source, key, names, run)
    except (MemoryError, pa.ArrowCapacityError):
        raise UnreadableError("there is not enough memory to read it; cut it down to what the run needs") from None
    except OSError as error:
        raise UnreadableError(f"the file cannot be read ({error.strerror or error})") from None
    finally:
        pa.default_memory_pool().release_unused()


def _read(source: FileSource, key: str, names: Sequence[str], run: TimeSettings | None) -> Profile:
    notes: list[str] = []
    table = read_table(source, notes)
    if known := recognise(table):
        source = with_defaults(source, known, table, key, notes)
    source = source.model_copy(update={"timezone": source.timezone or (run and run.timezone)})
    sample = table.keep(source.where)
    table = sample if len(sample.lines) >= (1 if table.file.is_whole else _FEWEST_ROWS_TO_JUDGE) else table
    columns = time_columns(table, source)
    date, run_s = source.date or (run.date if run else None), run.steps * run.step_s if run else 0
    records = Records(table, source, columns, thinner(table, columns, date, run_s, source.max_gap_s or 0))
    times = file_times(records.times, columns, source, known, date, notes)
    if not names:
        return ConstantProfile(0, 0)
    choice = choose(records, columns, source, key, names, notes)
    if run is None:
        return ConstantProfile(0, len(names))

    prices = key.startswith("prices.")
    between, intervals = _meaning(source, known, times, choice, prices, notes)
    line_up = LineUp(
        times, source, run, notes, intervals=intervals, prices=prices, is_typical=bool(known and known.typical)
    )
    units = Units(source, key, choice, line_up.interval_s, notes)
    units.check_sample(sample)
    timeline, real = line_up.timeline(), real_range(key, source, choice.heading, known is not None)
    if len(line_up.skipped):
        filler = np.abs(read_values(records, choice, line_up.skipped, real, whole=False).values)
        # A night's sun is zero by any clock, and a price of zero is a price.
        if (real_rows := (filler > 0 if key.startswith("profiles.load") else filler >= 0).any(axis=1)).any():
            raise line_up.wrong_clock(int(real_rows.argmax()), records.line)
    samples.check_flaws(records, timeline, run, notes)
    if timeline.is_tariff:
        notes.append("read as a tariff: each price holds until the next, and the last until midnight")

    near = samples.near_the_run(timeline, source, run, len(choice.labels))
    read = read_values(records, choice, near.rows, real, whole=source.normalize)
    units.scale(read, near.length_s)
    series = samples.one_row_a_time(FileSeries(records, choice, near, read.values, between, prices), run, notes)
    samples.check_cover(timeline, records, between, run, notes)
    used = samples.in_use(series.timeline, between, run)
    units.check(series.values[used], lambda place: series.line(used.start + place), sample)
    if key == "profiles.pv":
        _sun(series, used, notes)
    if not prices:
        _note_a_running_total(series, notes)
    samples.fill_gaps(series, source, run, notes)
    profile = resample(series, run)
    profile.notes = notes
    return profile


def _meaning(
    source: FileSource, known: Format | None, times: FileTimes, choice: Choice, prices: bool, notes: list[str]
) -> tuple[Between, bool]:
    """What a row says of the time until the next, and whether it is an interval's."""
    mark = times.interval_mark or "the values are energies" * (not prices and unit_of(choice.heading).endswith("h"))
    stated = source.values or ("mean" if source.stamps else known.values if known else None)
    is_mean = stated == "mean" or (stated is None and bool(mark))
    side = "ends" if times.marks_end else "starts"
    if is_mean:
        meaning = f"each value is {'the price' if prices else 'the mean'} of the interval that {side} at its time"
    elif times.marks_end:
        meaning = "each value is a reading, moved back to the start of its interval"
    else:
        meaning = "each price holds from its time" if prices else "each value is a reading at its time"
    if known:
        notes.insert(0, f"read as {known.name}: {meaning}")
    elif not (source.stamps or source.values == "instant"):
        cause = f", as {mark}" if mark else ""
        notes.append(f"assumed that {meaning}{cause}; if not, set stamps" + " and values" * (not prices))
    if prices and stated != "mean":
        return "held", is_mean or times.marks_end
    return "mean" if is_mean else "interpolated", is_mean or times.marks_end


def _sun(series: FileSeries, used: slice, notes: list[str]) -> None:
    """Takes negative values as zero. A day of sun that is far from noon betrays a file in another time zone."""
    values, timeline = series.values, series.timeline
    if negative := int((values[used] < 0).sum()):
        notes.append(f"{negative} negative reading(s), down to {np.nanmin(values[used]):.2g}, are taken as zero")
    np.maximum(values, 0, out=values)
    weights = np.nan_to_num(values[:, 0])
    centre = weights @ np.exp(2j * np.pi * (timeline.local_s % DAY_S) / DAY_S)
    hour = float(np.angle(centre)) * 12 / np.pi % 24
    if np.ptp(timeline.local_s) > 10 * 3600 and abs(centre) > weights.sum() / 2 and abs(hour - 12.5) > 3.5:
        fix = "timezone and file_timezone" if timeline.dated else "start"
        notes.append(f"the sun is centred on {round(hour) % 24:02}:00; if the file's clock is not the run's, set {fix}")


def _note_a_running_total(series: FileSeries, notes: list[str]) -> None:
    first = series.values[:, 0]
    rises = np.diff(first[~np.isnan(first)])
    if len(rises) >= 20 and (rises >= 0).all() and (rises > 0).mean() > 0.3:
        notes.append(f"{series.choice.labels[0]} never falls; check that it is power, not a meter's running total")
