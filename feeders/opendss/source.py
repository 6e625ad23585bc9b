"""The feeder's voltage sources."""

import math
from typing import Any


def source_base_v(dss: Any) -> float:
    """The first source's rated voltage, line to neutral."""
    dss.Vsources.First()
    return to_neutral(1000 * dss.Vsources.BasekV(), dss.Vsources.Phases())


def to_neutral(rated: float, phases: int) -> float:
    """OpenDSS rates a polyphase source between adjacent lines."""
    return rated / (2 * math.sin(math.pi / phases) if phases > 1 else 1)


def set_source_pu(dss: Any, source_pu: float) -> None:
    """Of every source, as a substation may be modelled by one for each phase."""
    for source in dss.Vsources:
        if source.PU() != source_pu:
            source.PU(source_pu)
