"""Seeded profiles, made a block of steps at a time."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from cosim.profiles.profile import Floats, Indices, Profile
from cosim.profiles.sun import Site
from cosim.scenario.clock import Clock

_BLOCK_STEPS = 128

# Residential demand by hour, as a fraction of the evening peak.
_HOME_HOURS = (0, 3, 5, 7.5, 10, 13, 16, 19, 21, 24)
_HOME_SHAPE = (0.42, 0.33, 0.36, 0.62, 0.52, 0.50, 0.62, 1.0, 0.88, 0.42)
# Pairs of a time scale in seconds and its share of the variance.
_HOME_SCALES = ((120.0, 0.3), (900.0, 0.4), (7200.0, 0.3))
_CLOUD_SCALES = ((45.0, 0.1), (240.0, 0.55), (900.0, 0.35))
_CLOUD_EDGE = 0.2  # The width of a cloud's edge, in standard deviations of the cloud field.
_SHADE = 0.25  # The diffuse light that is left under a cloud.
_AIR_MASS_POWER = 1.2  # Above 1, as a low sun shines through more air.


@dataclass(frozen=True)
class SyntheticTiming:
    """What all kinds share. ``stream`` keeps the draws of load and sun apart."""

    seed: int
    stream: int
    count: int
    clock: Clock
    scale: float
    ceiling: float


class SyntheticProfile(Profile):
    def __init__(self, frame: SyntheticTiming) -> None:
        super().__init__()
        self._frame = frame
        self._cached: tuple[int, Floats] | None = None

    def at(self, step: int) -> Floats:
        block, row = divmod(step, _BLOCK_STEPS)
        if self._cached is None or self._cached[0] != block:
            frame = self._frame
            steps = block * _BLOCK_STEPS + np.arange(_BLOCK_STEPS)
            values = np.clip(frame.scale * self._block(block, steps), 0, frame.ceiling)
            self._cached = block, np.broadcast_to(values, (_BLOCK_STEPS, frame.count))
        return self._cached[1][row].copy()

    @abstractmethod
    def _block(self, block: int, steps: Indices) -> Floats:
        """A row for each step, with one column or one for each name."""

    def _wander(self, steps: Indices, scales: tuple[tuple[float, float], ...], count: int) -> Floats:
        """Smooth noise of unit variance. It is a function of the time of day, so a change of step or start keeps it."""
        times_s, total = self._frame.clock.elapsed_s(steps), np.zeros((len(steps), count))
        for level, (scale_s, share) in enumerate(scales):
            key = np.random.SeedSequence([self._frame.seed, self._frame.stream, level]).generate_state(1, np.uint64)
            knot, fraction = np.divmod(times_s / scale_s, 1)
            knots, before = np.unique(np.concatenate([knot, knot + 1]), return_inverse=True)
            draws = np.sqrt(share) * _draws(key, knots, count)
            angle = fraction[:, None] * np.pi / 2
            total += np.cos(angle) * draws[before[: len(knot)]] + np.sin(angle) * draws[before[len(knot) :]]
        return total


def _draws(key: np.ndarray, knots: Floats, count: int) -> Floats:
    """A bell-shaped draw of unit variance for each knot and column, with no need to make the earlier ones."""
    counters = (knots.astype(np.uint64)[:, None] << np.uint64(24)) + np.arange(count, dtype=np.uint64)
    bits = key + counters * np.uint64(0x9E3779B97F4A7C15)  # SplitMix64 (Steele, Lea and Flood, 2014)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    uniforms = bits.view(np.uint16).reshape(len(knots), count, 4)
    return (uniforms.sum(axis=2) / 65535 - 2) * np.sqrt(3)


class GaussianProfile(SyntheticProfile):
    def __init__(self, frame: SyntheticTiming, mean: float, relative_std: float) -> None:
        super().__init__(frame)
        self._mean, self._std = mean, mean * relative_std

    def _block(self, block: int, steps: Indices) -> Floats:
        random = np.random.default_rng([self._frame.seed, self._frame.stream, block])
        return random.normal(self._mean, self._std, (self._frame.count, len(steps))).T


class HomesProfile(SyntheticProfile):
    def __init__(self, frame: SyntheticTiming, relative_std: float) -> None:
        super().__init__(frame)
        self._log_std = float(np.sqrt(np.log1p(relative_std**2)))

    def _block(self, block: int, steps: Indices) -> Floats:
        shape = np.interp(self._frame.clock.wall_s(steps) / 3600 % 24, _HOME_HOURS, _HOME_SHAPE)
        wander = self._wander(steps, _HOME_SCALES, self._frame.count)
        return shape[:, None] * np.exp(self._log_std * wander - self._log_std**2 / 2)


class ClearProfile(SyntheticProfile):
    """Without a site, the sun is that of the equator at an equinox."""

    def __init__(self, frame: SyntheticTiming, site: Site | None) -> None:
        super().__init__(frame)
        self._site = site

    def _block(self, block: int, steps: Indices) -> Floats:
        if self._site:
            return np.maximum(self._site.cos_zenith(self._frame.clock, steps), 0)[:, None] ** _AIR_MASS_POWER
        hours = self._frame.clock.wall_s(steps)[:, None] / 3600 % 24
        return np.where(abs(hours - 12) < 6, np.cos((hours - 12) * np.pi / 12), 0) ** _AIR_MASS_POWER


class CloudsProfile(ClearProfile):
    """A plant is shaded while its cloud field, part shared and part its own, is above ``threshold``."""

    def __init__(self, frame: SyntheticTiming, site: Site | None, threshold: float, correlation: float) -> None:
        super().__init__(frame, site)
        self._threshold, self._correlation = threshold, correlation

    def _block(self, block: int, steps: Indices) -> Floats:
        fields = self._wander(steps, _CLOUD_SCALES, self._frame.count + 1)
        field = np.sqrt(self._correlation) * fields[:, :1] + np.sqrt(1 - self._correlation) * fields[:, 1:]
        shaded = (1 + np.tanh((field - self._threshold) / _CLOUD_EDGE)) / 2
        return super()._block(block, steps) * (1 - (1 - _SHADE) * shaded)
