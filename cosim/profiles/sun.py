"""Where the sun stands."""

from dataclasses import dataclass

import numpy as np

from cosim.profiles.profile import Floats, Indices
from cosim.scenario.clock import DAY_S, Clock, standard_time

_J2000_S = 946_728_000  # Noon UTC on 1 January 2000.


@dataclass(frozen=True)
class Site:
    latitude: float
    longitude: float | None = None  # Without it, the sun is highest at 12:00 standard time.

    def cos_zenith(self, clock: Clock, steps: Indices) -> Floats:
        """By the usual low-precision series in the sun's mean anomaly and longitude."""
        utc_s = clock.utc_s(steps)
        days = (utc_s - _J2000_S) / DAY_S
        anomaly, mean_longitude = np.radians(357.528 + 0.9856003 * days), np.radians(280.460 + 0.9856474 * days)
        ecliptic = mean_longitude + np.radians(1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
        obliquity, latitude = np.radians(23.439), np.radians(self.latitude)
        declination = np.arcsin(np.sin(obliquity) * np.sin(ecliptic))
        hour_angle = 2 * np.pi * (utc_s % DAY_S / DAY_S - 0.5)
        if self.longitude is not None:
            right_ascension = np.arctan2(np.cos(obliquity) * np.sin(ecliptic), np.cos(ecliptic))
            hour_angle += np.radians(self.longitude) + mean_longitude - right_ascension
        elif clock.zone and clock.date:
            hour_angle += 2 * np.pi * standard_time(clock.zone, clock.date).utcoffset(None).total_seconds() / DAY_S
        return np.sin(latitude) * np.sin(declination) + np.cos(latitude) * np.cos(declination) * np.cos(hour_angle)
