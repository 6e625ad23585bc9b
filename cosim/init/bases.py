"""Open a model whose voltage bases may be missing or wrong. Those that are sound are never replaced."""

import math
from contextlib import suppress

from feeders.errors import FeederError
from feeders.reader.master import open_feeder
from feeders.reader.syntax import quoted
from feeders.reader.voltage_bases import lists_bases, rated_levels_kv
from feeders.topology.circuit import Circuit

_ANY_BASE = ("Set VoltageBases=[1]",)
# From 1 pu with no load. A base that the model chose may be 433 V over 400 V, with a tap on top; the next standard
# level to one of OpenDSS's own defaults is further off than the second.
_FAR_PU, _FAR_BY_DEFAULT_PU = 0.125, 0.08
_SAME_LEVEL = 0.06  # 240 V is a rating for 230 V customers
_BETTER_PU = 0.05


def open_with_bases(model: str) -> tuple[Circuit, tuple[str, ...]]:
    """The circuit, and the commands that gave it bases from its equipment's ratings where its own do not suit it."""
    circuit, commands = _with_levels(model)
    if own := _for_single_buses(circuit):
        return Circuit(open_feeder(model, commands + own), takes_over_pv=True), commands + own
    return circuit, commands


def _for_single_buses(circuit: Circuit) -> tuple[str, ...]:
    """CalcVoltageBases goes by one node's voltage to ground, which on an ungrounded bus may be anything."""
    wrong = circuit.wrong_bases(voltage for bus in circuit.buses.values() for voltage in bus.voltages())
    levels_kv, commands = rated_levels_kv(circuit.dss) if wrong else [], []
    for name in wrong:
        found_kv = _level_kv(circuit, name)
        level_kv = min(levels_kv, key=lambda level: abs(math.log(level / found_kv)))
        if abs(found_kv / level_kv - 1) < _FAR_PU:
            with suppress(ValueError):  # a name that no command can hold
                commands.append(f"SetkVBase bus={quoted(name)} kVLL={level_kv:.5g}")
    return tuple(commands)


def _with_levels(model: str) -> tuple[Circuit, tuple[str, ...]]:
    try:
        feeder = open_feeder(model)
    except FeederError as error:
        try:
            commands = _commands(rated_levels_kv(open_feeder(model, _ANY_BASE).dss))
        except FeederError:
            raise error from None
        return Circuit(open_feeder(model, commands), takes_over_pv=True), commands
    circuit, listed = Circuit(feeder, takes_over_pv=True), lists_bases(feeder.dss)
    given_pu, vouched = _offsets_pu(circuit), _bases_of_loads(circuit)
    far_pu = _FAR_PU if listed else _FAR_BY_DEFAULT_PU
    wrong = {name for name, off in given_pu.items() if off > far_pu and circuit.buses[name].base_v not in vouched}
    if not wrong:
        return circuit, ()
    sound = [circuit.buses[name] for name in given_pu if listed and name not in wrong]
    levels_kv = rated_levels_kv(circuit.dss)
    if listed:
        found_kv = {_level_kv(circuit, name) for name in wrong}
        levels_kv = [min(levels_kv, key=lambda level: abs(math.log(level / kv))) for kv in found_kv]
    commands = _commands([*levels_kv, *(bus.base_v * math.sqrt(3) / 1000 for bus in sound)])
    with suppress(FeederError):
        mended = Circuit(open_feeder(model, commands), takes_over_pv=True)
        gains_pu = [given_pu.get(name, 0) - off for name, off in _offsets_pu(mended).items()]
        kept = all(math.isclose(bus.base_v, mended.buses[bus.name].base_v, rel_tol=1e-3) for bus in sound)
        if kept and max(gains_pu, default=0) > _BETTER_PU > -min(gains_pu):
            return mended, commands
    return circuit, ()


def _commands(levels_kv: list[float]) -> tuple[str, ...]:
    listed = dict.fromkeys(f"{level:.5g}" for level in sorted(levels_kv, reverse=True))
    return f"Set VoltageBases=[{' '.join(listed)}]", "CalcVoltageBases"


def _offsets_pu(circuit: Circuit) -> dict[str, float]:
    """For each live bus, how far its highest voltage is from 1 pu with no load."""
    buses = circuit.buses.values()
    return {bus.name: abs(max(map(bus.no_load_pu, bus.voltages())) - 1) for bus in buses if bus.voltages()}


def _level_kv(circuit: Circuit, name: str) -> float:
    bus = circuit.buses[name]
    return max(map(bus.no_load_pu, bus.voltages())) * bus.base_v * math.sqrt(3) / 1000


def _bases_of_loads(circuit: Circuit) -> set[float]:
    """Those at which every load is rated for its bus's base, to neutral or between lines."""
    agreeing: dict[float, bool] = {}
    for load, active in zip(circuit.loads, circuit.dss.Loads, strict=True):
        bus = circuit.buses[load.bus]
        fits = any(abs(1000 * active.kV() / (ratio * bus.base_v) - 1) < _SAME_LEVEL for ratio in (1, math.sqrt(3), 2))
        supplied = all(abs(bus.no_load_pu(voltage) - 1) < 2 * _FAR_PU for voltage in bus.voltages())
        agreeing[bus.base_v] = agreeing.get(bus.base_v, True) and fits and supplied
    return {base_v for base_v, agrees in agreeing.items() if agrees}
