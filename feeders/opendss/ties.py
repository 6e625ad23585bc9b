"""A floating node makes the matrix singular, and OpenDSS then reports its last voltages as converged."""

from collections.abc import Iterable
from typing import Any

TIE = "reactor.eem_cosim_tie_"  # ours, from an isolated node to ground
_TIE_OHMS = 1e8  # half a watt at 7.2 kV, yet far above the rounding of any line's admittance


def tie_to_ground(dss: Any, nodes: Iterable[str]) -> None:
    if not (nodes := list(nodes)):
        return
    dss.Circuit.SetActiveClass("Reactor")
    for serial, node in enumerate(nodes, dss.ActiveClass.Count()):
        dss.Text.Command(f"new {TIE}{serial} phases=1 r={_TIE_OHMS} x=0 normamps=0")
        dss.CktElement.BusNames([node, f"{node.rpartition('.')[0]}.0"])
    dss.Solution.BuildYMatrix(2, True)
