"""A plant's output by pvlib's PVWatts chain. This is the only module that needs pvlib."""

import warnings

import numpy as np
import pandas as pd
from pvlib import irradiance, pvsystem, temperature
from pvlib.location import Location
from pvlib.modelchain import ModelChain

from cosim.profiles.profile import Floats
from cosim.scenario.sources import Plant
from cosim.scenario.text import UnreadableError

_PER_KELVIN = -0.004  # of the power, for crystalline silicon
_INVERTER_EFFICIENCY = 0.96
_STAND_INS = {"temp_air": (20.0, "air temperature", "C"), "wind_speed": (1.0, "wind speed", "m/s")}
_CLOSURE = 0.2  # by which DHI + DNI cos(zenith) may miss GHI, summed over all rows
_DARK_ZENITH = 98  # degrees. The sun is this far down half an hour before it rises, at the soonest.
_MOST_IN_THE_DARK = 0.02  # of all the irradiation
_LEAST_TO_JUDGE_W_M2 = 20
_DARKEST_DAY_W_M2 = 2
_DAY_ZENITH = 80  # degrees
_OTHER_LOSSES = ("shading", "snow", "mismatch", "wiring", "connections", "lid", "nameplate_rating", "availability")


def plant_output(plant: Plant, utc_s: Floats, weather: dict[str, Floats], notes: list[str]) -> Floats:
    """AC power as a share of the array's DC rating, one value for each of ``utc_s``, in seconds since 1970.

    ``weather`` has ``ghi`` and any of ``dni`` and ``dhi`` (W/m2), ``temp_air`` (C) and ``wind_speed`` (m/s). The plant
    has its site and angles filled in. With G the irradiance on the array by Perez's model, less the beam's reflection,
    and T the cell temperature by the Sandia model of an open rack:

        P_dc = G / 1000 * (1 - 0.004 (T - 25)) * (1 - losses_pct / 100)

    PVWatts's inverter curve, 96% at its rating, then gives the AC power, which is at most 1.
    """
    location = Location(plant.latitude, plant.longitude)  # which looks its height up
    frame = pd.DataFrame(weather, index=pd.to_datetime(np.round(utc_s * 1000), unit="ms", utc=True))
    zenith = location.get_solarposition(frame.index)["zenith"]
    _check_the_clock(frame["ghi"], zenith)
    if 0 < frame["ghi"].max() < _DARKEST_DAY_W_M2 and (zenith < _DAY_ZENITH).any():
        message = f"the irradiance never passes {frame['ghi'].max():.2g} W/m2; set scale to 1 if it is in kW/m2"
        raise UnreadableError(message, key="scale")
    _complete(frame, zenith, notes)
    if plant.tracks:
        mount = pvsystem.SingleAxisTrackerMount(axis_tilt=plant.tilt, axis_azimuth=plant.azimuth)
    else:
        mount = pvsystem.FixedMount(surface_tilt=plant.tilt, surface_azimuth=plant.azimuth)
    array = pvsystem.Array(
        mount,
        module_parameters={"pdc0": 1.0, "gamma_pdc": _PER_KELVIN},
        temperature_model_parameters=temperature.TEMPERATURE_MODEL_PARAMETERS["sapm"]["open_rack_glass_glass"],
    )
    system = pvsystem.PVSystem(
        [array],
        inverter_parameters={"pdc0": 1 / _INVERTER_EFFICIENCY, "eta_inv_nom": _INVERTER_EFFICIENCY},
        losses_parameters={"soiling": plant.losses_pct, **dict.fromkeys(_OTHER_LOSSES, 0)},
    )
    with warnings.catch_warnings(action="ignore"):  # of angles at night, whose NaN becomes 0
        output = ModelChain.with_pvwatts(system, location).run_model(frame).results.ac
    kind = "a tracker whose axis has" if plant.tracks else "a fixed array with"
    notes.append(
        f"played as the output of {kind} tilt {plant.tilt:g} and azimuth {plant.azimuth:g}, at latitude "
        f"{plant.latitude:g} and longitude {plant.longitude:g}, with {plant.losses_pct:g}% losses, by pvlib's PVWatts"
    )
    if plant.tilt and np.cos(np.radians(plant.azimuth or 0)) * np.sign(plant.latitude or 0) > 0.5:
        notes.append("that array faces away from the equator; azimuth is 0 for north and 180 for south, everywhere")
    return np.maximum(np.nan_to_num(output.to_numpy(dtype=float)), 0)


def _check_the_clock(ghi: pd.Series, zenith: pd.Series) -> None:
    in_the_dark = ghi[(zenith > _DARK_ZENITH) & (ghi > _LEAST_TO_JUDGE_W_M2)].sum()
    if in_the_dark > _MOST_IN_THE_DARK * ghi.sum():
        cause = f"{in_the_dark / ghi.sum():.0%} of the irradiance falls while the sun is down at that site"
        fix = "set file_timezone to the zone of the file's times, and check that a longitude to the west is negative"
        raise UnreadableError(f"{cause}; {fix}", key="file_timezone")


def _complete(frame: pd.DataFrame, zenith: pd.Series, notes: list[str]) -> None:
    """In place: what the chain needs, and the file lacks."""
    ghi = frame["ghi"]
    rise = np.maximum(np.cos(np.radians(zenith)), 0)
    if "dni" in frame and "dhi" not in frame:
        frame["dhi"] = np.maximum(ghi - frame["dni"] * rise, 0)
    elif "dhi" in frame and "dni" not in frame:
        frame["dni"] = irradiance.dni(ghi, frame["dhi"], zenith).fillna(0)
    if "dni" not in frame or abs((frame["dhi"] + frame["dni"] * rise - ghi).sum()) > _CLOSURE * ghi.sum():
        cause = "its DNI and DHI do not add up to its GHI" if "dni" in frame else "the file has no DNI or DHI"
        notes.append(f"{cause}, so they are estimated from GHI by Erbs's model")
        frame[["dni", "dhi"]] = irradiance.erbs(ghi, zenith, frame.index)[["dni", "dhi"]]
    for name, (value, title, unit) in _STAND_INS.items():
        if name not in frame:
            frame[name] = value
            notes.append(f"the file has no {title}, so {value:g} {unit} is assumed")
