"""The feeder's voltage sources."""

import math
from typing import Any


def source_base_v(dss: Any) -> float:
    """The first source's rated voltage, line to neutral. OpenDSS rates a polyphase one between adjacent lines."""
    dss.Vsources.First()
    phases = dss.Vsources.Phases()
    return 1000 * dss.Vsources.BasekV() / (2 * math.sin(math.pi / phases) if phases > 1 else 1)


def set_source_pu(dss: Any, source_pu: float) -> None:
    """Of every source, as a substation may be modelled by one for each phase."""
    for source in dss.Vsources:
        if source.PU() != source_pu:
            source.PU(source_pu)
