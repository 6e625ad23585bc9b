"""The circuit that a run used, beside the one that OpenDSS compiles by itself, both solved at the model's own load."""

import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from feeders.layout import Load
from feeders.opendss.batch import LoadBatch
from feeders.opendss.engine import library, new_engine
from feeders.opendss.properties import each_enabled
from feeders.opendss.ties import TIE, tie_to_ground
from feeders.opendss.voltages import forget_solution
from feeders.reader.compiled import Copy
from feeders.reader.master import open_feeder
from feeders.reader.opened import disable_opened
from feeders.timeseries.loads import growth_factor
from feeders.timeseries.switches import set_normal_states
from feeders.topology.circuit import rebuild
from feeders.topology.elements import as_complex

_TOLERANCES_PU = (1e-7, 1e-5)  # the second is for load models that jump at the edge of their band
_GENERATION = ("generator.", "pvsystem.", "storage.")
_SAME_BASE = 1e-3


@dataclass(frozen=True)
class Solved:
    elements: frozenset[str]
    volts: dict[str, complex]  # by node; empty if there is no solution
    load_kva: complex
    generation_kva: complex


@dataclass(frozen=True)
class Comparison:
    ours: Solved
    theirs: Solved
    base_v: dict[str, float]  # ours, by bus
    rebased: list[str]  # the buses whose base is not the master's own


def compare(model: str, commands: Sequence[str], layout: Mapping[str, Any]) -> Comparison:
    """``layout`` is a Layout as plain values. Raises NotCompiled and FeederError."""
    feeder, theirs = open_feeder(model, commands), new_engine()
    ours, isolated = feeder.dss, layout.get("isolated_nodes", ())
    base_v = _bases_v(ours)
    with tempfile.TemporaryDirectory(prefix="eem-compiled-", ignore_cleanup_errors=True) as folder:
        copy = Copy(feeder, Path(folder))
        copy.compile_master(theirs)
        stated_v = _bases_v(theirs)
        copy.run_commands(theirs, commands)
        set_normal_states(theirs)
        disable_opened(theirs)
        final_v = _bases_v(theirs) if isolated else base_v  # isolated nodes can make the engine's own arbitrary
        compiled = _solved(theirs, isolated)

    # Ours has the ratings that the run recorded. LoadMult is left only for the generators' dispatch.
    ours.Solution.LoadMult(ours.Solution.LoadMult() * growth_factor(ours, "", ours.Solution.Year()))
    ours.Text.Command("set year=0 %growth=0")
    ours.Text.Command("batchedit load..* status=fixed")
    loads = [Load(**load) for load in layout["loads"]]
    LoadBatch(ours, loads).set_kw(np.array([load.kw for load in loads]))
    rebased = [
        bus for bus, volts in stated_v.items() if volts and abs(final_v.get(bus, volts) / volts - 1) > _SAME_BASE
    ]
    return Comparison(_solved(ours, isolated), compiled, base_v, rebased)


def _bases_v(dss: Any) -> dict[str, float]:
    bases = {}
    for place, name in enumerate(dss.Circuit.AllBusNames() if dss.Circuit.NumBuses() else ()):
        dss.Circuit.SetActiveBusi(place)
        bases[name] = 1000 * dss.Bus.kVBase()
    return bases


def _solved(dss: Any, isolated_nodes: Sequence[str]) -> Solved:
    kinds = dict.fromkeys(name.partition(".")[0].lower() for name in dss.Circuit.AllElementNames())
    enabled = (f"{kind}.{name}" for kind in kinds for name in each_enabled(dss, kind))
    elements = frozenset(name for name in enabled if not name.startswith(TIE))
    dss.Text.Command("set controlmode=off loadmodel=powerflow cktmodel=multiphase maxiterations=200")
    dss.Solution.BuildYMatrix(2, True)
    tie_to_ground(dss, isolated_nodes)
    for tolerance in _TOLERANCES_PU:
        with suppress(library().DSSException):
            dss.Solution.Convergence(tolerance)
            forget_solution(dss, dss.Circuit.NumNodes() + 1)
            rebuild(dss)
            dss.Solution.SolveSnap()
            volts = as_complex(dss.Circuit.AllBusVolts())
            if dss.Solution.Converged() and np.isfinite(volts.sum()):
                names, kva = list(map(str.lower, dss.Circuit.AllElementNames())), dss.Circuit.AllElementLosses()
                load_kva, taken_kva = (
                    as_complex(kva)[[name.startswith(kinds) for name in names]].sum()
                    for kinds in ("load.", _GENERATION)
                )
                return Solved(elements, dict(zip(dss.Circuit.AllNodeNames(), volts, strict=True)), load_kva, -taken_kva)
    return Solved(elements, {}, np.nan, np.nan)
