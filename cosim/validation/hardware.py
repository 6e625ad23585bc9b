"""Did each lab device follow its setpoints, and answer in every step? Powers are at plant scale."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.validation.blocks import Block
from cosim.validation.model_error import Errors
from cosim.validation.outcome import Check, Status, amount, clock, counted

MODES = {"emulated": "emulator", "dry_run": "dry run", "armed": "real device", None: "never reached"}
_LABELS = {
    "emulated": "EMULATED: {} stood on an emulator, not a physical inverter.",
    "dry_run": "DRY RUN: the device of {} was only read, and its output is simulated.",
    "armed": "A real device was driven for {}.",
    None: "The device of {} was never reached.",
}
_ANSWERED = ("good", "tracking_error", "dry_run")


def device_modes(layout: Mapping[str, Any], summary: Mapping[str, Any]) -> dict[str, str | None]:
    modes = {device["inverter"].lower(): device["mode"] for device in summary["devices"]}
    return {name: modes.get(name.lower()) for name in layout["devices"]}


def hardware_label(layout: Mapping[str, Any], summary: Mapping[str, Any]) -> str:
    modes = device_modes(layout, summary)
    names = {kind: ", ".join(name for name, mode in modes.items() if mode == kind) for kind in _LABELS}
    return " ".join(text.format(names[kind]) for kind, text in _LABELS.items() if names[kind])


class _Device:
    def __init__(self, name: str, mode: str | None) -> None:
        self.name, self.mode = name, mode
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
        self._devices = [_Device(name, mode) for name, mode in device_modes(layout, summary).items()]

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

    def figures(self) -> dict[str, Any]:
        return {"device_steps": {device.name: dict(device.qualities) for device in self._devices}}

    def checks(self) -> list[Check]:
        return [self._tracking(), self._link()] if self._devices else []

    def _marked(self, device: _Device, quality: str) -> str:
        steps, first = counted(device.qualities[quality], "step"), clock(self._layout, device.first_step[quality])
        return f"{device}: {steps} marked {str(quality).replace('_', ' ')}, the first at {first}."

    def _tracking(self) -> Check:
        figures = {
            device.name: {"mode": device.mode, **device.p.figures("kw"), **device.q.figures("kvar")}
            for device in self._devices
        }
        faults = [
            self._marked(device, "tracking_error") for device in self._devices if device.qualities["tracking_error"]
        ]
        sizes = [
            f"{device}: off by at most {amount(device.p.peak.value, 'kW')} and {amount(device.q.peak.value, 'kvar')}."
            if device.p.count and device.q.count
            else f"{device}: not driven, so its tracking is unknown."
            for device in self._devices
        ]
        judged = all(device.p.count and device.q.count for device in self._devices)
        status: Status = "failed" if faults else "passed" if judged else "not_checked"
        return Check("device_tracking", status, " ".join(faults + sizes), figures)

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
    """Measured less written P and Q, for each step and device. NaN where nothing was written or measured."""
    driven = np.isin(block["devices.quality"], ("good", "tracking_error", "instrument_fault"))
    return (
        np.where(driven, block["devices.p_measured_kw"] - block["devices.p_written_kw"], np.nan),
        np.where(driven, block["devices.q_measured_kvar"] - block["devices.q_written_kvar"], np.nan),
    )
