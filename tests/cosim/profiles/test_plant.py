"""A weather file as a plant's output, against pvlib's own reader and PVWatts chain."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest
from pvlib import pvsystem

PV = {"key": "profiles.pv"}
TMY3 = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"  # Greensboro, North Carolina, from NREL
SOUTH = {"tilt": 35, "azimuth": 180}
MARCH = {"date": "2023-03-20", "start": "00:00", "step_s": 3600, "steps": 48, "timezone": "-05:00"}


@pytest.fixture(scope="module")
def weather():
    """Stamped with the middle of each hour."""
    frame, site = pvlib.iotools.read_tmy3(TMY3, coerce_year=2023)
    frame.index -= pd.Timedelta("30min")
    return frame[["ghi", "dni", "dhi", "temp_air", "wind_speed"]], pvlib.location.Location.from_tmy(site)


def by_pvlib(frame, location, mount):
    heat = pvlib.temperature.TEMPERATURE_MODEL_PARAMETERS["sapm"]["open_rack_glass_glass"]
    array = pvsystem.Array(
        mount, module_parameters={"pdc0": 1000, "gamma_pdc": -0.004}, temperature_model_parameters=heat
    )
    system = pvsystem.PVSystem([array], inverter_parameters={"pdc0": 1000 / 0.96})
    return pvlib.modelchain.ModelChain.with_pvwatts(system, location).run_model(frame).results.ac.fillna(0) / 1000


@pytest.fixture(scope="module")
def march(weather):
    frame = weather[0]["2023-03-19":"2023-03-22"]
    return frame, by_pvlib(frame, weather[1], pvsystem.FixedMount(35, 180))[24:72].to_numpy()


@pytest.mark.parametrize(
    ("plant", "mount"),
    [
        ({"tilt": 35}, pvsystem.FixedMount(35, 180)),
        ({"tilt": 20, "azimuth": 265}, pvsystem.FixedMount(20, 265)),
        ({"tracking": True}, pvsystem.SingleAxisTrackerMount(axis_azimuth=180)),
    ],
)
def test_a_year_is_pvlibs_in_each_month_and_each_hour(read, weather, plant, mount):
    expected = by_pvlib(*weather, mount)
    year = {"date": "2023-01-01", "start": "00:00", "step_s": 3600, "steps": 8760}
    played = pd.Series(read.table({"file": TMY3, "plant": plant}, **year, **PV)[:, 0], expected.index)
    months = played.groupby(played.index.month).sum() / expected.groupby(expected.index.month).sum()
    assert np.abs(months - 1).max() < 0.002
    assert np.abs(played - expected).max() < 0.01


def test_the_sun_keeps_its_place_in_summer_time(read, weather):
    expected = by_pvlib(weather[0].loc["2023-07-01"], weather[1], pvsystem.FixedMount(60, 90))
    run = MARCH | {"date": "2023-07-01", "start": "01:00", "steps": 24, "timezone": "America/New_York"}
    played = read.table({"file": TMY3, "plant": {"tilt": 60, "azimuth": 90}}, **run, **PV)[:, 0]
    assert played == pytest.approx(expected.to_numpy(), abs=0.005)


def test_other_layouts_and_units_of_the_same_weather(read, march):
    frame, expected = march
    ends = frame.set_axis((frame.index + pd.Timedelta("30min")).tz_convert("UTC").tz_localize(None))
    names = ["shortwave_radiation (W/m2)", "direct_normal_irradiance (W/m2)", "diffuse_radiation (W/m2)"]
    other = ends.assign(temp_air=ends.temp_air * 1.8 + 32, wind_speed=ends.wind_speed * 3.6)
    other = other.set_axis([*names, "temperature_2m (\N{DEGREE SIGN}F)", "wind_speed_10m (km/h)"], axis=1)
    open_meteo = "latitude,longitude,utc_offset_seconds\n36.1,-79.95,0\n\n" + other.rename_axis("time").to_csv()
    epw = "LOCATION,a,b,c,d,1,36.1,-79.95,-5,273\nDATA PERIODS,1,1,Data,Sunday,1/1,12/31\n" + "".join(
        f"1999,{t.month},{t.day},{t.hour + 1},0,?,{w.temp_air},1,2,3,4,5,6,"
        f"{w.ghi},{w.dni},{w.dhi},7,8,9,0,99,{w.wind_speed}\n"
        for t, w in frame.iterrows()
    )
    unnamed = ends.set_axis(list("vwxyz"), axis=1).rename_axis("end (UTC)").to_csv()
    site = SOUTH | {"latitude": 36.1, "longitude": -79.95}
    for content, keys in (
        (open_meteo, {"plant": SOUTH}),
        (epw, {"plant": SOUTH, "scale": 0.001}),
        (unnamed, {"plant": site, "columns": list("vwxyz")}),
    ):
        assert read(content, keys, **MARCH, **PV) == pytest.approx(expected, abs=0.005)
        assert "assumed" not in read.notes.replace("assumed that each value", "")
    lossless = read(epw, {"plant": SOUTH | {"losses_pct": 0}}, **MARCH, **PV)
    assert sum(lossless) / expected.sum() == pytest.approx(1 / 0.8592, rel=0.02)


def test_ghi_alone_is_split_by_a_model_and_says_so(read, march):
    frame, expected = march
    content = "Latitude: 36.1 N\nLongitude: 79.95 W\n" + frame[["ghi"]].rename_axis("time").to_csv()
    assert sum(read(content, {"plant": SOUTH}, **MARCH, **PV)) == pytest.approx(expected.sum(), rel=0.1)
    assert "estimated from GHI" in read.notes and "20 C is assumed" in read.notes
    read(content, {"scale": 0.001}, **MARCH, **PV)
    assert "horizontal irradiance is played" in read.notes and "plant: {" in read.notes


@pytest.mark.parametrize(
    "site",
    ["Latitude: 33.9\N{DEGREE SIGN} South\nLongitude: 70.6 West", "Lat: 33\N{DEGREE SIGN}54'S\nLon: W 70 deg 36'"],
)
def test_a_plant_in_the_south_faces_north(read, site):
    location = pvlib.location.Location(-33.9, -70.6)
    frame = location.get_clearsky(pd.date_range("2023-06-21", periods=24, freq="h", tz="-04:00"))
    content = f"{site}\n" + frame.rename_axis("time").to_csv()
    run = MARCH | {"date": "2023-06-21", "steps": 24, "timezone": "-04:00"}
    expected = by_pvlib(frame.assign(wind_speed=1), location, pvsystem.FixedMount(35, 0))
    read(content, {"columns": "ghi", "scale": 0.001}, **run, **PV)
    assert "plant: {tilt: 35} would" in read.notes
    assert read(content, {"plant": {"tilt": 35}}, **run, **PV) == pytest.approx(expected.to_numpy(), abs=0.002)
    assert "faces away" not in read.notes
    read(content, {"plant": SOUTH}, **run, **PV)
    assert "faces away from the equator" in read.notes


def test_what_a_plant_cannot_use_is_refused_by_its_key(read, march, monkeypatch):
    content = march[0].tz_localize(None).rename_axis("time").to_csv()
    site = SOUTH | {"latitude": 36.1, "longitude": -79.95}
    for text, keys, run, key in (
        (content, {"plant": SOUTH}, MARCH, "plant.latitude"),
        (content, {"plant": {"azimuth": 180}}, MARCH, "plant.tilt"),
        (content, {"plant": site}, MARCH | {"timezone": None}, "timezone"),
        (content, {"plant": site | {"longitude": 79.95}}, MARCH, "file_timezone"),
        (content, {"plant": site, "normalize": True}, MARCH, "normalize"),
        (content, {"plant": site, "scale": 0.8}, MARCH, "scale"),
        ((march[0] / 1000).rename_axis("time").to_csv(), {"plant": site}, MARCH, "scale"),
        (content.replace("ghi", "POA"), {"plant": site}, MARCH, "plant"),
        (content.replace("ghi", "x"), {"plant": site}, MARCH, "columns"),
    ):
        assert read.refusal(text, keys, **run, **PV).startswith(f"profiles.pv.{key}:")
    monkeypatch.setitem(sys.modules, "cosim.profiles.pvwatts", None)
    assert "eem-cosim[plant]" in read.refusal(content, {"plant": site}, **MARCH, **PV)
