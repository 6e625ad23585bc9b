"""The tolerances and the inverter standards that a run is held to, as the manual states them.

The run has its own copies. They are written twice on purpose, so that a slip in one fails validation.
"""

import math
from typing import NamedTuple

INSTANT_TOLERANCE_PU = 0.001
WINDOW_TOLERANCE_PU = 0.0005
OVERLOAD_TOLERANCE = 0.001  # of an inverter's rating
UNCURTAILED_SHARE = 1e-5  # of an inverter's rating: less unused power than this is the power flow's rounding
IDEAL = "ideal"


class InverterRules(NamedTuple):
    p_response_s: float  # to 90% of a step
    q_response_s: float
    lowest_pu: float  # It stops at once outside these two.
    highest_pu: float
    low_pu: float  # It trips after low_s below this.
    low_s: float


INVERTER_RULES = {
    IDEAL: InverterRules(0, 0, -math.inf, math.inf, -math.inf, math.inf),
    "ieee1547": InverterRules(10, 5, 0.5, 1.1, 0.88, 21),
    "as4777": InverterRules(5, 5, 180 / 230, 260 / 230, 180 / 230, 10),
}


def in_the_standards_pu(standard: str, base_v: float) -> float:
    """What 1 pu of a terminal is. AS/NZS 4777.2 is in volts of a 230 V supply: to neutral, between lines or split."""
    if standard == "as4777":
        for ratio in (1, math.sqrt(3), 2):
            if 200 < base_v / ratio < 260:
                return base_v / ratio / 230
    return 1.0


def left_after_a_step(response_s: float, step_s: float) -> float:
    """Of a change, by a first-order lag that leaves 10% after its response time. Under 1% counts as none."""
    return math.exp(-math.log(10) * step_s / response_s) if step_s < 2 * response_s else 0.0
