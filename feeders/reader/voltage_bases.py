"""Per-unit voltages mean nothing without the right base at every bus."""

from itertools import chain, combinations
from typing import Any

import numpy as np

from feeders.errors import FeederError
from feeders.opendss.ties import tie_to_ground
from feeders.timeseries.switches import unsupplied_nodes
from feeders.topology.elements import as_complex

# With no load, a live bus lies in this range of a base that suits it. Bases in use are further apart than this.
_PLAUSIBLE_PU = (0.75, 1.25)
_LIVE_VOLTS = 20.0
_DEFAULT_LEVELS_KV = (0.208, 0.48, 12.47, 24.9, 34.5, 115.0, 230.0)


class VoltageBases:
    """Follows what a model's scripts do about voltage bases, and finishes the job if they have said enough."""

    def __init__(self, dss: Any) -> None:
        self.listed = False  # the model has Set VoltageBases
        self._dss = dss
        self._no_load_volts: dict[str, list[complex]] = {}

    def calculate(self) -> None:
        """CalcVoltageBases. Beside an isolated unit of no power its matrix is singular, and its answer arbitrary."""
        dss = self._dss
        if any(not (unit.kW() or unit.kvar()) for units in (dss.Loads, dss.Generators) for unit in units):
            dss.Solution.BuildYMatrix(2, True)
            tie_to_ground(dss, unsupplied_nodes(dss)[0])
        dss.Text.Command("calcvoltagebases")
        phasors: dict[str, list[complex]] = {}
        volts = as_complex(self._dss.Circuit.AllBusVolts()).tolist()
        for node, phasor in zip(self._dss.Circuit.AllNodeNames(), volts, strict=False):
            if abs(phasor) > _LIVE_VOLTS:
                phasors.setdefault(node.partition(".")[0], []).append(phasor)
        self._no_load_volts = phasors

    def complete(self) -> list[str]:
        """Leave every bus with a base, or raise FeederError. Returns notes for the user."""
        notes = []
        bases_kv = self._bases_kv()
        if missing := [bus for bus, base in bases_kv.items() if not base > 0]:
            if not self.listed:
                levels = " ".join(f"{level:g}" for level in rated_levels_kv(self._dss))
                raise FeederError(
                    f"there is no voltage base at {_some(missing)}, so per-unit voltages are unknown. Add "
                    f'"Set VoltageBases=[{levels}]" (every line-to-line kV in the model) and then '
                    '"CalcVoltageBases" to the end of the master file, or to feeder.commands'
                )
            bases_kv = self._fill_in(bases_kv)
            notes.append(f"Ran CalcVoltageBases for {_some(missing)}, which had no voltage base.")
        live = {bus: volts for bus, volts in self._no_load_volts.items() if bases_kv.get(bus)}
        if odd := [bus for bus, volts in live.items() if not _suits(volts, 1000 * bases_kv[bus])]:
            v_pu = max(map(abs, live[odd[0]])) / bases_kv[odd[0]] / 1000
            notes.append(
                f"The voltage base looks wrong at {_some(odd)}: with no load, {odd[0]} is at {v_pu:.2f} pu. "
                "Set VoltageBases must list every line-to-line kV in the model."
            )
        return notes

    def _bases_kv(self) -> dict[str, float]:
        bases = {}
        for index, bus in enumerate(self._dss.Circuit.AllBusNames()):
            self._dss.Circuit.SetActiveBusi(index)
            bases[bus] = self._dss.Bus.kVBase()
        return bases

    def _fill_in(self, before_kv: dict[str, float]) -> dict[str, float]:
        """CalcVoltageBases moves no tap, but it overwrites bases that the model set one by one."""
        self.calculate()
        for bus, base in self._bases_kv().items():
            if 0 < before_kv[bus] != base:
                self._dss.Text.Command(f'setkvbase bus="{bus}" kvln={before_kv[bus]!r}')
        return self._bases_kv()


def _suits(phasors_v: list[complex], base_v: float) -> bool:
    """To ground, or else between lines, as on a delta with a high leg or a grounded corner."""
    between = (abs(first - second) / np.sqrt(3) for first, second in combinations(phasors_v, 2))
    return any(
        _PLAUSIBLE_PU[0] < volts / base_v < _PLAUSIBLE_PU[1] for volts in chain([max(map(abs, phasors_v))], between)
    )


def rated_levels_kv(dss: Any) -> list[float]:
    """The line-to-line levels that the sources and transformer windings are rated for, highest first."""
    levels = [source.BasekV() * (1 if source.Phases() > 1 else np.sqrt(3)) for source in dss.Vsources]
    for transformer in dss.Transformers:
        for winding in range(transformer.NumWindings()):
            transformer.Wdg(winding + 1)
            between_phases = dss.CktElement.NumPhases() > 1 or transformer.IsDelta()
            level = transformer.kV() * (1 if between_phases else np.sqrt(3))
            if all(abs(level - known) > 0.06 * known for known in levels):
                levels.append(level)
    return sorted({float(f"{level:.4g}") for level in levels}, reverse=True)


def lists_bases(dss: Any) -> bool:
    """Whether the model has its own list, instead of the one that OpenDSS starts with."""
    return tuple(dss.Settings.VoltageBases()) != _DEFAULT_LEVELS_KV


def _some(buses: list[str]) -> str:
    if len(buses) == 1:
        return f"bus {buses[0]}"
    return f"{len(buses)} buses ({', '.join(buses[:3])}{', ...' if len(buses) > 3 else ''})"
