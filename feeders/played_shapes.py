"""OpenDSS plays a model's shapes by itself, in a copy that it has compiled by itself, as a check on a run's inputs.

Every load and generator is made constant-power at any voltage, and no control acts. So what each draws or gives is what
its shape calls for.
"""

import math
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from feeders.opendss.batch import load_names
from feeders.opendss.engine import library, new_engine
from feeders.opendss.properties import each_enabled, flag, number, text
from feeders.opendss.ties import tie_to_ground
from feeders.opendss.voltages import forget_solution
from feeders.reader.compiled import Copy
from feeders.reader.master import Feeder
from feeders.reader.opened import disable_opened

_LIVE_VOLTS = (5.0, 1e7)  # below, a node is dead; above, the solution has run away
_OF_CONSTANT_POWER = (1, 3, 4, 5)  # those models of a generator that hold its kW


@dataclass(frozen=True)
class Unit:
    """A generator or a PVSystem."""

    follows_only_its_shape: bool  # and no control, dispatch or fuel
    band_v: tuple[float, float]  # across a phase. Outside it, OpenDSS makes the unit an impedance
    rated_kw: float
    kva: float
    either_way_kw: float  # Below this, whether it is on depends on the steps before.
    has_a_second_clock: bool  # a temperature shape or a DutyStart, which need not keep time with its own shape


@dataclass(frozen=True)
class Played:
    """At one time. An element with no voltage is left out."""

    load_kva: dict[str, complex]  # by name
    unit_kw: dict[str, float]  # by class and name
    irradiance: dict[str, float]  # of each PVSystem, in kW/m2


class OwnShapes:
    """``layout`` is a Layout as plain values. Raises NotCompiled and OSError."""

    def __init__(self, feeder: Feeder, commands: Sequence[str], layout: Mapping[str, Any]) -> None:
        self._dss = dss = new_engine()
        with tempfile.TemporaryDirectory(prefix="eem-compiled-", ignore_cleanup_errors=True) as folder:
            copy = Copy(feeder, Path(folder))
            copy.compile_master(dss)
            copy.run_commands(dss, commands)
        disable_opened(dss)
        self.units = self._read_units()
        used = {
            text(dss, mode)
            for kind in ("load", "generator", "pvsystem")
            for _ in each_enabled(dss, kind)
            for mode in ("daily", layout["schedule"]["shapes"])
        }
        self._intervals_s = {shape.SInterval() for shape in dss.LoadShape if shape.Name().lower() in used} - {0}
        dss.Solution.BuildYMatrix(2, True)
        tie_to_ground(dss, layout.get("isolated_nodes", ()))
        for kind, more in (("load", "vlowpu=0"), ("generator", ""), ("pvsystem", "pf=1 wattpriority=yes")):
            if any(True for _ in each_enabled(dss, kind)):
                dss.Text.Command(f"batchedit {kind}..* model=1 vminpu=0 vmaxpu=1e9 {more}")
        dss.Text.Command(f"set mode={layout['schedule']['shapes']} number=1 stepsize=1s")
        dss.Text.Command("set controlmode=off loadmodel=powerflow cktmodel=multiphase maxiterations=200 tolerance=1e-7")

    def at_step_ending(self, end_s: float) -> list[Played]:
        """At the step's end, and at the end of each shape's interval that it lies in. Empty if one has no solution.

        A run holds a point through its interval, where OpenDSS takes the nearest. The two agree at the interval's end.
        """
        ends_s = {round(interval_s * math.ceil(end_s / interval_s - 1e-6), 6) for interval_s in self._intervals_s}
        times = [self._at(time_s) for time_s in sorted(ends_s | {round(end_s, 6)})]
        return [played for played in times if played] if all(times) else []

    def _at(self, time_s: float) -> Played | None:
        dss = self._dss
        hour, seconds = divmod(time_s - 1, 3600)  # as Solve first moves the clock on by a step
        dss.Solution.Hour(int(hour))
        dss.Solution.Seconds(seconds)
        forget_solution(dss, dss.Circuit.NumNodes() + 1)
        try:
            dss.Solution.Solve()
        except library().DSSException:
            dss.Text.Command("set controlmode=off")  # any command clears the flag that would block later solutions
            return None
        if not dss.Solution.Converged():
            return None
        names = load_names(dss)
        loads = {names[load.Idx() - 1]: self._drawn_kva() for load in dss.Loads}
        units = {name: self._drawn_kva() for name in self.units if dss.Circuit.SetActiveElement(name) >= 0}
        sun = {f"pvsystem.{pv.Name().lower()}": pv.Irradiance() * pv.IrradianceNow() for pv in dss.PVsystems}
        return Played(
            {name: kva for name, kva in loads.items() if kva is not None},
            {name: -kva.real for name, kva in units.items() if kva is not None},
            {name: value for name, value in sun.items() if units[name] is not None},
        )

    def _drawn_kva(self) -> complex | None:
        element = self._dss.CktElement
        volts = np.array(element.Voltages()).view(complex)[: element.NumPhases()]
        is_live = (
            not element.IsOpen(1, 0) and ((np.abs(volts) > _LIVE_VOLTS[0]) & (np.abs(volts) < _LIVE_VOLTS[1])).all()
        )
        return complex(*element.TotalPowers()[:2]) if is_live else None

    def _read_units(self) -> dict[str, Unit]:
        dss = self._dss
        units = {}
        controlled = {
            kind: any(True for control in controls for _ in each_enabled(dss, control))
            for kind, controls in (("generator", ["GenDispatcher"]), ("pvsystem", ["InvControl", "ExpControl"]))
        }
        for kind in controlled:
            for name in each_enabled(dss, kind):
                is_pv = kind == "pvsystem"
                kva = number(dss, "kva")
                phase_v = 1000 * number(dss, "kv") / (math.sqrt(3) if dss.CktElement.NumPhases() > 1 else 1)
                if is_pv:
                    is_plain = number(dss, "model") == 1 and text(dss, "controlmode") != "gfm"
                    is_plain &= abs(number(dss, "pf")) == 1 and not number(dss, "kvar")  # Q could crowd P out
                    cuts = number(dss, "%cutin"), number(dss, "%cutout")
                else:
                    is_plain = number(dss, "model") in _OF_CONSTANT_POWER
                    is_plain &= not (number(dss, "dispvalue") or flag(dss, "usefuel"))
                    cuts = 0, 0
                has_heat = is_pv and any(text(dss, f"t{mode}") for mode in ("daily", "yearly", "duty"))
                units[f"{kind}.{name}"] = Unit(
                    follows_only_its_shape=is_plain and not controlled[kind],
                    band_v=(number(dss, "vminpu") * phase_v, number(dss, "vmaxpu") * phase_v),
                    rated_kw=number(dss, "pmpp" if is_pv else "kw"),
                    kva=kva,
                    either_way_kw=kva * max(cuts) / 100 * (cuts[0] != cuts[1]),
                    has_a_second_clock=has_heat or bool(number(dss, "dutystart")),
                )
        return units
