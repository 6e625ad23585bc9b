"""The default voltage settings of the interconnection standards. docs/inverters.md says where they come from."""

import math
from dataclasses import dataclass

IDEAL = "ideal"
_AS_NOMINAL_V = 230.0
_AS_SUPPLY_V = (200.0, 260.0)  # a base in this range is a 230 V supply, however the model rounds it


@dataclass(frozen=True)
class Standard:
    """Voltages are in pu, on the worst phase. Response times are to 90% of a step."""

    q_pu: tuple[float, float]  # of the kVA rating: absorbed, injected
    q_from_pu: float  # of the rated power: no Q below this
    q_full_pu: float  # all of it from this, and in proportion below
    q_response_s: float
    p_response_s: float
    runs_pu: tuple[float, float]  # outside, it stops at once, and goes on at once
    over: tuple[tuple[float, float], ...]  # it trips above each voltage after so many seconds
    under: tuple[tuple[float, float], ...]
    return_pu: tuple[float, float]
    return_s: float
    ramp_s: float
    mean_pu: float = math.inf  # it trips when the mean of ten minutes is above this

    @property
    def lasting_pu(self) -> tuple[float, float]:
        """The range in which it never stops or trips."""
        return max(self.runs_pu[0], self.under[0][0]), min(self.runs_pu[1], self.over[0][0], self.mean_pu)


def _volts(*values: float) -> tuple[float, float]:
    return values[0] / _AS_NOMINAL_V, values[1] / _AS_NOMINAL_V


STANDARDS = {
    IDEAL: Standard(
        (-math.inf, math.inf), 0, 0, 0, 0, (-math.inf, math.inf), ((math.inf, 1),) * 2, ((-1, 1),) * 2, (0, 2), 0, 0
    ),
    "ieee1547": Standard(
        q_pu=(-0.44, 0.44),
        q_from_pu=0.05,
        q_full_pu=0.2,
        q_response_s=5,
        p_response_s=10,
        runs_pu=(0.5, 1.1),
        over=((1.1, 13), (1.2, 0.16)),
        under=((0.88, 21), (0.5, 2)),
        return_pu=(0.917, 1.05),
        return_s=300,
        ramp_s=300,
    ),
    "as4777": Standard(
        q_pu=(-0.6, 0.44),
        q_from_pu=0,
        q_full_pu=0.2,
        q_response_s=5,
        p_response_s=5,
        runs_pu=_volts(180, 260),
        over=((265 / _AS_NOMINAL_V, 1), (275 / _AS_NOMINAL_V, 0.2)),
        under=((180 / _AS_NOMINAL_V, 10), (70 / _AS_NOMINAL_V, 1)),
        return_pu=_volts(205, 253),
        return_s=60,
        ramp_s=360,
        mean_pu=258 / _AS_NOMINAL_V,
    ),
}


def voltage_scale(standard: str, base_v: float) -> float:
    """From pu of a terminal's base to pu of the standard's. AS/NZS 4777.2 is written in volts."""
    supplies = (base_v, base_v / math.sqrt(3), base_v / 2) if standard == "as4777" else ()
    return next((volts / _AS_NOMINAL_V for volts in supplies if _AS_SUPPLY_V[0] < volts < _AS_SUPPLY_V[1]), 1.0)


def response_share(response_s: float, step_s: float) -> float:
    """How much of a change a first-order lag has made by a step's end. Over 99% is taken as all of it."""
    return 1.0 if step_s >= 2 * response_s else 1 - 0.1 ** (step_s / response_s)
