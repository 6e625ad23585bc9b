"""Choose a feeder's inverters, load, controls and limits, so that the limits can be kept but only by control."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from cosim.init.bases import open_with_bases
from cosim.init.screening import Envelope, Screening
from cosim.scenario.loading import load_scenario
from cosim.scenario.schema import Scenario
from cosim.simulation.own_model import OWN, own_load_share
from feeders.errors import FeederError
from feeders.layout import Inverter, Layout
from feeders.reader.master import Feeder, open_feeder
from feeders.topology.buses import supply_buses
from feeders.topology.circuit import Circuit
from feeders.topology.siting import weak_sites

STANDARD_PU = (0.95, 1.05)
WIDEST_PU = (0.90, 1.10)  # no supply standard allows more for long
START, STEP_S, WINDOW_S = "11:30", 30, 600
OVERLOAD = 1.1
NOON_LOAD = 0.5  # of the rating, in the homes profile
MOST_PV_PER_LOAD = 1.5  # at noon, the reverse flow is then about the rated load
LEAST_PV_PER_LOAD = 0.1  # less would not show in the feeder's load
_MOST_RISE_PU = 0.07  # from that least, at any one site: the usual room, and the overshoot
_PLANTS = 3
_LARGE_NODES = 2000
_LOAD_SCALES = (1.0, 0.8, 0.6, 0.4, 0.2)
_MARGIN_PU = 0.005  # between the voltages with no PV and the limits
_INSTANT_ROOM_PU = 0.02
_OVERSHOOT_PU = 0.02  # how far proposed plants would go beyond the upper limit, uncontrolled
_WORTHWHILE_PU = 0.003
_UNSOLVED_PU = 0.5  # below this, OpenDSS has turned the loads into impedances
_SIZINGS = 5

Band = tuple[float, float]


@dataclass(frozen=True)
class Setting:
    """How the feeder is opened and run."""

    model: str
    bases: tuple[str, ...]  # commands that give it voltage bases
    settling: tuple[str, ...] = ()  # commands that bring its taps and capacitors to the run's load
    heaviest_scale: float = _LOAD_SCALES[0]
    automatic: bool = False
    own_load: bool = False  # the loads play the model's own shapes
    own_sun: bool = False

    def feeder(self) -> Feeder:
        return open_feeder(self.model, self.bases + self.settling)

    def open(self) -> Circuit:
        return Circuit(self.feeder(), takes_over_pv=True)

    def scenario(self, steps: int) -> Scenario:
        profiles = {key: OWN for key, own in (("load", self.own_load), ("pv", self.own_sun)) if own}
        time = {"start": START, "step_s": STEP_S, "steps": steps}
        return load_scenario({"feeder": {"model": self.model}, "inverters": OWN, "time": time, "profiles": profiles})


@dataclass(frozen=True)
class Proposal:
    setting: Setting
    is_large: bool
    steps: int
    load_kw: float
    load_scale: float
    from_feeder: bool
    inverters: tuple[Inverter, ...]
    rise_pu_per_kw: dict[str, float]  # at each proposed plant's bus
    unlit_pu: Band  # the voltages with no PV
    uncontrolled_pu: Band | None  # None where the power flow then fails
    average_pu: Band
    supply_buses: tuple[str, ...]  # these two kinds are not monitored
    baseless_buses: tuple[str, ...]
    faults: tuple[str, ...]  # the voltages that no limit may be widened to hold

    @property
    def needs_control(self) -> bool:
        (low, high), reached = self.average_pu, self.uncontrolled_pu
        return reached is None or reached[0] < low - _WORTHWHILE_PU or reached[1] > high + _WORTHWHILE_PU

    @property
    def instant_pu(self) -> Band:
        low, high = round(self.average_pu[0] - _INSTANT_ROOM_PU, 3), round(self.average_pu[1] + _INSTANT_ROOM_PU, 3)
        return max(low, WIDEST_PU[0]), min(high, WIDEST_PU[1])


class _Unsolved(FeederError):
    pass


def propose(model: str, keeps_limits: Callable[[Proposal], bool]) -> Proposal:
    """Controls act only where a closed-loop check shows that the limits are then kept. Raises FeederError."""
    circuit, bases = open_with_bases(model)
    own_sun = any(f"pvsystem.{pv.name}" in circuit.shapes for pv in circuit.controllable_pv())
    setting = Setting(model, bases, own_sun=own_sun)
    if any(name.startswith("load.") for name in circuit.shapes):
        with suppress(_Unsolved):
            return _controlled(circuit, replace(setting, own_load=True), keeps_limits)
    return _controlled(circuit, setting, keeps_limits)


def _controlled(circuit: Circuit, setting: Setting, keeps_limits: Callable[[Proposal], bool]) -> Proposal:
    if not circuit.voltage_controls():
        return _sited(circuit, setting)
    load_mult, heaviest = circuit.load_settings.multiplier, _LOAD_SCALES[0]
    if not _is_large(circuit):
        with suppress(_Unsolved):
            proposal = _sited(circuit, replace(setting, automatic=True))
            if keeps_limits(proposal):
                return proposal
            heaviest = proposal.load_scale
    share = own_load_share(setting.scenario(1), circuit) if setting.own_load else NOON_LOAD * heaviest
    settling = (
        f"Set ControlMode=Static MaxControlIter=100 MaxIterations=100 LoadMult={share * load_mult:.4g}",
        "Solve",
        f"Set LoadMult={load_mult:.12g}",
    )
    held = replace(setting, settling=settling, heaviest_scale=heaviest)
    return _sited(held.open(), held)


def _is_large(circuit: Circuit) -> bool:
    return len(circuit.energised) > _LARGE_NODES


def _sited(circuit: Circuit, setting: Setting) -> Proposal:
    """Plants go on single-phase laterals only if the main feeder is too stiff or too well regulated to mind them."""
    proposal = _propose(circuit, setting, laterals=False)
    if proposal.from_feeder or proposal.needs_control:
        return proposal
    on_laterals = _propose(circuit, setting, laterals=True)
    return on_laterals if on_laterals.needs_control else proposal


def _propose(circuit: Circuit, setting: Setting, *, laterals: bool) -> Proposal:
    own = [circuit.own_inverter(pv) for pv in circuit.controllable_pv()]
    monitored = circuit.default_buses(own)
    baseless = circuit.wrong_bases(voltage for name in monitored for voltage in circuit.buses[name].voltages())
    served = {load.bus for load in circuit.loads} | {unit.site for unit in own}
    circuit.voltages(served & set(baseless))  # refuses them: a customer is never left out to make a run pass
    load_kw, sites = sum(max(load.kw, 0) for load in circuit.loads), {}
    if not own:
        weakest = _MOST_RISE_PU / (LEAST_PV_PER_LOAD * load_kw) if load_kw else math.inf
        sites = weak_sites(circuit, monitored - set(baseless), _PLANTS, laterals=laterals, weakest_pu_per_kw=weakest)
    inverters = own or [Inverter(f"pv_{bus}", bus, 1, 1, OVERLOAD, circuit.connect(bus)) for bus in sites]
    if not inverters:
        circuit.voltages(monitored)  # names a wrong base, if that is the cause
        raise FeederError("no bus is energised, so there is nowhere to put an inverter")
    layout = circuit.layout(inverters, circuit.voltages(monitored - set(baseless)))
    supply = supply_buses(circuit.elements, {load.bus for load in layout.loads} | {unit.site for unit in inverters})
    watched = np.array([voltage.bus not in supply for voltage in layout.voltages])

    steps = (2 if _is_large(circuit) else 6) * WINDOW_S // STEP_S
    screening = Screening(circuit, layout, setting.scenario(steps), lambda: setting.feeder().dss)
    load_scale, unlit = _load_level(screening, layout, watched, setting)
    unlit_pu = unlit.of(watched)
    low, high = _band_around(unlit_pu)

    def uncontrolled(kw: np.ndarray, kva: np.ndarray) -> Band | None:
        envelope = screening.envelope(load_scale, kw, kva, automatic=setting.automatic)
        return envelope.of(watched) if envelope else None

    if own:
        uncontrolled_pu = uncontrolled(*_ratings(own))
    else:
        sizes_kw, uncontrolled_pu = _sizes(np.array([*sites.values()]), load_kw, high - unlit_pu[1], high, uncontrolled)
        inverters = [replace(unit, kw=kw, kva=kw) for unit, kw in zip(inverters, sizes_kw.tolist(), strict=True)]
    least = screening.envelope(load_scale, *_ratings(inverters), automatic=setting.automatic, export=False) or unlit
    unavoidable_pu = min(unlit_pu[0], least.of(watched)[0]), max(unlit_pu[1], least.of(watched)[1])
    low, high = _band_around(unavoidable_pu)
    high = _binding(high, unavoidable_pu, uncontrolled_pu)
    beyond = (unlit.low_pu < low + _MARGIN_PU) | (unlit.high_pu > high - _MARGIN_PU)
    supply_is_beyond = bool((beyond & ~watched).any())
    return Proposal(
        setting=setting,
        is_large=_is_large(circuit),
        steps=steps,
        load_kw=load_kw,
        load_scale=load_scale,
        from_feeder=bool(own),
        inverters=tuple(inverters),
        rise_pu_per_kw=sites,
        unlit_pu=unlit_pu,
        uncontrolled_pu=uncontrolled_pu,
        average_pu=(low, high),
        supply_buses=tuple(sorted(supply)) if supply_is_beyond else (),
        baseless_buses=tuple(sorted(baseless)),
        faults=_faults(layout, unlit, watched),
    )


def _ratings(inverters: list[Inverter]) -> tuple[np.ndarray, np.ndarray]:
    return np.array([unit.kw for unit in inverters]), np.array([unit.kva for unit in inverters])


def _load_level(screening: Screening, layout: Layout, watched: np.ndarray, setting: Setting) -> tuple[float, Envelope]:
    """The heaviest load at which no voltage is low with no PV, or else about the least far out."""
    dark, tried = np.zeros(len(layout.inverters)), []
    for scale in (
        scale for scale in _LOAD_SCALES[: 1 if setting.own_load else None] if scale <= setting.heaviest_scale
    ):
        envelope = screening.envelope(scale, dark, dark, automatic=setting.automatic)
        if envelope is None:
            continue
        low, high = envelope.of(watched)
        if low >= STANDARD_PU[0] + _MARGIN_PU:
            return scale, envelope
        if low > _UNSOLVED_PU:
            tried.append((STANDARD_PU[0] - low + max(high - STANDARD_PU[1], 0), scale, envelope))
    if not tried:
        raise _Unsolved(
            f"the power flow does not converge, or the voltage collapses, even at {_LOAD_SCALES[-1]:g} of the noon "
            f"load (the loads are rated {sum(load.kw for load in layout.loads):,.0f} kW in all). Look for loads "
            "whose kV or kW is wrong, for line lengths in the wrong unit, and for a missing ground"
        )
    least_pu = min(excess_pu for excess_pu, *_ in tried)
    return next((scale, envelope) for excess_pu, scale, envelope in tried if excess_pu <= least_pu + 0.01)


def _band_around(v_pu: Band) -> Band:
    """The standard band, widened in hundredths where the feeder needs it, but never beyond the widest."""
    low, high = math.floor(100 * (v_pu[0] - _MARGIN_PU)) / 100, math.ceil(100 * (v_pu[1] + _MARGIN_PU)) / 100
    return max(min(low, STANDARD_PU[0]), WIDEST_PU[0]), min(max(high, STANDARD_PU[1]), WIDEST_PU[1])


def _faults(layout: Layout, unlit: Envelope, watched: np.ndarray) -> tuple[str, ...]:
    faults = []
    for side, v_pu, limit, causes in (
        (-1, unlit.low_pu, WIDEST_PU[0], "the loads' kW and kV, the line lengths and the bus's voltage base"),
        (1, unlit.high_pu, WIDEST_PU[1], "the source's pu, the taps, the capacitors and the bus's voltage base"),
    ):
        beyond = np.where(watched, side * (v_pu - limit), 0)
        if count := int((beyond > 0).sum()):
            worst = layout.voltages[beyond.argmax()]
            reached_pu = v_pu[beyond.argmax()]
            faults.append(
                f"With no PV, {count} voltages are {'above' if side > 0 else 'below'} {limit:.2f} pu; the worst is "
                f"{worst.name}, at {reached_pu:.3f} pu ({reached_pu * worst.base_v:,.0f} V). No limit is widened that "
                f"far, so expect the run to fail validation. Check {causes}."
            )
    return tuple(faults)


def _binding(high: float, least_pu: Band, uncontrolled_pu: Band | None) -> float:
    """An upper limit that the plants would not reach comes down to where they do, if there is room for that."""
    if uncontrolled_pu is None or uncontrolled_pu[1] > high + 2 * _WORTHWHILE_PU:
        return high
    lowered = math.ceil(200 * max(least_pu[1] + _MARGIN_PU, (least_pu[1] + uncontrolled_pu[1]) / 2 - 0.005)) / 200
    if least_pu[0] < WIDEST_PU[0]:  # Such a feeder needs every rise that it can get.
        return high
    return min(lowered, high) if lowered < uncontrolled_pu[1] - _WORTHWHILE_PU else high


def _sizes(
    rise_pu_per_kw: np.ndarray,
    load_kw: float,
    room_pu: float,
    high: float,
    uncontrolled: Callable[[np.ndarray, np.ndarray], Band | None],
) -> tuple[np.ndarray, Band | None]:
    """Larger plants on stronger buses, scaled together by bisection until they overshoot ``high``."""
    shares = rise_pu_per_kw**-0.5 / (rise_pu_per_kw**-0.5).sum()
    estimate_kw = (max(room_pu, 0) + _OVERSHOOT_PU) / (
        shares * rise_pu_per_kw
    ).max()  # leaves out what the plants share
    least_kw, most_kw = 0.0, MOST_PV_PER_LOAD * load_kw or estimate_kw
    total_kw, floor_kw, best = most_kw, LEAST_PV_PER_LOAD * load_kw, None
    for attempt in range(4 * _SIZINGS):
        sizes_kw = np.array([float(f"{kw:.2g}") for kw in total_kw * shares])
        reached_pu = uncontrolled(sizes_kw, sizes_kw)
        overshoot_pu = reached_pu[1] - high if reached_pu else math.inf
        if reached_pu and (best is None or abs(overshoot_pu - _OVERSHOOT_PU) < best[0]):
            best = abs(overshoot_pu - _OVERSHOOT_PU), sizes_kw, reached_pu
        least_kw, most_kw = (total_kw, most_kw) if overshoot_pu < _OVERSHOOT_PU else (least_kw, total_kw)
        small = best is not None and total_kw <= floor_kw and overshoot_pu >= _OVERSHOOT_PU
        if least_kw == most_kw or small or (best and (best[0] < _OVERSHOOT_PU / 4 or attempt > _SIZINGS)):
            break
        total_kw = (least_kw + most_kw) / 2 if least_kw else min(most_kw / 2, estimate_kw)
        total_kw = max(total_kw, floor_kw) if most_kw > floor_kw else total_kw  # less only if that has no solution
    return best[1:] if best else (sizes_kw, None)
