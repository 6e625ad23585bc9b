"""From sun to a PVSystem's available power, by its own temperature curve, efficiency, cut-in and %Pmpp."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from feeders.layout import Schedule
from feeders.timeseries.shapes import FLAT, Assigned, Shape, ShapeTable, load_shape, other_shape
from feeders.topology.pv_systems import Curve, PvSystem

Floats = NDArray[np.float64]


class _Curves:
    """One for each unit, or 1 where it has none. As in OpenDSS, the end segments go on beyond the points."""

    def __init__(self, curves: Sequence[Curve | None]) -> None:
        users = defaultdict(list)
        for unit, curve in enumerate(curves):
            if curve and curve[0]:
                users[curve].append(unit)
        self._groups = [(np.array(x), np.array(y), np.array(units)) for (x, y), units in users.items()]

    def at(self, values: Floats) -> Floats:
        found = np.ones_like(values)
        for x, y, units in self._groups:
            low = np.clip(np.searchsorted(x, values[units]) - 1, 0, max(len(x) - 2, 0))
            high = np.minimum(low + 1, len(x) - 1)
            slope = np.divide(y[high] - y[low], x[high] - x[low], out=np.zeros(len(units)), where=x[high] != x[low])
            found[units] = y[low] + slope * (values[units] - x[low])
        return found


class Weather:
    """Each PVSystem's irradiance and temperature, by its own shapes."""

    def __init__(self, dss: Any, systems: Sequence[PvSystem], assigned: Assigned, schedule: Schedule) -> None:
        sun = cache(lambda name: load_shape(dss, name) if name else FLAT)
        heat = cache(lambda name: other_shape(dss, "TShape", name))
        steady = cache(lambda degrees: Shape(np.array([degrees + 0j]), 3600, np.zeros(0)))
        mode = schedule.shapes
        suns = [sun(assigned.get(f"pvsystem.{pv.name}", {}).get(mode, "")) for pv in systems]
        self._sun = ShapeTable(suns, schedule, [pv.duty_start_s * (mode == "duty") for pv in systems])
        self._heat = ShapeTable(
            [heat(pv.t_shapes[mode]) if mode in pv.t_shapes else steady(pv.temperature) for pv in systems], schedule
        )
        self._irradiance = np.array([pv.irradiance for pv in systems])

    def irradiance(self, step: int) -> Floats:
        return self._sun.at(step).real * self._irradiance

    def temperature(self, step: int) -> Floats:
        return self._heat.at(step).real


class Arrays:
    def __init__(self, systems: Sequence[PvSystem]) -> None:
        self.pmpp_kw, self._kva, self._most_kw, self._cut_in_kw, self._cut_out_kw, self._temperature = np.array(
            [(pv.pmpp_kw, pv.kva, pv.most_kw, pv.cut_in_kw, pv.cut_out_kw, pv.temperature) for pv in systems]
        ).T
        self._efficiency = _Curves([pv.efficiency for pv in systems])
        self._by_temperature = _Curves([pv.by_temperature for pv in systems])

    def panel_kw(self, irradiance: Floats, temperature: Floats | None = None) -> Floats:
        degrees = self._temperature if temperature is None else temperature
        return irradiance * self.pmpp_kw * self._by_temperature.at(degrees)

    def is_on(self, panel_kw: Floats) -> Floats:
        """1 or 0; NaN between cut-out and cut-in, where a unit stays as it was."""
        return np.where(panel_kw < self._cut_out_kw, 0, np.where(panel_kw >= self._cut_in_kw, 1, np.nan))

    def output_kw(self, panel_kw: Floats) -> Floats:
        """Of a unit that is on."""
        return np.clip(panel_kw * self._efficiency.at(panel_kw / self._kva), 0, self._most_kw)
