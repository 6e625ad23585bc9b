"""Reduce a radial OpenDSS circuit to the single-phase feeder of the paper, in per unit on 1 MVA.

A network of balanced three-phase branches has an exact equivalent, its positive sequence. Any other is treated as the
paper treats IEEE 123, after Gan, Li, Topcu and Low (2015): power is spread evenly over three phases, and a line has the
mean self-impedance of its phases, with no mutual impedance.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from feeders.errors import FeederError
from feeders.export.elements import Followed
from feeders.export.radial_branch import admittance, equivalent, shunt_pu, with_tap_scaled
from feeders.export.radial_tree import Branch, Tree, refusal
from feeders.timeseries.loads import read_loads
from feeders.topology.elements import active_element

_TRIAL_TAP = 1.01
_UNBALANCE = 1e-3
_SOLVE_ATTEMPTS = 10


def reduce_to_single_phase(
    dss: Any,
    inverter_buses: Sequence[str],
    monitored: Sequence[str],
    load_names: Sequence[str],
    line_amps: Mapping[str, float],
    element_columns: Sequence[str] = (),
) -> dict[str, np.ndarray]:
    """The fields of ``eem.models.radial.RadialFeeder``. Taps and capacitors are left as they were found.

    The circuit's loads must be at their ratings, which give their power factors.
    """
    dss.Solution.SolveNoControl()
    tree = Tree(dss)
    z_pu = _impedances(tree.branches)
    shunts_pu = tree.fixed_shunts_pu()
    followed = Followed(element_columns)
    loads, load_fixed_mva = _loads(dss, tree, load_names, followed)
    fixed_mva = load_fixed_mva + _other_demand_mva(dss, tree, followed)
    return {
        "parent": np.array([branch.parent for branch in tree.branches], dtype=np.intp),
        "r_pu": z_pu.real,
        "x_pu": z_pu.imag,
        "ratio": np.array([branch.equivalent.ratio for branch in tree.branches]),
        "source_v2": np.array(tree.source_pu**2),
        "shunt_g_pu": shunts_pu.real,
        "shunt_b_pu": shunts_pu.imag,
        "fixed_mw": fixed_mva.real,
        "fixed_mvar": fixed_mva.imag,
        "inverter_bus": _bus_numbers(tree, [bus.partition(".")[0] for bus in inverter_buses]),
        "monitored_bus": _bus_numbers(tree, [voltage.partition(".")[0] for voltage in monitored]),
        **loads,
        **followed.arrays(dss),
        **_regulators(dss, tree),
        **_capacitors(dss, tree),
        **_line_limits(dss, tree, line_amps),
    }


def _impedances(branches: Sequence[Branch]) -> np.ndarray:
    exact = all(_is_balanced(branch) for branch in branches[1:])
    z_pu = np.array([b.equivalent.self_z_pu if b.is_line and not exact else b.equivalent.z_pu for b in branches])
    for branch, z in zip(branches, z_pu, strict=True):
        if not np.isfinite(z) or z.real < -1e-6 * abs(z):
            raise refusal(f"{branch.elements[0].name} has a negative resistance, or no finite impedance")
    return np.maximum(z_pu.real, 0) + 1j * z_pu.imag


def _is_balanced(branch: Branch) -> bool:
    """It has all of its parent's phases, and equal currents in them cause equal drops."""
    pattern_v = branch.equivalent.child.pattern_v
    live = pattern_v != 0
    drops = branch.equivalent.drop_v[live] / pattern_v[live]
    equal = np.abs(drops - drops.mean()).max() <= _UNBALANCE * abs(drops.mean())
    return bool(equal and live.sum() == np.count_nonzero(branch.upstream.pattern_v))


def _bus_numbers(tree: Tree, buses: Sequence[str]) -> np.ndarray:
    for bus in buses:
        if bus.lower() not in tree.index:
            raise refusal(f"no path from the source reaches bus {bus}")
    return np.array([tree.index[bus.lower()] for bus in buses], dtype=np.intp)


def _active_bus(dss: Any, tree: Tree) -> int:
    """The bus of the active element, or -1 where it has no supply."""
    number = tree.index.get(dss.CktElement.BusNames()[0].partition(".")[0].lower(), -1)
    if number < 0:
        return -1
    terminal = tree.branches[number].equivalent.child
    return number if set(dss.CktElement.NodeRef()) & set((terminal.nodes[terminal.pattern_v != 0] + 1).tolist()) else -1


def _loads(dss: Any, tree: Tree, names: Sequence[str], followed: Followed) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The loads that follow a profile, and the demand at each bus that does not."""
    found = {load.name: (_active_bus(dss, tree), load) for load, _ in zip(read_loads(dss), dss.Loads, strict=True)}
    played = [found.pop(name.lower()) for name in names]
    fixed_kva, kvar_per_kw = np.zeros(len(tree.branches) + 1, dtype=np.complex128), []  # the last has no supply
    for bus, load in found.values():
        fixed_kva[bus] += complex(load.kw, load.kvar)
    for bus, load in played:
        own_kvar = (column := f"load.{load.name}.kvar") in followed
        followed.add(bus, column, 1j, 0.0)
        fixed_kva[bus] += 0 if own_kvar else 1j * load.constant_kvar
        kvar_per_kw.append(0.0 if own_kvar else load.kvar_per_kw)
    return {
        "load_bus": np.array([bus for bus, _ in played], dtype=np.intp),
        "load_rated_kw": np.array([load.kw for _, load in played], dtype=np.float64),
        "load_kvar_per_kw": np.array(kvar_per_kw, dtype=np.float64),
    }, fixed_kva[:-1] / 1000


def _other_demand_mva(dss: Any, tree: Tree, followed: Followed) -> np.ndarray:
    """Generators, PV systems, storage and machines start from the power that they have now."""
    names = []
    more = dss.Circuit.FirstPCElement()
    while more:
        names.append(dss.CktElement.Name())
        more = dss.Circuit.NextPCElement()
    names = [name for name in names if name.partition(".")[0].lower() not in ("load", "vsource")]
    for _ in range(_SOLVE_ATTEMPTS):  # each carries on from the last, whatever the model's iteration limit
        if names and not dss.Solution.Converged():
            dss.Solution.SolveNoControl()
    if names and not dss.Solution.Converged():
        raise FeederError(f"the power flow does not converge, so the output of {names[0]} is unknown")
    demand_mva = np.zeros(len(tree.branches), dtype=np.complex128)
    for name in names:
        dss.Circuit.SetActiveElement(name)
        if dss.CktElement.NumTerminals() > 1:
            raise refusal(f"{name} is a converter between two buses")
        if (bus := _active_bus(dss, tree)) >= 0:
            demand_mva[bus] += (drawn_kva := _active_demand_kva(dss)) / 1000
            followed.add_converter(bus, name.lower(), "", drawn_kva)
    return demand_mva


def _active_demand_kva(dss: Any) -> complex:
    """The set output where there is one: outside its voltage band, an element's terminal power is not typical of it."""
    kind, _, name = dss.CktElement.Name().lower().partition(".")
    units = {"pvsystem": dss.PVsystems, "generator": dss.Generators}.get(kind)
    if units is not None:
        units.Name(name)
        return -complex(units.kW(), units.kvar())
    return complex(*dss.CktElement.TotalPowers())


def _branch_of_elements(tree: Tree) -> dict[str, int]:
    return {element.name: number for number, branch in enumerate(tree.branches) for element in branch.elements}


def _regulators(dss: Any, tree: Tree) -> dict[str, np.ndarray]:
    """How far each tap moves its branch's ratio: a third as far as itself, say, for one phase of a bank."""
    windings = dict.fromkeys((control.Transformer().lower(), control.TapWinding()) for control in dss.RegControls)
    branch_of = _branch_of_elements(tree)
    rows = []
    for name, winding in windings:
        if name not in dss.Transformers.AllNames():
            raise refusal(f"the regulator on {name} is not on a Transformer")
        dss.Transformers.Name(name)
        dss.Transformers.Wdg(winding)
        number, exponent, weight = branch_of.get(f"transformer.{name}", 0), 1, 0.0
        if number > 0:
            branch = tree.branches[number]
            exponent = 1 if dss.CktElement.BusNames()[winding - 1].partition(".")[0].lower() == branch.bus else -1
            moved = [
                with_tap_scaled(element, winding, _TRIAL_TAP) if element.name == f"transformer.{name}" else element
                for element in branch.elements
            ]
            change = equivalent(moved, branch.upstream, branch.equivalent.child).ratio - branch.equivalent.ratio
            weight = change / (_TRIAL_TAP**exponent - 1)
        rows.append((number, dss.Transformers.Tap(), exponent, weight))
    numbers, taps, exponents, weights = np.array(rows, dtype=np.float64).reshape(-1, 4).T
    return {"tap_branch": numbers.astype(np.intp), "taps": taps, "tap_exponent": exponents, "tap_weight": weights}


def _capacitors(dss: Any, tree: Tree) -> dict[str, np.ndarray]:
    """Each step's susceptance, read with that step alone switched in. Series capacitors are branches, and get none."""
    banks = dss.Capacitors
    branch_of = _branch_of_elements(tree)
    states = {bank.Name(): list(bank.States()) for bank in banks}
    buses = {bank.Name(): _active_bus(dss, tree) for bank in banks}
    # A CapControl opens the terminal as well as the last step. A terminal that is open with a step in stays open.
    opened = [bank.Name() for bank in banks if dss.CktElement.IsOpen(1, 0) and not any(bank.States())]
    shunts = [name for name in states if buses[name] >= 0 and f"capacitor.{name}" not in branch_of]
    b_pu = {name: [0.0] * len(steps) for name, steps in states.items()}
    for step in range(max((len(states[name]) for name in shunts), default=0)):
        probed = [name for name in shunts if step < len(states[name])]
        for name in probed:
            banks.Name(name)
            banks.States([int(other == step) for other in range(len(states[name]))])
            if name in opened:
                dss.CktElement.Close(1, 0)
        dss.Solution.BuildYMatrix(2, False)
        for name in probed:
            banks.Name(name)
            b_pu[name][step] = shunt_pu([active_element(dss)], tree.branches[buses[name]].equivalent.child).imag
    for name in shunts:
        banks.Name(name)
        banks.States(states[name])
        if name in opened:
            dss.CktElement.Open(1, 0)
    dss.Solution.BuildYMatrix(2, False)
    return {
        "capacitor_bus": np.array([max(buses[name], 0) for name in states for _ in states[name]], dtype=np.intp),
        "capacitor_b_pu": np.array([b for steps in b_pu.values() for b in steps], dtype=np.float64),
        "capacitors": np.array([state for steps in states.values() for state in steps], dtype=np.float64),
    }


def _line_limits(dss: Any, tree: Tree, line_amps: Mapping[str, float]) -> dict[str, np.ndarray]:
    """The branch current at which a line's most loaded conductor reaches its limit. A dead line cannot reach it."""
    branch_of = _branch_of_elements(tree)
    numbers, limits_pu = [], []
    for name, limit_amps in line_amps.items():
        if name.lower() not in dss.Lines.AllNames():
            raise FeederError(f"there is no line {name!r}", "limits.line_amps")
        if number := branch_of.get(f"line.{name.lower()}"):
            branch = tree.branches[number]
            line = [element for element in branch.elements if element.name == f"line.{name.lower()}"]
            amps = np.abs(admittance(line, branch.equivalent.child.nodes) @ branch.equivalent.drop_v).max()
            if amps > 0:
                numbers.append(number)
                limits_pu.append(limit_amps / amps)
    return {"limit_branch": np.array(numbers, dtype=np.intp), "limit_pu": np.array(limits_pu, dtype=np.float64)}
