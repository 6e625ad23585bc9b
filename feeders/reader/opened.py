"""Loads, generators, PV and storage whose own terminal the model opens.

OpenDSS solves such an element as an impedance, still reports its rated power, and now and then finds no solution.
One that is wholly open is disabled instead, which gives the same power flow.
"""

from typing import Any

from feeders.errors import FeederError
from feeders.names import listing
from feeders.opendss.properties import each_enabled, enable

_KINDS = ("load", "generator", "pvsystem", "storage")


def disable_opened(dss: Any) -> list[str]:
    """Gives notes. Raises FeederError for an element with only some of its phases open."""
    opened = []
    for kind in _KINDS:
        for name in each_enabled(dss, kind):
            if not dss.CktElement.IsOpen(1, 0):
                continue
            if not all(dss.CktElement.IsOpen(1, phase + 1) for phase in range(dss.CktElement.NumPhases())):
                raise FeederError(
                    f"only some conductors of {kind}.{name} are open, so OpenDSS would turn it into a fixed impedance; "
                    "define it on the phases that it keeps, or open it whole"
                )
            opened.append(f"{kind}.{name}")
    enable(dss, opened, False)
    return [f"Open at their terminals, and so left out of the run: {listing(opened)}."] * bool(opened)
