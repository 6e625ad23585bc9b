"""A profile from a file: find the table, its times and its columns, then bring it to the run's steps."""

import gzip
import zipfile
import zlib
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from cosim.profiles import counters, operations, samples, weather
from cosim.profiles.data_columns import Choice, choose
from cosim.profiles.formats.known import Format, recognise, with_defaults
from cosim.profiles.night import darken_nights, with_dark_nights
from cosim.profiles.profile import ConstantProfile, Profile
from cosim.profiles.quantities import is_in_plane, is_irradiance, suns_per_unit, unit_of
from cosim.profiles.resample import resample
from cosim.profiles.samples import Between, FileSeries
from cosim.profiles.tables.joining import Joined, source_table
from cosim.profiles.tables.records import Records
from cosim.profiles.tables.table import FileTable, words
from cosim.profiles.times.file_times import FileTimes, file_times
from cosim.profiles.times.nearby import thinner
from cosim.profiles.times.time_columns import time_columns
from cosim.profiles.times.timeline import LineUp
from cosim.profiles.units import Units
from cosim.profiles.values import read_values, real_range
from cosim.scenario.clock import DAY_S
from cosim.scenario.sources import FileSource, each_of
from cosim.scenario.text import UnreadableError
from cosim.scenario.time import TimeSettings

_FEWEST_ROWS_TO_JUDGE = 20  # of a large file's sample


def read_profile(source: FileSource, key: str, names: Sequence[str], run: TimeSettings | None) -> Profile:
    """Without the run's times or any names, the file is only checked as far as it can be."""
    notes: list[str] = []
    joined = None
    try:
        table = source_table(source, notes)
        joined = table.file if isinstance(table.file, Joined) else None
        own_notes = list(notes)
        profile = _read(table, source, key, names, run, notes)
    except UnreadableError as error:
        raise joined.located(error) if joined else error from None
    except (MemoryError, pa.ArrowCapacityError):
        raise UnreadableError("there is not enough memory to read it; cut it down to what the run needs") from None
    except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, NotImplementedError) as error:
        fix = "unpack it, or save it again as xlsx or CSV"
        raise UnreadableError(f"this is not a readable workbook or archive ({error}); {fix}") from None
    except OSError as error:
        raise UnreadableError(f"the file cannot be read ({error.strerror or error})") from None
    finally:
        pa.default_memory_pool().release_unused()
    if joined:
        profile.notes = [note if note in own_notes else joined.with_own_lines(note) for note in profile.notes]
    return profile


def _read(
    table: FileTable, source: FileSource, key: str, names: Sequence[str], run: TimeSettings | None, notes: list[str]
) -> Profile:
    prices = key.startswith("prices.")
    known = recognise(table, source)
    source = _completed(source, known, table, key, run, notes)
    sample = table.keep(source.where)
    table = sample if len(sample.lines) >= (1 if table.file.is_whole else _FEWEST_ROWS_TO_JUDGE) else table
    columns = time_columns(table, source)
    is_unstated = not (prices or source.plant or source.values)
    if any("changed" in words(table.names[column]) for column in columns.parts):
        source = _as_changes(source, notes)
    date, run_s = source.date or (run.date if run else None), run.steps * run.step_s if run else 0
    needs_all = source.values == "held" or _has_derived_peak(source)
    thin = None if needs_all else thinner(table, columns, date, run_s, source.max_gap_s or 0)
    records = Records(table, source, columns, thin)
    times = file_times(records.times, columns, source, known, date, notes)
    if isinstance(table.file, Joined) and not table.file.is_chosen and times.calendar == "none":
        raise table.file.refusal("several sheets hold data, and no dates put them in order")
    if not names:
        return ConstantProfile(0, 0)
    if source.plant:
        choice = weather.choose_weather(table, columns, source, len(names))
    else:
        choice = choose(records, columns, source, key, names, notes)
    if run is None:
        return ConstantProfile(0, len(names))

    between, intervals = _meaning(source, known, times, choice, prices, notes)
    line_up = LineUp(
        times, source, run, notes, intervals=intervals, prices=prices, is_typical=bool(known and known.typical)
    )
    timeline, real = line_up.timeline(), real_range(key, source, choice.heading, known is not None)
    if len(line_up.skipped):
        filler = np.abs(read_values(records, choice, line_up.skipped, real, whole=False).values)
        # A night's sun is zero by any clock, and a price of zero is a price.
        if (real_rows := (filler > 0 if key.startswith("profiles.load") else filler >= 0).any(axis=1)).any():
            raise line_up.wrong_clock(int(real_rows.argmax()), records.line)
    samples.check_flaws(records, timeline, run, notes)
    if timeline.is_tariff and prices:
        notes.append("read as a tariff: each price holds until the next, and the last until midnight")

    near = timeline if needs_all else samples.near_the_run(timeline, source, run, len(choice.labels))
    read = read_values(
        records, choice, near.rows, real, whole=source.normalize, with_absent=needs_all or bool(source.sum)
    )
    series = FileSeries(records, choice, near, read.values, between, prices)
    if is_unstated:
        counters.check_not_a_total(series, not known, notes)
    if source.sum and key == "profiles.pv" and source.values != "counter":
        darken_nights(series, len(choice.labels), notes)  # One inverter may wake before another.
    series, read = operations.as_played(series, read, source, run, notes)
    units = Units(source, key, series.choice, line_up.interval_s, notes)
    if not source.plant:
        units.check_sample(sample)
        units.scale(read, series.timeline.length_s)
    series = samples.one_row_a_time(series, source, run, notes)
    series = operations.until_the_next(series) if source.values == "held" else series
    covered = counters.between_readings(timeline) if source.values == "counter" else timeline
    samples.check_cover(covered, records, between, run, notes)
    if source.plant:
        series = weather.as_output(series, source, known, run, notes)
    else:
        series = with_dark_nights(series, len(series.choice.labels), notes) if key == "profiles.pv" else series
        used = samples.in_use(series.timeline, between, run)
        if between == "interpolated" and not (known or source.values or source.max_gap_s):
            operations.check_not_a_log_of_changes(series, source, used, notes)
        units.check(series.values[used], lambda place: series.line(used.start + place), sample)
        if key == "profiles.pv":
            _sun(series, used, notes)
        samples.fill_gaps(series, source, run, notes)
    profile = resample(series, run)
    profile.notes = notes
    return profile


def _completed(
    source: FileSource, known: Format | None, table: FileTable, key: str, run: TimeSettings | None, notes: list[str]
) -> FileSource:
    """With the keys that it leaves to its format and to the run."""
    if source.plant:
        weather.check_keys(source, key)
    if key.startswith("prices.") and source.values in ("counter", "energy"):
        raise UnreadableError("a price is no energy; remove values, or set it to mean or held", key="values")
    if known:
        source = with_defaults(source, known, table, key, notes)
    lists = [name for name, wanted in source.where.items() if len(each_of(wanted)) > 1]
    if source.sum and not source.series and len(lists) == 1 and len(source.columns) < 2:
        source = source.model_copy(update={"series": lists[0]})  # whose rows may share their times
    return source.model_copy(update={"timezone": source.timezone or (run and run.timezone)})


def _as_changes(source: FileSource, notes: list[str]) -> FileSource:
    """For times that are named as those of changes. Such a log has no gaps, however far apart its rows are."""
    if source.values == "counter" and source.max_gap_s is None:
        return source.model_copy(update={"max_gap_s": DAY_S})
    if source.values or source.stamps:
        return source
    notes.append("each value holds until the next, as the times are named as changes; if not, set values")
    return source.model_copy(update={"values": "held"})


def _has_derived_peak(source: FileSource) -> bool:
    """Whether ``normalize`` needs a peak that no cell holds, and so every row."""
    return source.normalize and bool(source.sum or source.values == "counter")


def _meaning(
    source: FileSource, known: Format | None, times: FileTimes, choice: Choice, prices: bool, notes: list[str]
) -> tuple[Between, bool]:
    """What a row says of the time until the next, and whether it is an interval's."""
    if source.values in ("counter", "held"):
        return "mean", False  # of the time until the next row
    is_energy = unit_of(choice.heading).endswith("h") or suns_per_unit(choice.heading) or source.values == "energy"
    mark = times.interval_mark or "the values are energies" * bool(is_energy and not prices)
    stated = source.values or ("mean" if source.stamps else known.values if known else None)
    stated = "mean" if stated == "energy" else stated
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
    if is_irradiance(series.choice.heading) and not is_in_plane(series.choice.heading):
        notes.append(
            "horizontal irradiance is played as if it were output, which understates a tilted plant outside summer; "
            "plant: {tilt: 35} would turn it into the output of an array that faces the equator"
        )
    if negative := int((values[used] < 0).sum()):
        notes.append(f"{negative} negative reading(s), down to {np.nanmin(values[used]):.2g}, are taken as zero")
    np.maximum(values, 0, out=values)
    weights = np.nan_to_num(values[:, 0])
    centre = weights @ np.exp(2j * np.pi * (timeline.local_s % DAY_S) / DAY_S)
    hour = float(np.angle(centre)) * 12 / np.pi % 24
    if np.ptp(timeline.local_s) > 10 * 3600 and abs(centre) > weights.sum() / 2 and abs(hour - 12.5) > 3.5:
        fix = "timezone and file_timezone" if timeline.dated else "start"
        notes.append(f"the sun is centred on {round(hour) % 24:02}:00; if the file's clock is not the run's, set {fix}")
