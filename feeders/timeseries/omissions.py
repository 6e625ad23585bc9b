"""What a model states that no run can honour. docs/opendss.md has the whole table."""

from collections.abc import Callable
from typing import Any

from feeders.names import listing
from feeders.opendss.properties import each_enabled, flag, number, option, text
from feeders.reader.master import Feeder
from feeders.timeseries.shapes import KINDS
from feeders.timeseries.switches import SWITCH_CONTROLS

_OPTIONS = {  # and the only value of each that a run honours
    ("loadmodel", "powerflow"): "LoadModel=Admittance is not used: each load keeps its own model.",
    ("cktmodel", "multiphase"): (
        "CktModel=Positive: OpenDSS would triple the powers that it reports. Here every power, and so the cost, is "
        "that of the phases that the model has."
    ),
    ("seasonrating", "no"): "SeasonRating: loading is not judged by each season's own rating.",
}
_UNRECORDED = (
    "OpenDSS solves it, but its state is not recorded, so the replay and the controller's model do not follow it, "
    "and a bus that only it supplies is not monitored"
)
_ELEMENTS: list[tuple[tuple[str, ...], Callable[[Any], object], str]] = [
    (("Fault",), lambda dss: number(dss, "ontime") > 0, "a fault with an OnTime is never applied"),
    (("Fault",), lambda dss: flag(dss, "temporary") and not number(dss, "ontime"), "a temporary fault never clears"),
    (("UPFC", "VSConverter", "VCCS", "GICLine"), lambda _: True, _UNRECORDED),
    (
        SWITCH_CONTROLS,
        lambda dss: text(dss, "switchedobj").startswith(("generator.", "pvsystem.", "storage.")),
        "a unit that it opens at its own terminal does not stop; put it on a line before the unit",
    ),
    (("PVSystem", "Storage"), lambda dss: text(dss, "controlmode") == "gfm", f"it forms a grid. {_UNRECORDED}"),
]


def stated_mode(feeder: Feeder) -> str:
    """The kind of shape that the model's last time-series mode plays; empty if it has no such mode."""
    mode = feeder.mode
    if mode.startswith(("t", "dy")):
        mode = option(feeder.dss, "loadshapeclass")
    return next((kind for kind in KINDS if mode and (kind.startswith(mode) or mode.startswith(kind))), "")


def omissions(feeder: Feeder) -> list[str]:
    """Call before the engine is made ready."""
    dss = feeder.dss
    found = [message for (name, value), message in _OPTIONS.items() if option(dss, name) != value]
    for kinds, applies, message in _ELEMENTS:
        if names := [f"{kind.lower()}.{name}" for kind in kinds for name in each_enabled(dss, kind) if applies(dss)]:
            found.append(f"{listing(names)}: {message}.")
    if curved := [f"load.{load.Name()}" for load in dss.Loads if load.Model() == 4 and load.CVRCurve()]:
        found.append(f"{listing(curved)}: the CVRCurve is not played, so CVRwatts and CVRvars stay as they are.")
    if feeder.mode and not stated_mode(feeder):
        found.append(f"The model's mode={feeder.mode} is not run: a run is a series of power flows over time.")
    if feeder.timed_edits:
        found.append(
            f"The model changes the circuit between time-series solutions ({listing(feeder.timed_edits, 3)}). "
            "Those changes hold from the first step."
        )
    return found
