"""What the relay of each regulator and switched capacitor sees, as a function of the node voltages, and how it acts.

A control whose law cannot be put so is *left out*: the controller follows it by its measured position alone.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from feeders.layout import Layout
from feeders.opendss.properties import flag, number, text
from feeders.topology.elements import Element, active_nodes

_VOLTAGE_CONTROL, _KVAR_CONTROL = 1, 2
_KVAR_HALF_BAND = 0.01  # a kvar relay's band is scaled to be about as wide as a regulator's
_NEVER_OUT = 1.0  # a half band that no reading leaves


@dataclass(frozen=True)
class Signal:
    """A phasor: ``volts . V + amps * I``, over an element's nodes and the current into one of its conductors."""

    volts: np.ndarray
    amps: complex = 0j
    conductor: int = 0
    per_tap: bool = False  # whether the volts fall in proportion as the element's tap rises


@dataclass(frozen=True, eq=False)
class Reading:
    """Its square is ``offset + sum(Re(conj(a) b))`` over its pairs."""

    element: Element
    pairs: list[tuple[Signal, Signal]]
    offset: float = 0.0


class Settings(NamedTuple):
    half_band: float  # about a reading of 1
    step: float  # of the position, when the reading is low
    lowest: float  # a position beyond these two is brought back, whatever the reading
    highest: float
    most_steps: float
    delay_s: float
    loyalty: float = 0.0  # by how much another mode's selector must exceed its own, to take over


@dataclass(frozen=True)
class Mode:
    """One way in which a control may work. Of those at one position, that with the highest ``selector`` is in force."""

    position: int  # into the regulators, then the capacitor steps
    reading: Reading
    settings: Settings
    selector: Reading | None = None


@dataclass
class Relays:
    modes: list[Mode] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)  # each control, with the reason


class _LeftOut(Exception):
    """Gives the reason."""


def read_relays(dss: Any, elements: list[Element], layout: Layout) -> Relays:
    by_name, found = {element.name: element for element in elements}, Relays()
    for kind, controls, read in (
        ("regcontrol", dss.RegControls, _regulator),
        ("capcontrol", dss.CapControls, _capacitor),
    ):
        for control in controls:
            name = control.Name().lower()
            try:
                modes = read(dss, by_name, layout)
                if modes and modes[0].position in {mode.position for mode in found.modes}:
                    raise _LeftOut("another control moves the same device")
                found.modes += modes
            except _LeftOut as reason:
                found.left_out.append(f"{kind}.{name} ({reason})")
    return found


def _across(element: Element, weight: float, high: int, low: int | None = None) -> np.ndarray:
    volts = np.zeros(len(element.nodes), dtype=np.complex128)
    volts[high] = weight
    if low is not None:
        volts[low] = -weight
    return volts


def _size_of(element: Element, signal: Signal) -> Reading:
    return Reading(element, [(signal, signal)])


def _power_into(element: Element, terminal: np.ndarray, per_va: complex, offset: float = 0.0) -> Reading:
    """offset + Re(conj(per_va) S), for the complex power S that enters at these conductors."""
    unused = np.zeros(len(element.nodes), dtype=np.complex128)
    pairs = [(Signal(_across(element, 1, each)), Signal(unused, per_va, each)) for each in terminal.tolist()]
    return Reading(element, pairs, offset)


def _regulator(dss: Any, elements: dict[str, Element], layout: Layout) -> list[Mode]:
    """Of the active RegControl. One that can never move has none."""
    control, transformer = dss.RegControls, dss.Transformers
    name, winding = control.Transformer().lower(), control.Winding()
    told = {key: number(dss, key) for key in ("ldc_z", "rev_z", "remoteptratio", "revthreshold")}
    pt_phase, is_cogen, goes_neutral = text(dss, "ptphase"), flag(dss, "cogen"), flag(dss, "revneutral")
    remote_nodes = active_nodes(dss) if control.MonitoredBus() else None
    reverses = remote_nodes is None and (control.IsReversible() or is_cogen)
    places = [(regulator.transformer, regulator.winding) for regulator in layout.regulators]
    element = elements.get(f"transformer.{name}")
    if element is None or (name, control.TapWinding()) not in places:
        raise _LeftOut("it is not on an enabled Transformer")
    position = places.index((name, control.TapWinding()))
    regulator = layout.regulators[position]
    if regulator.tap_step <= 0 or control.MaxTapChange() <= 0:
        return []
    if control.VoltageLimit() or (remote_nodes is None and (told["ldc_z"] or (reverses and told["rev_z"]))):
        raise _LeftOut("it has a Vlimit, an LDC_Z or a rev_Z")
    if remote_nodes is not None and pt_phase.isdecimal() and pt_phase != "1":
        raise _LeftOut(f"with a Bus, OpenDSS reads one phase, and not PTphase={pt_phase}")
    if reverses and not pt_phase.isdecimal():
        raise _LeftOut(f"it both reverses and has PTphase={pt_phase}")

    transformer.Name(name)
    transformer.Wdg(winding)
    is_delta = transformer.IsDelta()
    transformer.Wdg(regulator.winding)
    step = regulator.tap_step if regulator.winding == winding else -regulator.tap_step
    travel = regulator.tap_min, regulator.tap_max, control.MaxTapChange(), control.Delay()
    forward = Settings(control.ForwardBand() / 2 / control.ForwardVreg(), step, *travel)
    if remote_nodes is not None:
        bus = Element("bus", (control.MonitoredBus(),), remote_nodes, np.zeros((len(remote_nodes),) * 2, np.complex128))
        volts = _across(bus, 1 / (told["remoteptratio"] * control.ForwardVreg()), 0, 1 if is_delta else None)
        return [Mode(position, _size_of(bus, Signal(volts)), forward)]

    terminal = np.flatnonzero(element.terminal == winding - 1)
    phases = len(terminal) - 1

    def compensated(phase: int, target_v: float, drop_v: complex, tap: float | None = None) -> Reading:
        """With a ``tap``, the voltage is referred to the other side of the regulator."""
        other = (phase + 1) % phases if is_delta and phases > 1 else phases
        volts = _across(element, 1 / (control.PTRatio() * target_v * (tap or 1)), terminal[phase], terminal[other])
        amps = drop_v / (control.CTPrimary() * target_v * (tap or 1))
        return _size_of(element, Signal(volts, amps, int(terminal[phase]), per_tap=tap is not None))

    ahead = control.ForwardVreg(), complex(control.ForwardR(), control.ForwardX())
    if not pt_phase.isdecimal():
        modes = []
        for phase in range(phases):
            ((own, _),) = compensated(phase, control.ForwardVreg(), 0j).pairs
            selector = Reading(element, [(own, Signal(own.volts * (1 if pt_phase == "max" else -1)))], offset=2.0)
            modes.append(Mode(position, compensated(phase, *ahead), forward, selector))
        return modes
    phase = int(pt_phase) - 1
    if not reverses:
        return [Mode(position, compensated(phase, *ahead), forward)]

    # Each selector is 1 more than the power in its own direction, in thresholds. So the other takes over at -1.
    per_w = 1 / (1000 * max(told["revthreshold"], 1e-3))
    forward = forward._replace(loyalty=2.0)
    backward = forward._replace(
        half_band=control.ReverseBand() / 2 / control.ReverseVreg(), step=step if is_cogen else -regulator.tap_step
    )
    if goes_neutral:
        backward = backward._replace(half_band=_NEVER_OUT, lowest=1.0, highest=1.0)
    back = control.ReverseVreg(), complex(control.ReverseR(), control.ReverseX())
    return [
        Mode(position, compensated(phase, *ahead), forward, _power_into(element, terminal, -per_w, 1.0)),
        Mode(
            position,
            compensated(phase, *back, None if is_cogen else transformer.Tap()),
            backward,
            _power_into(element, terminal, per_w, 1.0),
        ),
    ]


def _capacitor(dss: Any, elements: dict[str, Element], layout: Layout) -> list[Mode]:
    """Of the active CapControl."""
    control = dss.CapControls
    pt_phase, override_bus = text(dss, "ptphase"), text(dss, "vbus")
    name, element = control.Capacitor().lower(), elements.get(control.MonitoredObj().lower())
    if element is None or layout.capacitors.get(name) != 1:
        raise _LeftOut("its bank has several steps, or it watches no line or transformer")
    if override_bus or not pt_phase.isdecimal():
        raise _LeftOut("it has a VBus, or senses several phases")
    position = len(layout.regulators) + layout.capacitor_steps.index(name)
    terminal = np.flatnonzero(element.terminal == control.MonitoredTerm() - 1)
    on, off, travel = control.ONSetting(), control.OFFSetting(), (1, 0, 1, 1, control.Delay())
    if control.Mode() == _KVAR_CONTROL and on > off:
        per_var = 4 * _KVAR_HALF_BAND / (1000 * (on - off))
        reading = _power_into(element, terminal, -1j * per_var, 1 + per_var * 500 * (on + off))
        return [Mode(position, reading, Settings(_KVAR_HALF_BAND, *travel))]
    if control.Mode() != _VOLTAGE_CONTROL:
        on, off = (control.Vmin(), control.Vmax()) if control.UseVoltOverride() else (0, 0)
    dss.Capacitors.Name(name)
    phase = int(pt_phase) - 1
    if not (on < off and phase < len(terminal)):
        raise _LeftOut("it is under neither voltage nor kvar control")
    other = terminal[(phase + 1) % len(terminal)] if dss.Capacitors.IsDelta() and len(terminal) > 1 else None
    sensed = Signal(_across(element, 2 / (control.PTRatio() * (on + off)), terminal[phase], other))
    return [Mode(position, _size_of(element, sensed), Settings((off - on) / (on + off), *travel))]
