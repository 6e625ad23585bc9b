"""What the relay of each regulator and switched capacitor sees, as a function of the node voltages, and how it acts.

Only the plain kinds are read: forward regulators that sense their own tapped winding, and single-step capacitors under
voltage or kvar control. The controller follows the others by their measured positions alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from feeders.layout import Layout
from feeders.topology.elements import Element

_VOLTAGE_CONTROL, _KVAR_CONTROL = 1, 2
_KVAR_HALF_BAND = 0.01  # a kvar relay's band is scaled to be about as wide as a regulator's


@dataclass(frozen=True)
class Signal:
    """A phasor: ``volts . V + amps * I``, over an element's nodes and the current into one of its conductors."""

    volts: np.ndarray
    amps: complex = 0j
    conductor: int = 0


@dataclass(frozen=True)
class Relay:
    """It reads the root of ``offset + sum(Re(conj(a) b))`` over its pairs. That is 1 in the middle of its band.

    A low reading moves its position up: a higher tap, or a capacitor on.
    """

    position: int  # into the regulators, then the capacitor steps
    element: Element
    pairs: list[tuple[Signal, Signal]]
    settings: tuple[float, ...]  # half band, step, lowest and highest position, most steps at once, delay
    offset: float = 0.0


def read_relays(dss: Any, elements: list[Element], layout: Layout) -> list[Relay]:
    by_name = {element.name: element for element in elements}
    return [*_regulator_relays(dss, by_name, layout), *_capacitor_relays(dss, by_name, layout)]


def _across(element: Element, weight: float, high: int, low: int | None = None) -> np.ndarray:
    volts = np.zeros(len(element.nodes), dtype=np.complex128)
    volts[high] = weight
    if low is not None:
        volts[low] = -weight
    return volts


def _regulator_relays(dss: Any, elements: dict[str, Element], layout: Layout) -> Iterator[Relay]:
    numbers = {(regulator.transformer, regulator.winding): n for n, regulator in enumerate(layout.regulators)}
    for control in dss.RegControls:
        pt_phase, ldc_z, cogen = (dss.Properties.Value(name).lower() for name in ("ptphase", "ldc_z", "cogen"))
        name, winding = control.Transformer().lower(), control.Winding()
        unusual = control.MonitoredBus() or control.IsReversible() or control.VoltageLimit() or float(ldc_z)
        if unusual or cogen.startswith(("y", "t")) or not pt_phase.isdecimal() or control.TapWinding() != winding:
            continue
        element, number = elements.get(f"transformer.{name}"), numbers[name, winding]
        tap_step, target_v = layout.regulators[number].tap_step, control.ForwardVreg()
        if element is None or tap_step <= 0 or control.MaxTapChange() <= 0:
            continue
        transformer = dss.Transformers
        transformer.Name(name)
        transformer.Wdg(winding)
        terminal = np.flatnonzero(element.terminal == winding - 1)
        phase, phases = int(pt_phase) - 1, len(terminal) - 1
        other = (phase + 1) % phases if transformer.IsDelta() and phases > 1 else phases
        compensated = Signal(
            volts=_across(element, 1 / (control.PTRatio() * target_v), terminal[phase], terminal[other]),
            amps=complex(control.ForwardR(), control.ForwardX()) / (control.CTPrimary() * target_v),
            conductor=int(terminal[phase]),
        )
        travel = (tap_step, transformer.MinTap(), transformer.MaxTap(), control.MaxTapChange(), control.Delay())
        yield Relay(number, element, [(compensated, compensated)], (control.ForwardBand() / 2 / target_v, *travel))


def _capacitor_relays(dss: Any, elements: dict[str, Element], layout: Layout) -> Iterator[Relay]:
    for control in dss.CapControls:
        pt_phase, override_bus = (dss.Properties.Value(name) for name in ("ptphase", "vbus"))
        name, element = control.Capacitor().lower(), elements.get(control.MonitoredObj().lower())
        if element is None or layout.capacitors.get(name) != 1 or not pt_phase.isdecimal() or override_bus:
            continue
        position = len(layout.regulators) + layout.capacitor_steps.index(name)
        terminal = np.flatnonzero(element.terminal == control.MonitoredTerm() - 1)
        on, off, travel = control.ONSetting(), control.OFFSetting(), (1, 0, 1, 1, control.Delay())
        if control.Mode() == _KVAR_CONTROL and on > off:
            per_var = 4 * _KVAR_HALF_BAND / (1000 * (on - off))
            unused = np.zeros(len(element.nodes), dtype=np.complex128)
            pairs = [(Signal(_across(element, 1, int(c))), Signal(unused, -1j * per_var, int(c))) for c in terminal]
            yield Relay(position, element, pairs, (_KVAR_HALF_BAND, *travel), 1 + per_var * 500 * (on + off))
        if control.Mode() != _VOLTAGE_CONTROL:
            on, off = (control.Vmin(), control.Vmax()) if control.UseVoltOverride() else (0, 0)
        dss.Capacitors.Name(name)
        phase = int(pt_phase) - 1
        if on < off and phase < len(terminal):
            other = terminal[(phase + 1) % len(terminal)] if dss.Capacitors.IsDelta() and len(terminal) > 1 else None
            sensed = Signal(_across(element, 2 / (control.PTRatio() * (on + off)), terminal[phase], other))
            yield Relay(position, element, [(sensed, sensed)], ((off - on) / (on + off), *travel))
