"""A controller of your own. Run it with ``controller: {policy: "back_off:BackOff", options: {gain: 3}}``."""

import numpy as np


class BackOff:
    """While any voltage is too high, all inverters absorb more reactive power, and past a point curtail as well."""

    def __init__(self, setup):
        self.kva = setup.inverters.kva
        self.high_pu = setup.average_pu[1]
        self.gain = setup.options.get("gain", 3.0)
        self.effort = 0.0

    def decide(self, forecast, measurement):
        if measurement is not None and np.isfinite(measurement.v_pu).all():
            self.effort = np.clip(self.effort + self.gain * (measurement.v_pu.max() - self.high_pu), 0, 1.4)
        absorbed = min(self.effort, 0.4)
        p_set_kw = self.kva * (1 - (self.effort - absorbed))
        return p_set_kw, -absorbed * self.kva
