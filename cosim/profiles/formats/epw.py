"""EnergyPlus weather files name no columns; the format fixes their order."""

EPW_NAMES = (
    *("Year", "Month", "Day", "Hour ending", "Minute", "Flags", "Dry bulb temperature", "Dew point temperature"),
    *("Relative humidity", "Pressure", "ETR", "ETRN", "Infrared", "GHI", "DNI", "DHI"),
    *("Global illuminance", "Direct illuminance", "Diffuse illuminance", "Zenith luminance", "Wind direction"),
    "Wind speed",
)


def is_epw(preamble: list[list[str]]) -> bool:
    return {"LOCATION", "DATA PERIODS"} <= {cells[0].upper() for cells in preamble}
