"""Did the feeder and its inverters keep the scenario's limits? Every policy is held to the same ones."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.validation.blocks import Block
from cosim.validation.meters import Rms, WindowRms, phases_of
from cosim.validation.outcome import Check, counted
from cosim.validation.rules import INSTANT_TOLERANCE_PU, OVERLOAD_TOLERANCE, WINDOW_TOLERANCE_PU
from cosim.validation.violations import Peak, Violations, known


class _Band:
    """Voltages against one band."""

    def __init__(self, layout: Mapping[str, Any], band: str, tolerance_pu: float) -> None:
        names = [voltage["name"] for voltage in layout["voltages"]]
        self.violations = Violations(layout, names, "pu", phases_of(layout["voltages"]))
        self._low, self._high = layout[band]
        self._tolerance_pu = tolerance_pu
        self.lowest, self.highest = np.inf, -np.inf

    def add(self, steps: np.ndarray, v_pu: np.ndarray) -> None:
        self.violations.add(steps, v_pu, self._low, self._high, self._tolerance_pu)
        self.lowest = np.fmin.reduce(v_pu, axis=None, initial=self.lowest)
        self.highest = np.fmax.reduce(v_pu, axis=None, initial=self.highest)

    def check(self, name: str, row: str) -> Check:
        band = f"{self._low:g}-{self._high:g} pu"
        held = f"{self.lowest:.4f}-{self.highest:.4f} pu, against {band}."
        figures = {"min_pu": known(self.lowest), "max_pu": known(self.highest), "tolerance_pu": self._tolerance_pu}
        return self.violations.check(name, held, f"went beyond {band}", row, **figures)


class VoltageLimits:
    def __init__(self, layout: Mapping[str, Any], steps: int) -> None:
        self._layout, count = layout, len(layout["voltages"])
        self._instant = _Band(layout, "instant_pu", INSTANT_TOLERANCE_PU)
        self._window = _Band(layout, "average_pu", WINDOW_TOLERANCE_PU)
        self._window_rms, self._run_rms = WindowRms.of(layout, count, steps), Rms(count)

    def add(self, block: Block) -> None:
        self._instant.add(block["step"], block["voltages"])
        self._window.add(*self._window_rms.add(block["voltages"]))
        self._run_rms.add(block["voltages"])

    def figures(self) -> dict[str, Any]:
        return {
            "v_min_pu": known(self._instant.lowest),
            "v_max_pu": known(self._instant.highest),
            "steps_out": self._instant.violations.rows_out,
            "windows": self._window.violations.rows,
            "windows_out": self._window.violations.rows_out,
        }

    def checks(self) -> list[Check]:
        return [
            self._instant.check("instant_voltage", "step"),
            self._window.check("window_voltage", "window"),
            self._run(),
        ]

    def _run(self) -> Check:
        band = _Band(self._layout, "average_pu", WINDOW_TOLERANCE_PU)
        band.add(np.zeros(1, dtype=np.intp), self._run_rms.values[None])
        check = band.check("run_voltage", "run")
        if not check.findings:
            return check
        voltages = counted(check.figures["places_out"], "voltage")
        findings = tuple(replace(finding, time="", first_time="") for finding in check.findings)
        message = f"The RMS over the whole run is out for {voltages}. Worst: {findings[0]}."
        return replace(check, message=message, findings=findings)


class InverterLimits:
    def __init__(self, layout: Mapping[str, Any], steps: int) -> None:
        units = layout["inverters"]
        names = [unit["name"] for unit in units]
        self._kva, self._overload = (
            np.array([unit[key] for unit in units], dtype=float) for key in ("kva", "overload")
        )
        phases = [",".join(dict.fromkeys(phases_of(unit["legs"]))) for unit in units]
        self._instant, self._window = (Violations(layout, names, "kVA", phases) for _ in range(2))
        self._instant_peak, self._window_peak = Peak(), Peak()
        self._window_rms = WindowRms.of(layout, len(units), steps)

    def add(self, block: Block) -> None:
        steps, p_kw = block["step"], block["inverters.p_kw"]
        s_kva, tolerance_kva = np.hypot(p_kw, block["inverters.q_kvar"]), OVERLOAD_TOLERANCE * self._kva
        self._instant.add(steps, s_kva, 0, self._kva * self._overload, tolerance_kva)
        self._instant_peak.add(steps, s_kva / self._kva)
        first_steps, rms_kva = self._window_rms.add(s_kva)
        self._window.add(first_steps, rms_kva, 0, self._kva, tolerance_kva)
        self._window_peak.add(first_steps, rms_kva / self._kva)

    def figures(self) -> dict[str, Any]:
        return {"windows_overloaded": self._window.rows_out}

    def checks(self) -> list[Check]:
        instant, window = 100 * self._instant_peak.value, 100 * self._window_peak.value
        return [
            self._instant.check(
                "instant_overload",
                f"At most {instant:.1f}% of an inverter's kVA, and within its allowed overload.",
                "had an inverter beyond its allowed overload",
                max_percent=known(instant),
            ),
            self._window.check(
                "window_overload",
                f"At most {window:.1f}% of an inverter's kVA.",
                "had an inverter's RMS power above its kVA",
                "window",
                max_percent=known(window),
            ),
        ]
