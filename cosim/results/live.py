"""A run folder's present state, as text. It takes no lock, writes nothing, and reads only the journal's last steps."""

import socket
import time
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cosim.errors import RunFolderError
from cosim.results.contents import CLOSED_SUMMARY, LAYOUT_KEYS, OPEN_SUMMARY, require
from cosim.results.folder import LAYOUT, SUMMARY, is_running, read_json, read_summary
from cosim.results.journal import JOURNAL, JournalReader
from cosim.results.tables import device_readings
from cosim.results.windows import windows_of
from eem.types import Status
from feeders.flow import Flow
from hil.readings import Quality

RECENT_STEPS = 100
_SOUND = ("good", "dry_run")
_QUIET_STEPS = 3  # with no news for so many steps' time, a run on another host may be dead
_QUIET_S = 30.0


class LiveView:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._window = _Window()
        self.is_over = False

    def text(self) -> str:
        summary = read_summary(self._folder)
        require(OPEN_SUMMARY, summary, self._folder / SUMMARY)
        layout = read_json(self._folder / LAYOUT)
        require(LAYOUT_KEYS, layout, self._folder / LAYOUT)
        if "steps" in summary and "owner" not in summary:
            require(CLOSED_SUMMARY, summary, self._folder / SUMMARY)
            self.is_over = True
            return "\n".join(_closed(summary))
        try:
            return "\n".join(self._open(summary, layout))
        except (OSError, ValueError) as error:
            if read_summary(self._folder) != summary:  # it has just closed its folder
                return self.text()
            raise RunFolderError(f"cannot read the journal of {self._folder}: {error}") from None

    def _open(self, summary: Mapping[str, Any], layout: Mapping[str, Any]) -> list[str]:
        journal = JournalReader(self._folder / JOURNAL)
        quiet_s = max(time.time() - (self._folder / JOURNAL).stat().st_mtime, 0)
        state = self._state(summary, quiet_s, layout["step_s"])
        lines = [f"{_title(summary)}, {state}, {journal.steps} of {summary['steps_planned']} steps"]
        if self.is_over and layout["devices"]:
            lines.append("Its devices may not have been released. `eem-cosim hil restore` lists what is owed.")
        if not journal.steps:
            return [*lines, "No step has been recorded yet."]
        rows = np.concatenate(list(journal.chunks(max(journal.steps - RECENT_STEPS, 0))))
        span = f"in the last {len(rows)} steps"
        late = int((rows["solver_status"] == Status.LATE).sum())
        table = {
            "Last step": f"{quiet_s:.0f} s ago",
            "Voltages": _voltages(rows["v_pu"][-1], layout),
            "Window": self._window.budget(journal, layout),
            "Late": f"{late} late and {int(np.nansum(rows['overrun']))} overrun {span}",
            "Faults": f"{', '.join(_faults(rows, layout)) or 'none'} {span}",
        }
        return [*lines, *(f"  {label:<11}{value}" for label, value in table.items()), *_devices(rows, layout)]

    def _state(self, summary: Mapping[str, Any], quiet_s: float, step_s: float) -> str:
        host = (summary.get("owner") or {}).get("host")
        if host and host != socket.gethostname():
            is_quiet = quiet_s > max(_QUIET_STEPS * step_s, _QUIET_S)
            return f"{'silent, and perhaps dead,' if is_quiet else 'running'} on {host}"
        # A run that ends as it should closes its folder first, so look at that again.
        self.is_over = not is_running(dict(summary)) and read_summary(self._folder) == summary
        return "DEAD: its process is gone, and it never closed its folder" if self.is_over else "running"


class _Window:
    """The sums of the window under way. Each step is read once."""

    def __init__(self) -> None:
        self._begin(0)

    def _begin(self, first_step: int) -> None:
        self._first_step = self._next_step = first_step
        self._squares: Any = 0.0
        self._counts: Any = 0

    def budget(self, journal: JournalReader, layout: Mapping[str, Any]) -> str:
        """With n steps so far and m to come, the rest may have an RMS of sqrt(((n + m) limit^2 - sum of v^2) / m)."""
        size, offset = windows_of(layout)
        done = (journal.steps - 1 + offset) % size + 1
        first_step = max(journal.steps - done, 0)
        if first_step != self._first_step or journal.steps < self._next_step:
            self._begin(first_step)
        for rows in journal.chunks(self._next_step):
            self._squares = self._squares + np.nansum(rows["v_pu"] ** 2, axis=0)
            self._counts = self._counts + np.isfinite(rows["v_pu"]).sum(axis=0)
        self._next_step = journal.steps
        text = f"step {done} of {size}"
        if not np.any(known := self._counts > 0):
            return text
        squares = self._squares[known]
        counts = self._counts[known]
        rms_pu = np.sqrt(squares / counts)
        text += f", RMS {rms_pu.min():.4f}-{rms_pu.max():.4f} pu"
        if not (left := size - done):
            return text
        low_pu, high_pu = (
            np.sqrt(np.maximum((counts + left) * limit_pu**2 - squares, 0) / left) for limit_pu in layout["average_pu"]
        )
        return f"{text}; budget for the rest: {low_pu.max():.4f}-{high_pu.min():.4f} pu"


def _title(summary: Mapping[str, Any]) -> str:
    return f"{summary['name']}: {summary['policy']}"


def _closed(summary: Mapping[str, Any]) -> list[str]:
    lines = [f"{_title(summary)}, {summary['status']}, {summary['steps']} of {summary['steps_planned']} steps"]
    table = {"Cause": summary["cause"]}
    if summary["v_min_pu"] is not None:
        table["Voltages"] = "{v_min_pu:.4f}-{v_max_pu:.4f} pu".format(**summary)
        table["Windows"] = "{windows_out} of {windows} out".format(**summary)
    table["Late"] = f"{summary.get('late_steps', 0)} late and {summary['overruns']} overrun"
    lines += [f"  {label:<11}{value}" for label, value in table.items() if value]
    for name, counts in summary["device_steps"].items():
        lines.append(f"  {name:<10} {', '.join(f'{count} {quality}' for quality, count in counts.items())}")
    return lines + [f"WARNING: {message}" for message in summary["unreleased"]]


def _voltages(v_pu: np.ndarray, layout: Mapping[str, Any]) -> str:
    if not np.isfinite(v_pu).any():
        return "no converged power flow"
    ends = (int(np.nanargmin(v_pu)), int(np.nanargmax(v_pu)))
    text = " to ".join(f"{v_pu[at]:.4f} pu at {layout['voltages'][at]['name']}" for at in ends)
    return text + "; limits {:g}-{:g}".format(*layout["instant_pu"])


def _faults(rows: np.ndarray, layout: Mapping[str, Any]) -> list[str]:
    counts = {
        "unconverged": (rows["flow_status"] == Flow.UNCONVERGED).sum(),
        "infeasible": (rows["solver_status"] == Status.INFEASIBLE).sum(),
        "fallback": (rows["solver_status"] == Status.FALLBACK).sum(),
    }
    for number, name in enumerate(layout["devices"]):
        marks = Counter(map(_quality, device_readings(rows, layout)["quality"][:, number]))
        counts |= {f"{mark} at {name}": count for mark, count in marks.items() if mark not in _SOUND}
    return [f"{count} {what}" for what, count in counts.items() if count]


def _quality(code: float) -> str:
    return Quality(int(code)).name.lower()


def _devices(rows: np.ndarray, layout: Mapping[str, Any]) -> list[str]:
    if not layout["devices"]:
        return []
    last = {name: values[0] for name, values in device_readings(rows[-1:], layout).items()}
    width = max(map(len, ["Device", *layout["devices"]])) + 2
    stages = {"Asked": "requested", "Written": "written", "Measured": "measured", "Metered": "meter"}
    stages = {title: stage for title, stage in stages.items() if f"p_{stage}_kw" in last}
    lines = ["", f"  {'Device':<{width}}{''.join(f'{title:>18}' for title in stages)}  Quality"]
    lines.append(f"  {'':<{width}}{'kW     kvar':>18}" + f"{'kW     kvar':>18}" * (len(stages) - 1))
    for number, name in enumerate(layout["devices"]):
        powers = [last[key][number] for stage in stages.values() for key in (f"p_{stage}_kw", f"q_{stage}_kvar")]
        cells = "".join(f"{'-':>9}" if np.isnan(power) else f"{power:9.1f}" for power in powers)
        lines.append(f"  {name:<{width}}{cells}  {_quality(last['quality'][number])}")
    return lines
