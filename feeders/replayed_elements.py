"""Put a snapshot's generators, storage, sources and switches as a row of the elements table has them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from feeders.layout import GROUND
from feeders.opendss.direct import set_powers
from feeders.opendss.properties import enable, number

Floats = NDArray[np.float64]

_LEG = "eem_cosim_other_"
_SET_POINT = {"vsource": "pu", "isource": "amps"}


class ReplayedElements:
    """``layout`` is a Layout as plain values. One of format 1 has no such table, and its elements stay as they are."""

    def __init__(self, dss: Any, layout: Mapping[str, Any]) -> None:
        self._dss = dss
        column = {name: place for place, name in enumerate(layout.get("element_columns", ()))}
        self._generators: list[int] = []
        self._kw, self._kvar = [], []
        for converter in layout.get("converters", ()):
            name, (*highs, low) = converter["name"], converter["nodes"]
            enable(dss, [name], False)
            for leg, high in enumerate(highs, start=1):
                if high != low:
                    own = f"{_LEG}{len(self._generators)}"
                    self._generators.append(add_generator(dss, own, (high, low), converter["base_v"]))
                    self._kw.append(column[f"{name}.kw" + f".{leg}" * (len(highs) > 1)])
                    self._kvar.append(column[f"{name}.kvar" + f".{leg}" * (len(highs) > 1)])
        self._sources = {name: column[f"{name}.multiplier"] for name in layout.get("shaped_sources", ())}
        self._set_points = {}
        for name in self._sources:
            dss.Circuit.SetActiveElement(name)
            self._set_points[name] = number(dss, _SET_POINT[name.partition(".")[0]])
        self._switches = layout.get("switches", ())
        self._switch_columns = [column[f"{switch['control']}.open"] for switch in self._switches]
        self._open = np.array([switch["open_at_start"] for switch in self._switches], dtype=int)
        loads = {load["name"]: place for place, load in enumerate(layout["loads"])}
        self._switched_loads = {
            place: loads[name]
            for place, switch in enumerate(self._switches)
            if (name := switch["element"].removeprefix("load.")) in loads
        }
        self.closed_loads = np.ones(len(loads), dtype=bool)  # The engine's own stay closed, and are set to no power.
        self._loads = [loads[name] for name in layout.get("reactive_loads", ())]
        self._load_columns = [column[f"load.{name}.kvar"] for name in layout.get("reactive_loads", ())]

    def set(self, row: Floats, load_kvar: Floats) -> bool:
        """Also puts the recorded kvar into ``load_kvar``. True if a switch has moved."""
        dss = self._dss
        load_kvar[self._loads] = row[self._load_columns]
        set_powers(dss, "Generators", self._generators, row[self._kw], row[self._kvar])
        for name, column in self._sources.items():
            dss.Circuit.SetActiveElement(name)
            dss.Properties.Value(_SET_POINT[name.partition(".")[0]], repr(self._set_points[name] * float(row[column])))
        before, self._open = self._open, row[self._switch_columns].astype(int)
        for place in (moved := np.flatnonzero(before != self._open).tolist()):
            switch, now = self._switches[place], self._open[place]
            if place in self._switched_loads:
                self.closed_loads[self._switched_loads[place]] = not now
                continue
            dss.Circuit.SetActiveElement(switch["element"])
            for phase in range(dss.CktElement.NumPhases()):
                if (before[place] ^ now) >> phase & 1:
                    (dss.CktElement.Open if now >> phase & 1 else dss.CktElement.Close)(switch["terminal"], phase + 1)
        return bool(len(moved))


def add_generator(dss: Any, name: str, nodes: Sequence[str], base_v: float) -> int:
    """Of constant power between two nodes. The name is ours, and the bus is set through the API, not parsed."""
    dss.Text.Command(
        f"new generator.{name} phases=1 model=1 status=fixed kv={float(base_v) / 1000!r} "
        "kw=0.001 kvar=0 vminpu=0.1 vmaxpu=10"
    )
    dss.Generators.Name(name)
    bus = next(node for node in nodes if node != GROUND).rpartition(".")[0]
    dss.CktElement.BusNames([".".join([bus, *(node.rpartition(".")[2] for node in nodes)])])
    return dss.Generators.Idx()
