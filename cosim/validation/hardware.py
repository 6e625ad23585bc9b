"""Did each lab device follow its setpoints, answer in every step, and agree with its meter?

Powers are at plant scale.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.validation.blocks import Block
from cosim.validation.model_error import Errors
from cosim.validation.outcome import Check, Status, amount, clock, counted
from hil.readings import alarm_names

MODES = {"emulated": "emulator", "dry_run": "dry run", "armed": "real device", None: "never reached"}
_LABELS = {
    "emulated": "EMULATED: {} stood on an emulator, not a physical inverter.",
    "dry_run": "DRY RUN: the device of {} was only read, and its output is simulated.",
    "armed": "A real device was driven for {}.",
    None: "The device of {} was never reached.",
}
_DISOBEDIENT = ("tracking_error", "over_ceiling", "other_writer")
_OFFLINE = ("tripped", "asleep", "standby")
_DRIVEN = (
    "good",
    "tracking_error",
    "over_ceiling",
    "instrument_fault",
    "voltage_mismatch",
    "meter_fault",
    "meter_disagrees",
)
_ANSWERED = ("good", "dry_run", "meter_disagrees", *_DISOBEDIENT, *_OFFLINE)


def device_modes(layout: Mapping[str, Any], summary: Mapping[str, Any]) -> dict[str, str | None]:
    modes = {device["inverter"].lower(): device["mode"] for device in summary["devices"]}
    return {name: modes.get(name.lower()) for name in layout["devices"]}


def hardware_label(layout: Mapping[str, Any], summary: Mapping[str, Any]) -> str:
    modes = device_modes(layout, summary)
    names = {kind: ", ".join(name for name, mode in modes.items() if mode == kind) for kind in _LABELS}
    return " ".join(text.format(names[kind]) for kind, text in _LABELS.items() if names[kind])


class _Device:
    def __init__(self, name: str, mode: str | None, has_meter: bool) -> None:
        self.name, self.mode, self.has_meter = name, mode, has_meter
        self.meter_p, self.meter_q = Errors(), Errors()
        self.reported_kw = self.metered_kw = 0.0  # summed over the steps that have both
        self.alarms = 0
        self.p, self.q, self.latency = Errors(), Errors(), Errors()
        self.qualities: Counter[str] = Counter()
        self.first_step: dict[str, int] = {}

    @property
    def missed(self) -> list[str]:
        return [quality for quality in self.qualities if quality not in _ANSWERED]

    def __str__(self) -> str:
        return f"{self.name} ({MODES[self.mode]})"


class Hardware:
    def __init__(self, layout: Mapping[str, Any], summary: Mapping[str, Any]) -> None:
        self._layout, self._unreleased = layout, summary["unreleased"]
        metered = {device["inverter"].lower() for device in summary["devices"] if device.get("meter")}
        modes = device_modes(layout, summary).items()
        self._devices = [_Device(name, mode, name.lower() in metered) for name, mode in modes]

    def add(self, block: Block) -> None:
        if not self._devices:
            return
        steps = block["step"]
        p_error_kw, q_error_kvar = tracking_errors(block)
        for column, device in enumerate(self._devices):
            device.p.add(steps, p_error_kw[:, [column]])
            device.q.add(steps, q_error_kvar[:, [column]])
            device.latency.add(steps, block["devices.latency_ms"][:, [column]])
            for step, quality in zip(steps.tolist(), block["devices.quality"][:, column], strict=True):
                device.qualities[quality] += 1
                device.first_step.setdefault(quality, step)
            if "devices.alarms" in block:
                device.alarms |= int(
                    np.bitwise_or.reduce(np.nan_to_num(block["devices.alarms"][:, column]).astype(int))
                )
            if device.has_meter:
                p_kw, q_kvar, p_meter_kw, q_meter_kvar = (
                    block[f"devices.{name}"][:, [column]]
                    for name in ("p_measured_kw", "q_measured_kvar", "p_meter_kw", "q_meter_kvar")
                )
                device.meter_p.add(steps, p_kw - p_meter_kw)
                device.meter_q.add(steps, q_kvar - q_meter_kvar)
                both = np.isfinite(p_kw - p_meter_kw)
                device.reported_kw += float(p_kw[both].sum())
                device.metered_kw += float(p_meter_kw[both].sum())

    def figures(self) -> dict[str, Any]:
        return {"device_steps": {device.name: dict(device.qualities) for device in self._devices}}

    def checks(self) -> list[Check]:
        metered = [device for device in self._devices if device.has_meter]
        return [self._tracking(), self._link(), *([self._meters(metered)] if metered else [])] if self._devices else []

    def _marked(self, device: _Device, quality: str) -> str:
        steps, first = counted(device.qualities[quality], "step"), clock(self._layout, device.first_step[quality])
        return f"{device}: {steps} marked {str(quality).replace('_', ' ')}, the first at {first}."

    def _tracking(self) -> Check:
        figures = {
            device.name: {"mode": device.mode, **device.p.figures("kw"), **device.q.figures("kvar")}
            for device in self._devices
        }
        faults, absences = (
            [
                self._marked(device, quality)
                for device in self._devices
                for quality in kinds
                if device.qualities[quality]
            ]
            for kinds in (_DISOBEDIENT, _OFFLINE)
        )
        absences += [f"{device}: alarms of {alarm_names(device.alarms)}." for device in self._devices if device.alarms]
        sizes = [
            f"{device}: off by at most {amount(device.p.peak.value, 'kW')} and {amount(device.q.peak.value, 'kvar')}."
            if device.p.count and device.q.count
            else f"{device}: not driven, so its tracking is unknown."
            for device in self._devices
        ]
        judged = all(device.p.count and device.q.count for device in self._devices)
        status: Status = "failed" if faults else "warning" if absences else "passed" if judged else "not_checked"
        return Check("device_tracking", status, " ".join(faults + absences + sizes), figures)

    def _meters(self, devices: list[_Device]) -> Check:
        figures = {device.name: device.meter_p.figures("kw") | device.meter_q.figures("kvar") for device in devices}
        faults = [self._marked(device, "meter_disagrees") for device in devices if device.qualities["meter_disagrees"]]
        sizes = []
        for device in (device for device in devices if device.meter_p.count and device.meter_q.count):
            p, q = device.meter_p.peak, device.meter_q.peak
            sizes.append(
                f"{device}: inverter and meter differ by at most {amount(p.value, 'kW')}, at "
                f"{clock(self._layout, p.step)}, and {amount(q.value, 'kvar')}, at {clock(self._layout, q.step)}."
            )
            if device.metered_kw > 0:
                excess = figures[device.name]["energy_excess"] = device.reported_kw / device.metered_kw - 1
                sizes.append(
                    f"It reports {abs(excess):.1%} {'less' if excess < 0 else 'more'} energy than was metered."
                )
        compared = all(device.meter_p.count and device.mode != "dry_run" for device in devices)
        status: Status = "failed" if faults else "passed" if compared else "reported" if sizes else "not_checked"
        return Check("device_meter", status, " ".join(faults + sizes) or "No meter was read.", figures)

    def _link(self) -> Check:
        figures = {
            device.name: {
                "mode": device.mode,
                "missed_steps": sum(device.qualities[quality] for quality in device.missed),
                "latency": device.latency.figures("ms"),
            }
            for device in self._devices
        }
        faults = [self._marked(device, quality) for device in self._devices for quality in device.missed]
        if faults or self._unreleased:
            return Check("device_steps", "failed", " ".join([*faults, *self._unreleased]), figures)
        if not all(device.latency.count for device in self._devices):
            return Check("device_steps", "not_checked", "No exchange was recorded.", figures)
        slowest = max(self._devices, key=lambda device: device.latency.peak.value)
        message = f"No step was missed. Modbus took at most {slowest.latency.peak.value:.1f} ms a step, for {slowest}."
        return Check("device_steps", "passed", message, figures)


def tracking_errors(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Measured less written P and Q, for each step and device, by the meter where there is one. NaN if not driven.

    A device that follows its own curves is compared with what they ask for.
    """
    driven, q_written_kvar = np.isin(block["devices.quality"], _DRIVEN), block["devices.q_written_kvar"]
    p_due_kw = np.minimum(block["devices.p_written_kw"], block["devices.p_clamped_kw"])
    q_due_kvar = np.where(np.isnan(q_written_kvar), block["devices.q_clamped_kvar"], q_written_kvar)

    def error(own: str, meter: str, due: np.ndarray) -> np.ndarray:
        metered = block.get(f"devices.{meter}", np.nan)
        return np.where(driven, np.where(np.isnan(metered), block[f"devices.{own}"], metered) - due, np.nan)

    return error("p_measured_kw", "p_meter_kw", p_due_kw), error("q_measured_kvar", "q_meter_kvar", q_due_kvar)
