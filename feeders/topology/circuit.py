"""An opened feeder, examined: its loads, buses and controls, and where inverters and meters can go."""

import fnmatch
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from feeders.errors import FeederError
from feeders.layout import Inverter, Layout, Regulator, Voltage
from feeders.names import listing, suggestion
from feeders.opendss.batch import LoadBatch
from feeders.opendss.properties import each_enabled, number, words
from feeders.opendss.taps import select_winding
from feeders.opendss.ties import tie_to_ground
from feeders.opendss.voltages import forget_solution
from feeders.reader.master import Feeder
from feeders.timeseries.controls import OFF
from feeders.timeseries.loads import read_load_settings, read_loads
from feeders.timeseries.omissions import omissions, stated_mode
from feeders.timeseries.recorder import read_converters
from feeders.timeseries.shapes import assigned_shapes
from feeders.timeseries.switches import read_switches
from feeders.topology.buses import Bus, energised_nodes, idle_secondaries, read_buses
from feeders.topology.elements import active_nodes, node_order, passive_elements
from feeders.topology.pv_systems import PvSystem, read_pv_systems
from feeders.topology.storage import Storage, read_storage, set_storage_aside

MAX_NODES = 200_000
_PLAUSIBLE_PU = (0.65, 1.55)  # capacitors and taps that were set for full load raise an idle feeder a long way
_KM_PER_UNIT = {0: 0.0, 1: 1.609344, 2: 0.3048, 3: 1.0, 4: 1e-3, 5: 3.048e-4, 6: 2.54e-5, 7: 1e-5, 8: 1e-6}
_HOLDS_VOLTAGE = 3  # a generator's model
_INVERTER_CONTROLS = ("InvControl", "ExpControl")


def make_ready(dss: Any, takes_over_pv: bool, takes_over_storage: bool = False) -> list[str]:
    """Freeze the controls, and remove whatever would scale the powers that a step sets.

    Gives the inverter controls that no longer act on PVSystems, as those are taken over.
    """
    dss.Text.Command("set controlmode=off loadmodel=powerflow cktmodel=multiphase loadmult=1 year=0 %growth=0")
    dss.Solution.MaxIterations(max(dss.Solution.MaxIterations(), 100))
    dss.Solution.MaxControlIterations(max(dss.Solution.MaxControlIterations(), 100))
    if takes_over_storage:
        set_storage_aside(dss)
    if not takes_over_pv:
        return []
    displaced = []
    for kind in _INVERTER_CONTROLS:
        for name in each_enabled(dss, kind):
            units = words(dss, "derlist") if kind == "InvControl" else []
            storage = [unit for unit in units if unit.startswith("storage.")]
            if not storage:
                dss.CktElement.Enabled(False)
            elif storage != units:
                dss.Properties.Value("derlist", f"[{' '.join(storage)}]")
            displaced += [f"{kind.lower()}.{name}"] * (not storage or storage != units)
    for _ in each_enabled(dss, "PVSystem"):
        dss.CktElement.Enabled(False)
    return displaced


def rebuild(dss: Any) -> None:
    """Bring the admittance matrix into line with the loads as they are now set.

    The first solution of a circuit with a voltage-holding generator does that for each load, but not for the matrix.
    From then on the difference would be drawn as power that no element accounts for.
    """
    if not dss.YMatrix.SolutionInitialized() and holds_voltage(dss):
        dss.Solution.SolveNoControl()
    dss.Solution.BuildYMatrix(2, False)


def holds_voltage(dss: Any) -> list[str]:
    return [generator.Name() for generator in dss.Generators if generator.Model() == _HOLDS_VOLTAGE]


class Circuit:
    def __init__(self, feeder: Feeder, *, takes_over_pv: bool = False, takes_over_storage: bool = False) -> None:
        self.dss = dss = feeder.dss
        if dss.Circuit.NumNodes() > MAX_NODES:
            raise FeederError(f"the feeder has {dss.Circuit.NumNodes()} nodes; the limit is {MAX_NODES}")
        self.takes_over_pv, self.takes_over_storage = takes_over_pv, takes_over_storage
        self._storage = read_storage(dss) if takes_over_storage else []
        self.storage_controls = set_storage_aside(dss) if takes_over_storage else []
        self.notes = list(feeder.notes)
        self.loads, self.load_settings = read_loads(dss), read_load_settings(dss)
        self.pv_systems, self.pq_files = read_pv_systems(dss), feeder.pq_files
        self.shapes, self.stated_mode = self.load_settings.shapes | assigned_shapes(dss), stated_mode(feeder)
        self.omissions, self.controls_off = omissions(feeder), dss.Solution.ControlMode() == OFF
        self.displaced_controls = make_ready(dss, takes_over_pv)
        self._batch = LoadBatch(dss, self.loads)
        dss.Solution.BuildYMatrix(2, True)
        self.elements = passive_elements(dss)
        self.energised = energised_nodes(self.elements, dss.Circuit.NumNodes())
        # A conductor beyond an open fuse is still part of the network, through its neighbours, but supplies nobody.
        self._supplied = energised_nodes(self.elements, dss.Circuit.NumNodes(), by_induction=False)
        self._isolated_nodes = tuple(np.array(node_order(dss))[~self.energised].tolist())
        tie_to_ground(dss, self._isolated_nodes)
        forget_solution(dss, len(self.energised) + 1)
        self._solve(np.zeros(len(self.loads)))
        self.buses = read_buses(dss, self.elements, self._supplied)
        self._isolated_pv = {pv.name for pv in self.pv_systems if not self._is_supplied(pv.bus)}
        self._check_supply()

    def _is_supplied(self, connection: str) -> bool:
        name, *numbers = connection.split(".")
        bus = self.buses.get(name)
        return bus is not None and all(
            bus.phasors_v.get(n) for n in map(int, numbers) if 0 < n < 4 and n != bus.neutral
        )

    def _solve(self, load_kw: np.ndarray, load_kvar: np.ndarray | None = None) -> bool:
        self.load_kw = load_kw
        self._batch.set_kw(load_kw, load_kvar)
        rebuild(self.dss)
        self.dss.Solution.SolveNoControl()
        return self.dss.Solution.Converged()

    def solve_at(self, load_kw: np.ndarray, load_kvar: np.ndarray | None = None) -> None:
        """Leave the circuit solved at this load, with no inverters."""
        if not self._solve(load_kw, load_kvar):
            raise FeederError(
                f"the power flow does not converge at the first step's load of {load_kw.sum():.0f} kW, with the "
                "inverters off. Lower profiles.load, or look for loads whose kV or kW is wrong and for a missing ground"
            )

    def _check_supply(self) -> None:
        dead = [name for name, bus in self.buses.items() if not any(bus.phasors_v.values())]
        isolated = f"{len(dead)} isolated buses have no path to the source ({listing(dead)})"
        if not all(np.isfinite(volts) for bus in self.buses.values() for volts in bus.phasors_v.values()):
            cause = f"{isolated}; connect or disable their elements" if dead else "look for a zero impedance"
            raise FeederError(f"OpenDSS finds no solution even at no load: {cause}")
        if dead:
            self.notes.append(f"{isolated}, so they are not monitored.")
        buses = self.buses.values()
        phases = [
            f"{bus.name}.{node}"
            for bus in buses
            for node in (1, 2, 3)
            if bus.phasors_v.get(node) == 0 and node != bus.neutral
        ]
        if opened := [name for name in phases if any(self.buses[name.rpartition(".")[0]].phasors_v.values())]:
            self.notes.append(
                f"{len(opened)} phases have no path to the source ({listing(opened)}) and are not monitored."
            )
        if self._isolated_pv:
            names = sorted(self._isolated_pv)
            self.notes.append(f"{len(names)} PVSystems are on isolated nodes and give nothing ({listing(names)}).")
        unserved = [load.Name() for load in self.dss.Loads if not self._supplied[active_nodes(self.dss)[0]]]
        if unserved:
            self.notes.append(f"{len(unserved)} loads are on isolated nodes and draw nothing ({listing(unserved)}).")

    def voltage_controls(self) -> list[str]:
        """The regulators and capacitors that would switch by themselves."""
        kinds = ("regcontrol", "capcontrol")
        return [f"{kind}.{name}" for kind in kinds for name in each_enabled(self.dss, kind)]

    def controllable_pv(self) -> list[PvSystem]:
        """The model's PVSystems that have a rating and a path to the source."""
        return [pv for pv in self.pv_systems if pv.pmpp_kw > 0 < pv.kva and pv.name not in self._isolated_pv]

    def controllable_storage(self) -> list[Storage]:
        """Of that which is taken over, all that has a path to the source."""
        return [unit for unit in self._storage if self._is_supplied(unit.bus)]

    def other_converters(self) -> list[str]:
        """The enabled generators, storage, machines and current sources, as ``class.name``."""
        names = [f"isource.{name}" for name in each_enabled(self.dss, "Isource")]
        more = self.dss.Circuit.FirstPCElement()
        while more:
            names.append(self.dss.CktElement.Name().lower())
            more = self.dss.Circuit.NextPCElement()
        return [name for name in dict.fromkeys(names) if not name.startswith(("load.", "vsource."))]

    def connect(self, bus: str, *, in_delta: bool = False) -> tuple[Voltage, ...]:
        """The legs of an inverter at "19" (all phases), "114.1" or "799.1.2" (between two)."""
        name, *numbers = bus.strip().lower().split(".")
        if name not in self.buses:
            raise FeederError(f"there is no bus {name!r}; {suggestion(name, self.buses)}")
        found = self.buses[name]
        if not found.voltages():
            raise FeederError(f"bus {name} is isolated from the source; close the switch to it or choose another bus")
        if not all(node.isdecimal() for node in numbers):
            raise FeederError(f"write the phases of {bus!r} as numbers, such as {name}.{found.phases[0]}")
        phases = [int(node) for node in numbers]
        neutral_named = len(phases) > 1 and phases[-1] in {0, *found.phasors_v} - {1, 2, 3, *found.phases} | {
            found.neutral
        }
        if neutral_named:
            phases.pop()
        if not set(phases) <= set(found.phases) or len(set(phases)) < len(phases):
            choices = " or ".join(f'"{_connection(voltage)}"' for voltage in found.voltages())
            missing = next((f"no phase {n}" for n in phases if n not in found.phases), "each phase only once")
            raise FeederError(f"bus {name} has {missing}; use {choices}")
        legs = self._legs(found, phases, neutral_named)
        if in_delta and len(phases) == 3:
            legs = tuple(map(found.between, phases, [*phases[1:], phases[0]]))
        self._check_bases(legs)
        return legs

    @staticmethod
    def _legs(bus: Bus, phases: list[int], neutral_named: bool) -> tuple[Voltage, ...]:
        if len(phases) == 2 and not neutral_named:
            return (bus.between(*phases),)
        if len(phases) == 3 and not neutral_named and bus.half_v:
            return tuple(bus.all_legs())
        if phases and bus.has_neutral:
            return tuple(bus.to_neutral(phase) for phase in phases)
        if len(phases) in (1, 2):
            example = _connection(bus.voltages()[0])
            raise FeederError(f'bus {bus.name} has no neutral; connect between two phases: "{example}"')
        return tuple(bus.all_legs())

    def own_inverter(self, unit: PvSystem | Storage) -> Inverter:
        return unit.inverter(self.connect(unit.bus, in_delta=unit.is_delta))

    def default_buses(self, inverters: Sequence[Inverter]) -> set[str]:
        """All but the idle, ungrounded secondaries."""
        in_use = {load.bus for load in self.loads} | {inverter.site for inverter in inverters}
        for name in self.other_converters():
            self.dss.Circuit.SetActiveElement(name)
            in_use.add(self.dss.CktElement.BusNames()[0].partition(".")[0].lower())
        idle = idle_secondaries(self.elements, self.buses, in_use)
        if idle:
            self.notes.append(
                f"Not monitored, as an ungrounded secondary that serves nothing: bus {listing(idle)}. "
                'limits.buses: ["*"] would include it.'
            )
        return set(self.buses) - set(idle)

    def matching_buses(self, pattern: str) -> list[str]:
        pattern = pattern.strip().lower()
        names = [pattern] if pattern in self.buses else fnmatch.filter(self.buses, pattern)
        if not names:
            raise FeederError(f"no bus matches {pattern!r}; {suggestion(pattern, self.buses)}")
        return names

    def voltages(self, buses: Iterable[str]) -> tuple[Voltage, ...]:
        chosen = set(buses)
        voltages = tuple(voltage for name, bus in self.buses.items() if name in chosen for voltage in bus.voltages())
        self._check_bases(voltages)
        return voltages

    def wrong_bases(self, voltages: Iterable[Voltage]) -> dict[str, float]:
        """The buses whose base cannot be right, each with its no-load voltage in pu."""
        levels = ((voltage.bus, self.buses[voltage.bus].no_load_pu(voltage)) for voltage in voltages)
        return {bus: v_pu for bus, v_pu in levels if not _PLAUSIBLE_PU[0] < v_pu < _PLAUSIBLE_PU[1]}

    def _check_bases(self, voltages: Sequence[Voltage]) -> None:
        levels = self.wrong_bases(voltages)
        if wrong := list(levels):
            base_kv = self.buses[wrong[0]].base_v * 3**0.5 / 1000
            raise FeederError(
                f"a voltage base is missing or wrong at {listing(wrong)}: with no load, bus {wrong[0]} is at "
                f"{levels[wrong[0]]:.2f} pu of {base_kv:.4g} kV. Add about {levels[wrong[0]] * base_kv:.3g} to "
                "'Set VoltageBases' and run 'CalcVoltageBases', or give an ungrounded bus its own with 'SetkVBase "
                f"bus={wrong[0]} kVLL={levels[wrong[0]] * base_kv:.3g}' (these can go in feeder.commands); "
                "or list those buses in limits.exclude"
            )

    def layout(self, inverters: Sequence[Inverter], voltages: tuple[Voltage, ...]) -> Layout:
        dss = self.dss
        lengths_km = {f"line.{line.Name()}": line.Length() * _KM_PER_UNIT[int(line.Units())] for line in dss.Lines}
        coordinates = {}
        for place, name in enumerate(self.buses):
            dss.Circuit.SetActiveBusi(place)
            if dss.Bus.Coorddefined():
                coordinates[name] = (dss.Bus.X(), dss.Bus.Y())
        return Layout(
            voltages=voltages,
            inverters=tuple(inverters),
            loads=self.loads,
            regulators=self._regulators(),
            capacitors={capacitor.Name(): capacitor.NumSteps() for capacitor in dss.Capacitors},
            takes_over_pv=self.takes_over_pv,
            coordinates=coordinates,
            source_bus=self.elements[0].buses[0],
            branches=tuple(
                (element.buses[0], bus, lengths_km.get(element.name, 0.0))
                for element in self.elements
                for bus in dict.fromkeys(element.buses[1:])
                if bus != element.buses[0]
            ),
            converters=read_converters(dss, self.buses, self.energised),
            switches=read_switches(dss),
            isolated_nodes=self._isolated_nodes,
            takes_over_storage=self.takes_over_storage,
        )

    def _regulators(self) -> tuple[Regulator, ...]:
        windings = dict.fromkeys(
            (control.Transformer().lower(), control.TapWinding()) for control in self.dss.RegControls
        )
        regulators, transformers = [], set(self.dss.Transformers.AllNames())
        for name, winding in windings:
            select_winding(self.dss, name, winding, name not in transformers)
            low, high, taps = (number(self.dss, key) for key in ("mintap", "maxtap", "numtaps"))
            regulators.append(
                Regulator(name, winding, (high - low) / max(taps, 1), low, high, name not in transformers)
            )
        return tuple(regulators)


def _connection(voltage: Voltage) -> str:
    bus, _, phases = voltage.name.rpartition(".")
    return f"{bus}.{phases.replace('-', '.')}"
