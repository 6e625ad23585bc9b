"""Which of a model's own shapes a scenario plays, and a note on each thing of the model's that it sets aside."""

import datetime as dt
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cosim.profiles.profile import ConstantProfile, Profile
from cosim.scenario.clock import DAY_S, midnight_s, standard_time
from cosim.scenario.feeder import BUNDLED_FEEDERS
from cosim.scenario.schema import Scenario
from cosim.scenario.sources import FileSource
from cosim.simulation.case import InputSeries
from cosim.simulation.inverters import with_starting_energy
from cosim.simulation.own_profiles import LoadKvar, MeanSun, OnArrays, OwnArrays, OwnLoads
from feeders.errors import FeederError
from feeders.layout import Layout, Schedule
from feeders.names import listing
from feeders.reader.files import decode
from feeders.timeseries.loads import LoadShapes
from feeders.timeseries.pv import Arrays, Weather
from feeders.timeseries.shapes import KINDS
from feeders.topology.circuit import Circuit

OWN = "from_feeder"


def with_own_model(
    scenario: Scenario, circuit: Circuit, layout: Layout, profiles: Mapping[str, Profile]
) -> tuple[Layout, InputSeries]:
    """``profiles`` are the scenario's, by key, but for those that come from the feeder. Adds to the circuit's notes."""
    played, replaced = _shaped_elements(scenario, circuit)
    schedule = _schedule(scenario, circuit, played)
    load, load_kvar, unrated = _loads(scenario, circuit, schedule, profiles)
    has_pv = np.array([unit.kw > 0 for unit in layout.inverters])
    pv = _pv(scenario, circuit, int(has_pv.sum()), schedule, profiles) if has_pv.any() else ConstantProfile(0, 0)
    pv = pv if has_pv.all() else OnArrays(pv, has_pv)
    follows = [name for name in played if schedule.shapes in circuit.shapes[name]]
    if scenario.helics.drives_source and (sources := [name for name in follows if name.startswith("vsource.")]):
        advice = f'add "{sources[0]}.{schedule.shapes}=none" to feeder.commands'
        raise FeederError(f"the shape of {sources[0]} would override the guest's voltage; {advice}", "helics.subscribe")
    if follows:
        circuit.notes.append(f"On the model's own {schedule.shapes} shapes: {listing(follows, 4)}.")
    omissions = [
        *circuit.omissions,
        *_unplayed(replaced, [name for name in played if name not in follows], unrated, schedule),
        *_overruled(scenario, circuit, layout),
    ]
    circuit.notes += omissions
    reactive = np.isfinite(load_kvar.at(0))
    layout = replace(
        layout,
        inverters=with_starting_energy(layout.inverters, pv, schedule.steps),
        schedule=schedule,
        shaped_sources=tuple(name for name in follows if name.startswith(("vsource.", "isource."))),
        reactive_loads=tuple(item.name for item, own in zip(layout.loads, reactive, strict=True) if own),
        omissions=tuple(omissions),
    )
    load_kw, pv_kw = (np.array([item.kw for item in items], dtype=float) for items in (layout.loads, layout.inverters))
    prices = profiles["prices.grid"], profiles["prices.feed_in"]
    return layout, InputSeries(load, pv, *prices, load_kw, pv_kw, load_kvar if reactive.any() else None)


def own_load_share(scenario: Scenario, circuit: Circuit) -> float:
    """What the loads draw in the first step on their own shapes, of their rating."""
    schedule = _schedule(scenario, circuit, _shaped_elements(scenario, circuit)[0])
    rated_kw = np.abs([load.kw for load in circuit.loads])
    shares = LoadShapes(circuit.dss, circuit.loads, circuit.load_settings, schedule).shares(0)
    return float(shares @ rated_kw / rated_kw.sum()) if rated_kw.any() else 1.0


def with_pq_columns(scenario: Scenario, circuit: Circuit) -> Scenario:
    """A load profile that is one of the model's own PQCSVFiles has P in one column and Q in the next, not two of P."""
    load = scenario.profiles.load
    if not (isinstance(load, FileSource) and not load.columns and load.files[0].resolve() in circuit.pq_files):
        return scenario
    if len(decode(load.files[0].read_bytes()).strip().partition("\n")[0].replace(",", " ").split()) != 2:
        return scenario  # it has a column of hours too
    circuit.notes.append(
        f"profiles.load: {load.files[0].name} is a P,Q shape of the model, so its columns are P and Q."
    )
    p, q = (load.model_copy(update={"columns": (column,)}) for column in "12")
    given_q = scenario.profiles.load_q
    profiles = scenario.profiles.model_copy(update={"load": p, "load_q": q if given_q is None else given_q})
    return scenario.model_copy(update={"profiles": profiles})


def _shaped_elements(scenario: Scenario, circuit: Circuit) -> tuple[list[str], list[str]]:
    """Those that keep their shapes, and those that the scenario's profiles take over."""
    taken: set[str] = set()
    if OWN not in (scenario.profiles.load, scenario.profiles.load_q):
        taken |= {f"load.{load.name}" for load in circuit.loads if load.status == "variable"}
    if circuit.takes_over_pv and scenario.profiles.pv != OWN:
        taken |= {f"pvsystem.{pv.name}" for pv in circuit.pv_systems}
    return [name for name in circuit.shapes if name not in taken], [name for name in circuit.shapes if name in taken]


def _schedule(scenario: Scenario, circuit: Circuit, played: list[str]) -> Schedule:
    """One mode for the whole circuit, as in OpenDSS: the model's own, or else the one that plays the most shapes."""
    time, kind = scenario.time, str(scenario.feeder.shapes)
    if kind == "auto":
        counts = Counter(mode for name in played for mode in circuit.shapes[name])
        counts.update(mode for pv in circuit.pv_systems for mode in pv.t_shapes)
        has_own_yearly = any(circuit.shapes[name].get("yearly") != circuit.shapes[name].get("daily") for name in played)
        preferred = ("yearly", *KINDS) if time.date and has_own_yearly else KINDS
        stated = circuit.stated_mode
        kind = stated if stated and (counts[stated] or not counts) else max(preferred, key=lambda mode: counts[mode])
    start_s, clock = float(time.start_s), time.clock
    if kind == "yearly" and time.date:
        ahead = standard_time(clock.zone, time.date).utcoffset(None).total_seconds() if clock.zone else 0
        start_s = (clock.utc_s(0).item() + ahead - midnight_s(dt.date(time.date.year, 1, 1))) % (366 * DAY_S)
    return Schedule(kind, start_s, time.step_s, time.steps)


def _loads(
    scenario: Scenario, circuit: Circuit, schedule: Schedule, profiles: Mapping[str, Profile]
) -> tuple[Profile, Profile, list[str]]:
    """Multiples of the rated kW; kvar; and the loads whose actual kW cannot be a multiple of anything."""
    loads, own_p, load_q = circuit.loads, scenario.profiles.load == OWN, scenario.profiles.load_q
    exempt = np.array([load.status != "variable" for load in loads], dtype=bool)
    if exempt.any() and not own_p:
        names = listing(load.name for load in loads if load.status != "variable")
        circuit.notes.append(f"Fixed and exempt loads do not follow profiles.load: {names}.")
    if own_p and not any(name.startswith("load.") for name in circuit.shapes):
        circuit.notes.append("profiles.load is from_feeder, but no load has a shape, so each draws its rating.")

    def on_own_shapes(chosen: np.ndarray) -> tuple[LoadShapes, np.ndarray]:
        places = np.flatnonzero(chosen)
        return LoadShapes(circuit.dss, [loads[n] for n in places], circuit.load_settings, schedule), places

    ones = ConstantProfile(1, len(loads))
    shapes, chosen = on_own_shapes(exempt | own_p)
    load = profiles.get("profiles.load", ones)
    unrated, load = shapes.unrated, OwnLoads(load, shapes, chosen) if len(chosen) else load
    if load_q == OWN and not own_p:
        shapes, chosen = on_own_shapes(np.ones_like(exempt))
    takes_q = ~exempt & np.array([load_q is not None and not item.keeps_kvar for item in loads], dtype=bool)
    own = np.where(takes_q[chosen], load_q == OWN, shapes.own_kvar)
    rated_kvar = np.where(takes_q, [item.kvar for item in loads], np.nan)
    return load, LoadKvar(profiles.get("profiles.load_q", ones), rated_kvar, shapes, chosen, own), unrated


def _pv(
    scenario: Scenario, circuit: Circuit, arrays: int, schedule: Schedule, profiles: Mapping[str, Profile]
) -> Profile:
    systems = circuit.controllable_pv()
    if scenario.profiles.pv != OWN and not (circuit.takes_over_pv and systems):
        return profiles["profiles.pv"]
    if not systems:
        raise FeederError("the feeder has no PVSystem whose sun to take; give a number or a file", "profiles.pv")
    if circuit.takes_over_pv and any(pv.cut_in_kw > 0 for pv in systems):
        circuit.notes.append("The model's PVSystems give nothing below their %CutIn, which is 20 unless it says so.")
    if scenario.profiles.pv != OWN:
        return OwnArrays(Arrays(systems), profiles["profiles.pv"])
    weather = Weather(circuit.dss, systems, circuit.shapes, schedule)
    if steady := [pv.name for pv in systems if f"pvsystem.{pv.name}" not in circuit.shapes]:
        circuit.notes.append(f"With no shape, these PVSystems keep their irradiance day and night: {listing(steady)}.")
    if circuit.takes_over_pv:
        return OwnArrays(Arrays(systems), weather)
    circuit.notes.append("The listed inverters take the mean irradiance of the model's PVSystems.")
    return MeanSun(weather, np.array([pv.pmpp_kw for pv in systems]), arrays)


def _unplayed(replaced: list[str], of_other_modes: list[str], unrated: list[str], schedule: Schedule) -> list[str]:
    found = [
        f"The model's {kind} shapes are not played, as {key} replaces them ({listing(names, 4)}); "
        f"`{key}: from_feeder` would play them."
        for kind, prefix, key in (("load", "load.", "profiles.load"), ("PV", "pvsystem.", "profiles.pv"))
        if (names := [name for name in replaced if name.startswith(prefix)])
    ]
    if of_other_modes:
        found.append(
            f"The run is in {schedule.shapes} mode, in which these have no shape and stay constant, as in OpenDSS: "
            f"{listing(of_other_modes, 4)}. feeder.shapes chooses another mode."
        )
    if unrated:
        found.append(f"A load rated 0 kW does not play its shape of actual kW ({listing(unrated)}); give it a kW.")
    return found


def _overruled(scenario: Scenario, circuit: Circuit, layout: Layout) -> list[str]:
    found, taken = [], circuit.pv_systems if circuit.takes_over_pv else []
    if circuit.displaced_controls:
        found.append(f"{listing(circuit.displaced_controls)} is off for the PVSystems, which the scenario controls.")
    if storage := circuit.controllable_storage():
        found.append(
            f"The policy replaces the dispatch, shapes and Q of Storage {listing(unit.name for unit in storage)}."
        )
    if circuit.storage_controls:
        found.append(f"{listing(circuit.storage_controls)} is off for the Storage, which the scenario controls.")
    for label in dict.fromkeys(label for unit in storage for label in unit.ignored):
        names = listing(unit.name for unit in storage if label in unit.ignored)
        found.append(f"Under control, Storage {names} does without its {label}.")
    if reactive := [pv.name for pv in taken if pv.gives_q]:
        found.append(f"The policy's Q replaces the PF or kvar of PVSystem {listing(reactive)}.")
    if ruled := [pv.name for pv in taken if pv.has_own_rules]:
        found.append(
            f"PVSystem {listing(ruled)} gives its setpoint at any voltage, with priority for Q, whatever its own "
            "Model, VMinpu, VMaxpu and priorities."
        )
    if scenario.profiles.pv != OWN and (heated := [pv.name for pv in taken if pv.t_shapes and pv.by_temperature]):
        found.append(f"The temperature shape of PVSystem {listing(heated)} is played only with its own sun.")
    if scenario.feeder.controls == "fixed":
        if scenario.feeder.model not in BUNDLED_FEEDERS and (held := circuit.voltage_controls()):
            found += [f"feeder.controls is fixed, so these do not act: {listing(held, 4)}."] * (
                not circuit.controls_off
            )
    elif circuit.controls_off:
        found.append(f"The model turns its controls off, but feeder.controls is {scenario.feeder.controls}.")
    if autos := [unit.transformer for unit in layout.regulators if unit.is_auto]:
        found.append(f"The controller's model does not follow the tap of AutoTrans {listing(autos)}.")
    return found
