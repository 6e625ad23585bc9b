"""How wrong a forecast may be: as much as forecasts ``lag_steps`` apart have lately differed.

That needs no measurement of the sun, which a curtailed inverter cannot give. It is exact for persistence and for
delayed setpoints, and on the safe side for noise.
"""

import numpy as np

from eem.devices.fleet import Fleet
from eem.state import Stateful
from eem.types import Floats, StepInputs

_MEMORY_STEPS = 40  # at 30 s, longer than the gap between two broken clouds
_PEAK_MEMORY_STEPS = 200  # at 30 s, fades about as fast as the afternoon's sun
_ABOVE_PEAK = 0.04  # of the rating, for the morning's rise and a cloud's bright edge


class ForecastErrors(Stateful):
    STATE = ("_past_sun_kw", "_past_load_kw", "_peak_kw", "_largest")

    def __init__(self, fleet: Fleet, lag_steps: int) -> None:
        self._fleet, self._lag = fleet, lag_steps
        self._past_sun_kw, self._past_load_kw = np.zeros((0, len(fleet.kw))), np.zeros((0, fleet.site.max() + 1))
        self._peak_kw = np.zeros(len(fleet.kw))
        # The largest recent rise of sun, and spread of its change among the inverters, over their ratings;
        # fall of sun, and rise of a site's load, over themselves.
        self._largest = np.array([0.0, 0.1, 0.0, 0.2])

    def note(self, forecast: StepInputs) -> None:
        fleet, sun_kw = self._fleet, forecast.available_kw
        load_kw = fleet.site_load_kw(forecast.load_kw)
        if len(self._past_sun_kw):
            sun_before, load_before = self._past_sun_kw[0], self._past_load_kw[0]
            rise = (sun_kw - sun_before) / fleet.kw
            fall = (sun_before - sun_kw) / np.maximum(sun_before, 0.1 * fleet.kw)
            load_rise = (load_kw - load_before) / np.maximum(np.maximum(load_kw, load_before), 1e-9)
            latest = [rise.max(), np.ptp(rise), fall.max(), load_rise.max()]
            self._largest = np.fmax(self._largest * (1 - 1 / _MEMORY_STEPS), latest)
        self._peak_kw = np.fmax(self._peak_kw * (1 - 1 / _PEAK_MEMORY_STEPS), sun_kw)
        self._past_sun_kw = np.vstack([self._past_sun_kw, sun_kw])[-self._lag :]
        self._past_load_kw = np.vstack([self._past_load_kw, load_kw])[-self._lag :]

    def rise_kw(self, sun_kw: Floats) -> Floats:
        """The sun seldom rises far above its recent peak."""
        return np.minimum(self._largest[0] * self._fleet.kw, self._peak_kw - sun_kw + _ABOVE_PEAK * self._fleet.kw)

    def shade(self, sun_kw: Floats) -> float:
        """The share of the fleet's recent peak that is missing."""
        return float(np.clip(1 - sun_kw.sum() / max(self._peak_kw.sum(), 1e-9), 0, 1))

    @property
    def correlation(self) -> float:
        """When one inverter's sun rises, the share of that by which every other's does."""
        return float(np.clip(1 - self._largest[1] / max(self._largest[0], 1e-9), 0, 1))

    @property
    def fall(self) -> float:
        return float(self._largest[2])

    @property
    def load_rise(self) -> float:
        return float(self._largest[3])
