"""A model's loads: their ratings after LoadMult and growth, and their own shapes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from feeders.layout import Load, Schedule
from feeders.opendss.batch import load_names
from feeders.opendss.properties import numbers, select
from feeders.timeseries.shapes import FLAT, Assigned, ShapeTable, by_mode, load_shape

Floats = NDArray[np.float64]

_STATUSES = ("variable", "fixed", "exempt")
_FIXED_Q_MODELS = (6, 7)


def read_loads(dss: Any) -> tuple[Load, ...]:
    """Enabled loads in the order of their definition, with the model's LoadMult and growth taken into their rating."""
    names, multiplier, year = load_names(dss), dss.Solution.LoadMult(), dss.Solution.Year()
    growth = cache(lambda shape: growth_factor(dss, shape, year))
    loads = []
    for load in dss.Loads:
        name, bus = names[load.Idx() - 1], dss.CktElement.BusNames()[0].partition(".")[0].lower()
        status, keeps_kvar = _STATUSES[load.Status()], load.Model() in _FIXED_Q_MODELS
        scale = (multiplier if status == "variable" else 1.0) * (growth(load.Growth()) if year else 1.0)
        loads.append(Load(name, bus, scale * load.kW(), (1 if keeps_kvar else scale) * load.kvar(), status, keeps_kvar))
    return tuple(loads)


def growth_factor(dss: Any, shape: str, year: int) -> float:
    """Each of a GrowthShape's rates compounds yearly until the next begins. Without one, %Growth does from year 1."""
    if not shape:
        return (1 + dss.Solution.PctGrowth() / 100) ** (year - 1) if year else 1.0
    select(dss, "GrowthShape", shape)
    years, rates = numbers(dss, "year"), numbers(dss, "mult")
    passed = np.arange(years[0] if len(years) else year, year)
    return float(rates[np.searchsorted(years, passed, side="right") - 1].prod())


@dataclass(frozen=True)
class LoadSettings:
    """What must be read of the loads before their powers are first set."""

    shapes: Assigned  # a fixed load follows none, whichever it names
    by_pf: frozenset[str]  # on a shape of actual kW alone, only a load given by its power factor draws any kvar
    multiplier: float


def read_load_settings(dss: Any) -> LoadSettings:
    names, shapes, by_pf = load_names(dss), {}, set()
    actual = {shape.Name().lower() for shape in dss.LoadShape if shape.UseActual()}
    for load in dss.Loads:
        name, own = names[load.Idx() - 1], by_mode((load.Daily(), load.Yearly(), load.Duty()), ("duty",))
        if own and load.Status() != _STATUSES.index("fixed"):
            shapes[f"load.{name}"] = own
        if actual.intersection(own.values()) and '"PF":' in dss.Element.ToJSON():
            by_pf.add(name)
    return LoadSettings(shapes, frozenset(by_pf), dss.Solution.LoadMult())


class LoadShapes:
    """Some loads, each on its own shape, or constant if it has none. It holds no engine, so it can be pickled."""

    def __init__(self, dss: Any, loads: Sequence[Load], settings: LoadSettings, schedule: Schedule) -> None:
        named = [settings.shapes.get(f"load.{load.name}", {}).get(schedule.shapes, "") for load in loads]
        read = {name: load_shape(dss, name) if name else FLAT for name in dict.fromkeys(named)}
        shapes = [read[name] for name in named]
        self._table = ShapeTable(shapes, schedule)
        self._actual = np.array([shape.actual for shape in shapes], dtype=bool)
        kw, self._kvar = np.array([(load.kw, load.kvar) for load in loads]).reshape(-1, 2).T
        # In yearly mode alone, OpenDSS applies LoadMult to exempt loads too.
        exempt = np.array([load.status == "exempt" and schedule.shapes == "yearly" for load in loads], dtype=bool)
        self._scale = np.where(exempt, settings.multiplier, 1.0)
        self._per_kw = np.divide(1, kw, out=np.zeros_like(kw), where=kw != 0)
        keeps_pf = [not shape.actual or load.name in settings.by_pf for load, shape in zip(loads, shapes, strict=True)]
        self._kvar_per_kw = self._kvar * self._per_kw * np.array(keeps_pf)
        self.own_kvar = np.array(
            [
                not load.keeps_kvar and shape is not FLAT and (shape.has_q or bool(load.kvar and not (load.kw and pf)))
                for load, shape, pf in zip(loads, shapes, keeps_pf, strict=True)
            ],
            dtype=bool,
        )
        self.unrated = [
            load.name
            for load, shape in zip(loads, shapes, strict=True)
            if shape.actual and not load.kw and shape.values.real.any()
        ]

    def shares(self, step: int) -> Floats:
        """Of each one's rated kW."""
        return self._table.at(step).real * np.where(self._actual, self._per_kw, self._scale)

    def kvar(self, step: int) -> Floats:
        values = self._table.at(step)
        actual_kvar = np.where(values.imag != 0, values.imag, values.real * self._kvar_per_kw)
        return np.where(self._actual, actual_kvar, values.imag * self._scale * self._kvar)
