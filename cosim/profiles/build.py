"""From a scenario's source to its profile."""

import math
from collections.abc import Sequence
from statistics import NormalDist

from cosim.profiles.profile import ConstantProfile, Profile
from cosim.profiles.sun import Site
from cosim.profiles.synthetic import (
    ClearProfile,
    CloudsProfile,
    GaussianProfile,
    HomesProfile,
    SyntheticTiming,
)
from cosim.scenario.errors import Problem, ScenarioError
from cosim.scenario.schema import Scenario
from cosim.scenario.sources import SOURCE_KEYS, Clear, FileSource, Gaussian, Homes
from cosim.scenario.text import UnreadableError
from cosim.scenario.time import TimeSettings

_FIRST_STREAM = 0x50524F46  # Far from the small numbers that other users of the seed may pair it with.


def build_profile(scenario: Scenario, key: str, names: Sequence[str]) -> Profile:
    """The profile at ``key``, such as ``profiles.pv``, for these loads or inverters. A price takes one name."""
    source = scenario.source(key)
    if source is None or isinstance(source, str):
        raise ValueError(f"{key} comes from the feeder")
    if isinstance(source, int | float):
        return ConstantProfile(source, len(names))
    if isinstance(source, FileSource):
        return _from_file(scenario, key, source, names)
    time, ceiling = scenario.time, 1.0 if key == "profiles.pv" else math.inf
    stream = _FIRST_STREAM + SOURCE_KEYS.index(key)
    frame = SyntheticTiming(scenario.seed, stream, len(names), time.clock, source.scale, ceiling)
    if isinstance(source, Gaussian):
        return GaussianProfile(frame, source.mean, source.relative_std)
    if isinstance(source, Homes):
        return HomesProfile(frame, source.relative_std)
    site = None if source.latitude is None else Site(source.latitude, source.longitude)
    if isinstance(source, Clear):
        return ClearProfile(frame, site)
    threshold = -NormalDist().inv_cdf(source.cover) if 0 < source.cover < 1 else math.copysign(99, 0.5 - source.cover)
    return CloudsProfile(frame, site, threshold, source.correlation)


def _from_file(scenario: Scenario, key: str, source: FileSource, names: Sequence[str]) -> Profile:
    from cosim.profiles.from_file import read_profile

    time_is_known = not any(
        scenario.is_guessed(f"time.{name}") for name in TimeSettings.model_fields if name != "speed"
    )
    try:
        profile = read_profile(source, key, names, scenario.time if time_is_known else None)
    except UnreadableError as error:
        path = error.path or source.files[0]
        raise ScenarioError([Problem(f"{key}.{error.key or 'file'}", error.at(path))]) from None
    name = source.files[0].name + f" and {len(source.files) - 1} more" * (len(source.files) > 1)
    profile.notes = [f"{key}: {name}: {note}" for note in profile.notes]
    return profile
