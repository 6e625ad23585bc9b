"""A weather file's columns and site, and the output of a plant under that weather."""

import re
from dataclasses import replace

import numpy as np

from cosim.profiles.data_columns import Choice, heading_of
from cosim.profiles.formats.known import Format
from cosim.profiles.night import with_dark_nights
from cosim.profiles.profile import Floats
from cosim.profiles.quantities import is_in_plane, suns_per_unit
from cosim.profiles.samples import FileSeries, fill_gaps, in_use
from cosim.profiles.tables.preamble import as_number, stated_degrees
from cosim.profiles.tables.table import FileTable
from cosim.profiles.times.time_columns import TimeColumns
from cosim.scenario.sources import FileSource, Plant
from cosim.scenario.text import UnreadableError, fold
from cosim.scenario.time import TimeSettings
from feeders.names import listing

# By pvlib's names, and in the order in which ``columns`` lists them. Each matches a whole name, without its unit.
_NAMES = {
    "ghi": r"ghi|g\(h\)|global( horiz\w*)?( (ir)?radia\w+)?|shortwave radiation( instant)?",
    "dni": r"dni|bni|gb\(n\)|(direct|beam) normal( (ir)?radia\w+)?( instant)?",
    "dhi": r"dhi|gd\(h\)|diffuse( horiz\w*)?( (ir)?radia\w+)?( instant)?",
    "temp_air": r"dry.?bulb( temp\w*)?|t2m|t ?amb|temp(erature)?( 2m| air)?|(air|ambient) temp\w*",
    "wind_speed": r"wspd|ws10m|wind ?speed( 10m)?",
}
_IRRADIANCES = ("ghi", "dni", "dhi")
_POSSIBLE = {"temp_air": (-70, 65), "wind_speed": (0, 75)}  # in C and m/s; beyond them is a code for "no reading"
_METRES_A_SECOND = {"km/h": 1 / 3.6, "mph": 0.44704, "mp/h": 0.44704, "kn": 0.514444}
_MOST_W_M2 = 1800
_LONGEST_INTERVAL_S = 3 * 3600


def check_keys(source: FileSource, key: str) -> None:
    assert source.plant
    if key != "profiles.pv":
        raise UnreadableError("only profiles.pv can have a plant; remove it", key="plant")
    clashes = {"normalize": source.normalize, "sum": source.sum, "series": source.series}
    if clash := next((name for name, value in clashes.items() if value), "values" * (source.values == "counter")):
        raise UnreadableError(f"a plant takes one site's weather as it was measured; remove {clash}", key=clash)
    if source.plant.tilt is None and not source.plant.tracks:
        raise UnreadableError("a fixed array needs its tilt, in degrees from level; add it", key="plant.tilt")


def choose_weather(table: FileTable, times: TimeColumns, source: FileSource, count: int) -> Choice:
    """Its labels are pvlib's names, with the irradiances first. ``count`` inverters play it."""
    if len(source.columns) > len(_NAMES):
        raise UnreadableError(f"a plant reads only {listing(_NAMES)}; list no more, in that order", key="columns")
    found = {name: table.find(listed, "columns") for name, listed in zip(_NAMES, source.columns, strict=False)}
    bare = [re.sub(r" ?[(\[](?![hin]\)).*", "", fold(name)).replace("_", " ") for name in table.names]
    for name, pattern in _NAMES.items():
        matches = [column for column, text in enumerate(bare) if re.fullmatch(pattern, text)]
        if matches and name not in found and matches[0] not in found.values():
            found[name] = matches[0]
    if "ghi" not in found or times.slots or is_in_plane(table.names[found["ghi"]]):
        if any(map(is_in_plane, [table.names[found["ghi"]]] if "ghi" in found else table.names)):
            raise UnreadableError("this irradiance is already on the array's plane; remove plant", key="plant")
        fix = "set columns to it, and then any of DNI, DHI, air temperature and wind speed, in that order"
        raise UnreadableError(f"no column is named as global horizontal irradiance; {fix}", key="columns")
    labels = [name for name in _NAMES if name in found]
    columns = [found[name] for name in labels]
    return Choice(columns, [], labels, heading_of(table, columns[0]), np.zeros(count, dtype=np.intp))


def _in_si_units(series: FileSeries, source: FileSource, used: slice) -> FileSeries:
    """W/m2, degrees C and m/s, and without the columns after the first that hold nothing."""
    table = series.records.table
    choice = series.choice
    values = series.values
    for place, (name, column) in enumerate(zip(choice.labels, choice.columns, strict=True)):
        heading = fold(heading_of(table, column))
        if name in _IRRADIANCES:
            values[:, place] = np.maximum(values[:, place] * _to_w_m2(heading, source, series), 0)
            if (too_high := values[used, place] > _MOST_W_M2).any():
                row = used.start + int(too_high.argmax())
                message = f"{table.label(column)} comes to {values[row, place]:.0f} W/m2; check scale, and this row"
                raise UnreadableError(message, series.line(row), "scale")
            continue
        if name == "wind_speed":
            values[:, place] *= next((size for unit, size in _METRES_A_SECOND.items() if unit in heading), 1)
        elif re.search(r"[(\[°]f\b|deg ?f\b|fahrenheit", heading):
            values[:, place] = (values[:, place] - 32) / 1.8
        elif (values[:, place] > 200).sum() > len(values) / 2:  # kelvin
            values[:, place] -= 273.15
        low, high = _POSSIBLE[name]
        values[(values[:, place] < low) | (values[:, place] > high), place] = np.nan
    kept = [place for place, column in enumerate(values.T) if place == 0 or not np.isnan(column[used]).all()]
    choice = replace(choice, labels=[choice.labels[n] for n in kept], columns=[choice.columns[n] for n in kept])
    return replace(series, choice=choice, values=values[:, kept])


def _to_w_m2(heading: str, source: FileSource, series: FileSeries) -> Floats | float:
    """``scale`` keeps the meaning that it has without a plant: it brings irradiance to kW/m2."""
    suns = suns_per_unit(heading)
    scale = source.scale or suns or (1 if re.search(r"kw ?/ ?m", heading) else 0.001)
    return 1000 * scale * (3600 / series.timeline.length_s if suns or source.values == "energy" else 1)


def as_output(
    series: FileSeries, source: FileSource, known: Format | None, run: TimeSettings, notes: list[str]
) -> FileSeries:
    """One column with no gaps, in multiples of the array's rated kW."""
    assert source.plant
    try:
        from cosim.profiles.pvwatts import plant_output
    except ImportError as error:
        message = f"a plant needs pvlib ({error}); install it with pip install 'eem-cosim[plant]'"
        raise UnreadableError(message, key="plant") from None
    series = _in_si_units(series, source, in_use(series.timeline, series.between, run))
    series = with_dark_nights(series, sum(label in _IRRADIANCES for label in series.choice.labels), notes)
    fill_gaps(series, source, run, notes)
    timeline = series.timeline
    table = series.records.table
    choice = series.choice
    if timeline.start_utc_s is None:
        key, fix = ("timezone", "set time.timezone") if timeline.dated else ("date", "use a file with dates")
        raise UnreadableError(f"the sun's position needs each row's date and time zone; {fix}", key=key)
    if timeline.interval_s > _LONGEST_INTERVAL_S:
        raise UnreadableError("rows over 3 h apart do not show the sun's path; use a finer file", key="plant")
    plant = _with_site(source.plant, table, known)
    middle_s = timeline.start_utc_s + timeline.elapsed_s + (timeline.length_s / 2 if series.between == "mean" else 0)
    notes.append(f"the weather is {listing(map(table.label, choice.columns))}")
    output = plant_output(plant, middle_s, dict(zip(choice.labels, series.values.T, strict=True)), notes)
    return replace(series, choice=choice.as_one("the plant"), values=output[:, None])


def _with_site(plant: Plant, table: FileTable, known: Format | None) -> Plant:
    by_place = [*map(as_number, known.site(table)[:2] if known else ()), None, None]
    site = {}
    for name, placed, most in (("latitude", by_place[0], 90), ("longitude", by_place[1], 180)):
        named = stated_degrees(table.body.above, rf"(?:{name}|{name[:3]}|{name[:4]})(?: ?\([^)]*\))?")
        degrees = next((each for each in (getattr(plant, name), placed, named) if each is not None), None)
        if degrees is None or abs(degrees) > most:
            message = "the file does not say where it was measured; give the plant its latitude and longitude"
            raise UnreadableError(message, key=f"plant.{name}")
        site[name] = degrees
    azimuth = (180 if site["latitude"] >= 0 else 0) if plant.azimuth is None else plant.azimuth
    return plant.model_copy(update=site | {"azimuth": azimuth, "tilt": plant.tilt or 0})
