"""OpenDSS's own time-series mode, for all that the scenario does not control."""

from typing import Any

import numpy as np

from feeders.layout import Layout
from feeders.opendss.properties import each_enabled, enable, flag, number, option, select, text
from feeders.timeseries.loads import growth_factor
from feeders.timeseries.shapes import FLAT, ShapeTable, assigned_shapes, is_in_step, load_shape, other_shape
from feeders.topology.pv_systems import temperature_shapes

_REMEMBER = ("Storage", "InvControl", "ExpControl", "StorageController", "GenDispatcher")
_RESET_BY_A_MODE = ("CapControl", "Fuse", "Relay", "Recloser", "SwtControl")
_FIXED = 1  # a load's status
_FLAT = "eem_cosim_flat"
_INSTANT_S = 1e-9
_LEAST_LEVEL = 1e-9


class EngineClock:
    """Reads the model as it was opened; ``start`` follows once the engine has been made ready.

    A step is solved at the time of its end, as OpenDSS does. A model with nothing that changes stays a snapshot.
    In a warm-up, whose steps are negative, the clock stands at step 0.
    """

    def __init__(self, dss: Any, layout: Layout) -> None:
        self._dss, self._schedule, mode = dss, layout.schedule, layout.schedule.shapes
        taken = ("pvsystem.",) if layout.takes_over_pv else ()
        self._played = {
            name: shapes[mode]
            for name, shapes in assigned_shapes(dss).items()
            if mode in shapes and not name.startswith(taken)
        }
        self._played |= {
            f"capcontrol.{name}": signal
            for name in each_enabled(dss, "CapControl")
            if (signal := text(dss, "controlsignal"))
        }
        self._heat = {temperature_shapes(dss).get(mode, "") for _ in (() if taken else dss.PVsystems)} - {""}
        self._burns_fuel = mode != "duty" and any(flag(dss, "usefuel") for _ in each_enabled(dss, "Generator"))
        self._dispatched = any(number(dss, "dispvalue") > 0 for _ in each_enabled(dss, "Generator")) or any(
            text(dss, "dispmode") in ("loadlevel", "price") for _ in each_enabled(dss, "Storage")
        )
        self._level = growth_factor(dss, "", dss.Solution.Year()) * (1 if mode == "yearly" else dss.Solution.LoadMult())
        self.is_running = False
        self._stands = False

    def start(self) -> None:
        dss, schedule = self._dss, self._schedule
        remembers = any(name for kind in _REMEMBER for name in each_enabled(dss, kind))
        changes = self._played or self._heat or self._burns_fuel or self._dispatched or remembers
        self.is_running = bool(schedule.steps and changes)
        if not self.is_running:
            return
        for load in dss.Loads:
            load.Status(_FIXED)  # their powers are set in each step
        controls = [f"{kind}.{name}" for kind in _RESET_BY_A_MODE for name in each_enabled(dss, kind)]
        enable(dss, controls, False)
        dss.Text.Command(f"set mode={schedule.shapes} number=1 controlmode=off")
        enable(dss, controls, True)
        self._find_signals()
        self._find_shapes_out_of_step()
        if self._dispatched:
            # Only a whole Solve sets the multiplier that dispatch goes by. It is left at 1, and growth stands in.
            dss.Text.Command(f"new loadshape.{_FLAT} npts=1 interval=1 mult=[1]")
            dss.Text.Command(f"set defaultdaily={_FLAT} defaultyearly={_FLAT}")
            dss.Solution.StepSize(_INSTANT_S)
            self.set_step(0)
            dss.Solution.Solve()
        dss.Solution.StepSize(schedule.step_s)

    def _find_signals(self) -> None:
        dss, mode = self._dss, self._schedule.shapes
        level, self._price = FLAT, ""
        if self._dispatched:
            level = load_shape(dss, option(dss, "defaultyearly" if mode == "yearly" else "defaultdaily"))
            self._price = option(dss, "pricecurve") if mode != "duty" else ""
        price = other_shape(dss, "PriceShape", self._price) if self._price else FLAT
        self._signals = ShapeTable([level, price], self._schedule)

    def _find_shapes_out_of_step(self) -> None:
        """Each becomes one point, rewritten in each step, so that all shapes keep the same time as the loads."""
        dss, schedule = self._dss, self._schedule
        shifted = {
            shape
            for name, shape in self._played.items()
            if schedule.shapes == "duty" and name.startswith(("generator.", "pvsystem."))
            if dss.Circuit.SetActiveElement(name) >= 0 and number(dss, "dutystart")
        }
        shapes = {("TShape", name): other_shape(dss, "TShape", name) for name in sorted(self._heat)}
        shapes |= {("LoadShape", name): load_shape(dss, name) for name in sorted(set(self._played.values()) - shifted)}
        self._rewritten = {key: shape for key, shape in shapes.items() if not is_in_step(shape, schedule)}
        self._table = ShapeTable(list(self._rewritten.values()), schedule)
        self._values = np.full(len(self._rewritten), np.nan, dtype=np.complex128)

    def set_step(self, step: int) -> None:
        dss = self._dss
        self._stands = step < 0
        step = max(step, 0)
        hour, seconds = divmod(self._schedule.end_s(step), 3600)
        dss.Solution.Hour(int(hour))
        dss.Solution.Seconds(seconds)
        if not self.is_running:
            return
        if self._dispatched:
            level, price = self._signals.at(step).real.tolist()
            # In year 0 no load grows, yet dispatch goes by 1 over the rate of growth.
            dss.Text.Command(f"set %growth={100 / max(self._level * level, _LEAST_LEVEL) - 100!r}")
            if self._price:
                dss.Text.Command(f"set pricesignal={price!r}")
        before, self._values = self._values, self._table.at(step)
        for ((kind, name), shape), old, value in zip(self._rewritten.items(), before, self._values, strict=True):
            if old == value:
                continue
            select(dss, kind, name)
            dss.Properties.Value("npts", "1")
            dss.Properties.Value("temp" if kind == "TShape" else "mult", f"[{float(value.real)!r}]")
            if shape.has_q:
                dss.Properties.Value("qmult", f"[{float(value.imag)!r}]")

    def end_step(self) -> None:
        """Storage, fuel and the inverter controls' averages move on."""
        if self._stands:
            return
        if self._burns_fuel and self.is_running:
            self._dss.Meters.SampleAll()
        if self.is_running:
            self._dss.Solution.Cleanup()
