"""What the paper's two grid models have in common."""

from abc import abstractmethod
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import ClassVar

import numpy as np

from eem.models.radial.feeder import RadialFeeder
from eem.models.radial.flow import RadialFlow, RadialGrid
from eem.models.radial.program import Setpoints
from eem.problem import Dispatch, GridModel, StepProblem
from eem.state import State
from eem.types import Floats, Ints, Measurement, Status

V2_TOLERANCE = 1e-4  # a tenth of what puts a window out
_LINE_TOLERANCE = 1e-3  # of a current limit, which is never known closer


class RadialModel(GridModel):
    """Follows the taps and capacitors, but no measured voltage: these models are there to be judged by the plant."""

    exact: ClassVar[bool]

    def __init__(self, feeder: RadialFeeder, site: Ints) -> None:
        self._feeder, self._site, self._built_at_v2 = feeder, site, feeder.source_v2
        self._grid = RadialGrid(feeder, feeder.taps, feeder.capacitors)
        self._driven = self._shaped = 1.0  # the source's voltage, by a guest and by its own shape
        self.price_share = 1 / np.bincount(feeder.monitored_bus)[feeder.monitored_bus]
        self._state_programs(feeder, site)

    @abstractmethod
    def _state_programs(self, feeder: RadialFeeder, site: Ints) -> None: ...

    def scale_source(self, factor: float) -> None:
        """The source is a constant of the programs, as a parameter there would multiply other parameters."""
        self._driven, moved_mva = factor, self._feeder.moved_mva
        if (source_v2 := (factor * self._shaped) ** 2 * self._built_at_v2) != self._feeder.source_v2:
            self._feeder = replace(self._feeder, source_v2=source_v2)
            self._feeder.moved_mva[:] = moved_mva
            self._grid = RadialGrid(self._feeder, self._grid.taps, self._grid.capacitors)
            self._state_programs(self._feeder, self._site)

    def set_elements(self, values: Floats) -> None:
        feeder = self._feeder
        if not len(values) or not np.isfinite(values.sum()):
            return
        (buses, columns), feeder.moved_mva[:] = feeder.element_places.T, 0
        np.add.at(feeder.moved_mva, buses, feeder.element_mva * (values[columns] - feeder.element_start))
        if len(feeder.source_columns):
            self._shaped = float(values[feeder.source_columns].mean())
            self.scale_source(self._driven)

    def linearise(self, load_kw: Floats, p_kw: Floats, q_kvar: Floats) -> RadialFlow:
        return RadialFlow(self._grid, load_kw, p_kw, q_kvar, exact=self.exact)

    def without_sun(self, load_kw: Floats) -> AbstractContextManager[tuple[Floats, bool]]:
        idle = np.zeros(len(self._feeder.inverter_bus))
        return nullcontext((self.linearise(load_kw, idle, idle).v2, False))

    def observe(self, measurement: Measurement) -> Measurement:
        taps, capacitors = measurement.taps, measurement.capacitors
        self._move_to(
            np.where(np.isfinite(taps), taps, self._grid.taps),
            np.where(np.isfinite(capacitors), capacitors, self._grid.capacitors),
        )
        return measurement

    def snapshot(self) -> State:
        return {"taps": self._grid.taps.copy(), "capacitors": self._grid.capacitors.copy()}

    def restore(self, state: State) -> None:
        self._move_to(state["taps"], state["capacitors"])

    def _move_to(self, taps: Floats, capacitors: Floats) -> None:
        if not (np.array_equal(taps, self._grid.taps) and np.array_equal(capacitors, self._grid.capacitors)):
            self._grid = RadialGrid(self._feeder, taps, capacitors)


def breaks_limits(step: StepProblem, flow: RadialFlow) -> bool:
    excess = np.maximum(flow.v2 - step.v2_max, step.v2_min - flow.v2).max()
    return bool(excess > V2_TOLERANCE or np.abs(flow.line_current).max(initial=0) > 1 + _LINE_TOLERANCE)


def dispatch(setpoints: Setpoints, flow: RadialFlow, status: Status, gap: float = float("nan")) -> Dispatch:
    return Dispatch(
        p_kw=setpoints.p_kw,
        q_kvar=setpoints.q_kvar,
        status=status,
        v2=flow.v2,
        substation_kw=flow.substation_kw,
        losses_kw=flow.losses_kw,
        v2_multiplier=setpoints.v2_multiplier,
        s2_multiplier=setpoints.s2_multiplier,
        relaxation_gap=gap,
    )
