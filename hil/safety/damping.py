"""Rule 7: every curve that the bridge samples is damped.

The bridge learns each voltage a step late. Read straight off a curve f, a setpoint x would swing ever wider once the
loop gain G passes 1. So each step goes only part of the way:

    x[k] = x[k - 1] + share (f(v[k - 1]) - x[k - 1]),    share = 1 / (1 + 2 G)

1 / (1 + G) would land at once. The factor of 2 keeps the loop calm with a device that answers two steps late.
"""

import numpy as np
from numpy.typing import NDArray


def step_share(sensitivity: NDArray[np.float64], slopes: NDArray[np.float64]) -> NDArray[np.float64]:
    """The share for each of n devices, with G[i] = sum over c and j of |sensitivity[c, j, i]| slopes[c, j].

    sensitivity: (2, n, n), in pu at device i for each kW (c = 0) or kvar (c = 1) of device j.
    slopes: (2, n), the steepest part of each device's volt-watt and volt-var curve, in kW or kvar for each pu.
    """
    gain = np.einsum("cji,cj->i", np.abs(sensitivity), slopes)
    return 1 / (1 + 2 * gain)
