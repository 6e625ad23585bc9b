"""What a capacitor's control can see and remember. It reads the terminal's switch, as well as those of the steps."""

from typing import Any

import numpy as np

from feeders.layout import Layout
from feeders.opendss.properties import each_enabled, number


def capacitor_switches(dss: Any, layout: Layout) -> np.ndarray:
    """For each capacitor in turn, 1 for a closed terminal, then for each closed step."""
    switches = []
    for name in layout.capacitors:
        dss.Capacitors.Name(name)
        switches += [not dss.CktElement.IsOpen(1, 0), *dss.Capacitors.States()]
    return np.array(switches, dtype=int)


def set_capacitor_switches(dss: Any, layout: Layout, switches: np.ndarray) -> None:
    edges = np.cumsum([steps + 1 for steps in layout.capacitors.values()], dtype=int)
    now, wanted = np.split(capacitor_switches(dss, layout), edges), np.split(switches, edges)
    for name, before, (closed, *steps) in zip(layout.capacitors, now, (each.tolist() for each in wanted), strict=False):
        if before.tolist() != [closed, *steps]:
            dss.Capacitors.Name(name)
            dss.Capacitors.States(steps)
            (dss.CktElement.Close if closed else dss.CktElement.Open)(1, 0)


def dead_time_s(dss: Any) -> float:
    """The longest that a control waits before it closes what it has opened."""
    return max((number(dss, "deadtime") for _ in each_enabled(dss, "CapControl")), default=0.0)
