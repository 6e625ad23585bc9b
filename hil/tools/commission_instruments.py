"""Does a device see what its grid and PV simulators are told to give?"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import isnan

from hil.errors import Rejected
from hil.run.instrument import Instrument
from hil.safety.voltage import VoltageWatch
from hil.sunspec.measurement import DeviceMeasurement

Hold = Callable[[], DeviceMeasurement]  # keeps the device at a ceiling for a while, and measures it

_VOLTAGE_STEP_PU = 0.03
_SUN_TOLERANCE = 0.05  # of the rating


@dataclass(frozen=True)
class Verdict:
    test: str
    passed: bool | None  # None: not established
    detail: str


def prepare(instrument: Instrument) -> None:
    """For the tests of the device: the safe voltage, or full sun."""
    instrument.arm()
    instrument.set([_resting_level(instrument)])


def check_instrument(instrument: Instrument, hold: Hold, ceiling: float, rated_w: float) -> Verdict:
    """``ceiling`` is that of ``hold``, as a share of ``rated_w``."""
    name = instrument.quantity.capitalize()
    try:
        if instrument.quantity == "voltage":
            passed, detail = _check_voltage(instrument, hold)
        else:
            passed, detail = _check_sun(instrument, hold, ceiling / 2, rated_w)
        prepare(instrument)
    except Rejected as error:
        return Verdict(name, False, str(error))
    unconfirmed = "" if instrument.line.has_error_queue else "; its error queue was not read"
    return Verdict(name, passed, detail + unconfirmed)


def _resting_level(instrument: Instrument) -> float:
    settings = instrument.settings
    is_safe_live = instrument.quantity == "voltage" and abs(settings["safe"] / settings["scale"] - 1) < 0.1
    return _bounded(instrument, settings["safe"] / settings["scale"] if is_safe_live else 1.0)


def _bounded(instrument: Instrument, level: float) -> float:
    settings = instrument.settings
    return float(min(max(level, settings["minimum"] / settings["scale"]), settings["maximum"] / settings["scale"]))


def _check_voltage(instrument: Instrument, hold: Hold) -> tuple[bool | None, str]:
    """Down and up. With a command for each phase, the three differ, so that a swap shows."""
    rest_pu = _resting_level(instrument)
    low_pu = _bounded(instrument, rest_pu - _VOLTAGE_STEP_PU)
    high_pu = _bounded(instrument, rest_pu + _VOLTAGE_STEP_PU)
    levels: Sequence[Sequence[float]] = [[low_pu], [high_pu]]
    if instrument.is_per_phase:
        levels = [[low_pu, rest_pu, high_pu], [high_pu, low_pu, rest_pu]]
    watch = VoltageWatch(instrument.settings)
    for level in levels:
        instrument.set(level)
        measured = hold()
        if isnan(measured.v_v):
            return None, "the device reports no voltage"
        watch.mismatch(level, None)  # so that the reading may not trail
        if mismatch := watch.mismatch(level, measured):
            return False, mismatch.replace("the feeder has", "it was to be")
    return True, f"the device follows from {low_pu:.3f} to {high_pu:.3f} pu"


def _check_sun(instrument: Instrument, hold: Hold, level: float, rated_w: float) -> tuple[bool | None, str]:
    if _bounded(instrument, level) != level:
        return None, f"its minimum does not allow {level:.0%} of full sun"
    instrument.set([level])
    given = hold().output[0] / rated_w
    return abs(
        given - level
    ) <= _SUN_TOLERANCE, f"at {level:.0%} of full sun the device gives {given:.0%} of its rating"
