"""The grid's work in a step: inverters answer their setpoints, OpenDSS solves, and the step is priced."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from eem.policies.base import Forecast
from eem.policies.volt_var import LocalCurves, settle
from eem.problem import Floats
from federates.case import Case
from feeders.flow import Flow
from feeders.master import open_feeder
from feeders.plant import Plant, Solution
from hil.readings import READING_FIELDS

_CONTROL_ROUNDS = 10
_P_COLUMN, _Q_COLUMN = READING_FIELDS.index("p_kw"), READING_FIELDS.index("q_kvar")


class GridLoop:
    def __init__(self, case: Case) -> None:
        feeder, controller = case.settings["feeder"], case.settings["controller"]
        self.plant = Plant(open_feeder(feeder["model"], feeder["commands"]).dss, case.layout)
        self._fleet = case.fleet()
        self._hours = case.step_s / 3600
        self._automatic = feeder["controls"] == "auto"
        self._devices = np.array(case.device_inverters, dtype=np.intp)
        self._curves = LocalCurves(self._fleet, **controller["curves"]) if controller["policy"] == "volt_var" else None
        self._inverter_v_pu = np.ones(len(self._fleet.names))

    def step(self, actual: Forecast, commands: Mapping[str, Floats]) -> dict[str, Any]:
        """``commands`` holds the setpoints and, from a bridge, the devices' readings."""
        self.plant.set_loads(actual.load_kw)
        setpoints = commands["p_set_kw"], commands["q_set_kvar"]
        if self._curves:
            solution, setpoints = self._settle(self._curves, actual.available_kw)
        else:
            p_kw, q_kvar = self._fleet.output(*setpoints, actual.available_kw)
            if len(self._devices):
                readings = commands["devices"].reshape(len(self._devices), -1)
                measured = np.isfinite(readings[:, _P_COLUMN] + readings[:, _Q_COLUMN])
                p_kw[self._devices[measured]] = readings[measured, _P_COLUMN]
                q_kvar[self._devices[measured]] = readings[measured, _Q_COLUMN]
            solution = self.plant.solve(p_kw, q_kvar, move_controls=self._automatic)
        surplus_kw = self._fleet.surplus_kw(solution.p_kw, actual.load_kw)
        return vars(solution) | {
            "flow_status": solution.flow,
            "cost": (actual.grid_price * solution.substation_kw + actual.feed_in_price * surplus_kw) * self._hours,
            "load_kw": actual.load_kw,
            "available_kw": actual.available_kw,
            "p_set_kw": setpoints[0],
            "q_set_kvar": setpoints[1],
        }

    def _settle(self, curves: LocalCurves, available_kw: Floats) -> tuple[Solution, tuple[Floats, Floats]]:
        """Inverters are far quicker than regulators, so they settle first, and again after each switching."""
        setpoints = curves.setpoints(self._inverter_v_pu)

        def solve(move_controls: bool = False) -> Solution:
            return self.plant.solve(*self._fleet.output(*setpoints, available_kw), move_controls=move_controls)

        def respond(v_pu: Floats) -> Floats:
            nonlocal setpoints
            setpoints = curves.setpoints(np.nan_to_num(v_pu, nan=1.0))
            return solve().inverter_v_pu

        for _ in range(_CONTROL_ROUNDS):
            settled = settle(respond, self._inverter_v_pu)
            before = np.append(self.plant.taps, self.plant.capacitors)
            solution = solve(self._automatic)
            self._inverter_v_pu = np.nan_to_num(solution.inverter_v_pu, nan=1.0)
            if np.array_equal(before, np.append(solution.taps, solution.capacitors)):
                break
            settled = False
        if not settled and solution.flow is Flow.CONVERGED:
            solution = replace(solution, flow=Flow.CONTROLS_UNSETTLED)
        return solution, setpoints
