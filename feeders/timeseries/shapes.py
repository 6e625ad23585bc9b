"""A model's load, temperature and price shapes, and their values in each step of a run."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from feeders.errors import FeederError
from feeders.layout import Schedule
from feeders.opendss.properties import each_enabled, number, numbers, select, text

Complexes = NDArray[np.complex128]
Assigned = dict[str, dict[str, str]]  # for "load.a", the shape that it follows in each mode that has one

KINDS = ("daily", "yearly", "duty")
# The classes that follow shapes, and the modes in which OpenDSS gives them their daily one for want of another.
_DAILY_STANDS_IN = {
    "vsource": ("duty",),
    "isource": ("duty",),
    "generator": ("duty",),
    "indmach012": ("duty",),
    "pvsystem": ("yearly", "duty"),
    "storage": ("yearly", "duty"),
    "storagecontroller": ("yearly", "duty"),
}
_ROUNDING = 1e-6  # of an interval


@dataclass(frozen=True)
class Shape:
    values: Complexes  # P, and Q as the imaginary part
    interval_s: float  # 0 where each point has its own hour
    hours: NDArray[np.float64]
    has_q: bool = False
    actual: bool = False
    holds: bool = False  # between hours, instead of a straight line


FLAT = Shape(np.array([1 + 1j]), 3600, np.zeros(0))


def assigned_shapes(dss: Any) -> Assigned:
    """Of the enabled elements other than loads."""
    found = {
        f"{kind}.{name}": by_mode([text(dss, mode) for mode in KINDS], stands_in)
        for kind, stands_in in _DAILY_STANDS_IN.items()
        for name in each_enabled(dss, kind)
    }
    return {name: shapes for name, shapes in found.items() if shapes}


def by_mode(names: Sequence[str], daily_stands_in: Sequence[str]) -> dict[str, str]:
    """``names`` are an element's own, in the order of KINDS."""
    chosen = (name or names[0] * (mode in daily_stands_in) for mode, name in zip(KINDS, names, strict=True))
    return {mode: name.lower() for mode, name in zip(KINDS, chosen, strict=True) if name}


def load_shape(dss: Any, name: str) -> Shape:
    """Without Q multipliers, Q follows P; in a shape of actual values it is 0."""
    shape = dss.LoadShape
    shape.Name(name)
    if not (count := shape.Npts()):
        return FLAT
    p, q, actual = np.array(shape.PMult())[:count], np.array(shape.QMult())[:count], shape.UseActual()
    has_q = len(q) == len(p) and (len(q) > 1 or bool(text(dss, "qmult")))
    interval_s = shape.SInterval()
    hours = np.zeros(0) if interval_s else np.array(shape.TimeArray())[:count]
    values = p + 1j * (q if has_q else 0 if actual else p)
    return _checked(name, Shape(values, interval_s, hours, has_q, actual, text(dss, "interpolation") == "edge"))


def other_shape(dss: Any, kind: str, name: str) -> Shape:
    """A TShape or a PriceShape."""
    select(dss, kind, name)
    values = numbers(dss, "temp" if kind == "TShape" else "price").astype(np.complex128)
    return _checked(name, Shape(values, 3600 * number(dss, "interval"), numbers(dss, "hour")))


def _checked(name: str, shape: Shape) -> Shape:
    timed = shape.interval_s > 0 or (len(shape.hours) == len(shape.values) and (np.diff(shape.hours) >= 0).all())
    if not (len(shape.values) and np.isfinite(shape.values).all() and timed):
        raise FeederError(f"the shape {name} needs finite values, and an interval or rising hours")
    return shape


def is_in_step(shape: Shape, schedule: Schedule) -> bool:
    """Whether each step ends on one of its points. Otherwise OpenDSS, which takes the nearest, is half a point late."""
    points = np.array([schedule.start_s, schedule.step_s]) / (shape.interval_s or math.inf)
    return len(shape.values) == 1 or bool(np.abs(points - points.round()).max() < _ROUNDING)


class ShapeTable:
    """The values of many shapes, one for each element. It keeps each shape once, and only the points of the run.

    A step takes the point whose interval it ends in, and a shape repeats when it runs out.
    """

    def __init__(self, shapes: Sequence[Shape], schedule: Schedule, offsets_s: Sequence[float] | None = None) -> None:
        self._schedule = schedule
        keys = list(zip(map(id, shapes), offsets_s or [0.0] * len(shapes), strict=True))
        distinct = dict(zip(keys, shapes, strict=True))
        column = {key: place for place, key in enumerate(distinct)}
        self._count, self._columns = len(column), np.array([column[key] for key in keys], dtype=np.intp)
        self._by_hour = [(column[key], shape, key[1]) for key, shape in distinct.items() if not shape.interval_s]
        alike = defaultdict(list)
        for key, shape in distinct.items():
            if shape.interval_s:
                alike[shape.interval_s, len(shape.values), key[1]].append(key)
        self._groups = []
        for (interval_s, count, offset_s), members in alike.items():
            first, last = (self._point(step, interval_s, offset_s) for step in (0, schedule.steps))
            kept = np.arange(first, min(last + 1, first + count)) % count
            rows = np.column_stack([distinct[key].values[kept] for key in members])
            self._groups.append(([column[key] for key in members], interval_s, offset_s, first, rows))

    def at(self, step: int) -> Complexes:
        values = np.empty(self._count, dtype=np.complex128)
        for columns, interval_s, offset_s, first, rows in self._groups:
            values[columns] = rows[(self._point(step, interval_s, offset_s) - first) % len(rows)]
        for column, shape, offset_s in self._by_hour:
            values[column] = _at_hour(shape, (self._schedule.end_s(step) + offset_s) / 3600)
        return values[self._columns]

    def _point(self, step: int, interval_s: float, offset_s: float) -> int:
        return math.ceil((self._schedule.end_s(step) + offset_s) / interval_s - _ROUNDING) - 1


def _at_hour(shape: Shape, hour: float) -> complex:
    """Before its first hour, OpenDSS draws the line from 0 at hour 0."""
    hours, values = shape.hours, shape.values
    if len(values) == 1 or hours[-1] <= 0:
        return values[-1]
    if hour > hours[-1]:
        hour %= hours[-1]
    if hours[0] > 0:
        hours, values = np.append(0, hours), np.append(0, values)
    if shape.holds:
        return values[max(int(np.searchsorted(hours, hour + _ROUNDING, side="right")) - 1, 0)]
    return complex(np.interp(hour, hours, values))
