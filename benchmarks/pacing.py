"""Does a run with many devices keep to the wall clock, and idle in between? ``python -m benchmarks.pacing``

Each device is ``hil emulate`` in a process of its own, which the armed bridge takes for a real inverter.
"""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from cosim.results.result import Result
from cosim.runner import start
from cosim.simulation import drafts
from cosim.supervision.outcome import Progress

_BUSES = (1, 7, 13, 18, 21, 25, 30, 35, 40, 44, 48, 50, 54, 57, 60, 65, 67, 76, 80, 87, 93, 97, 101, 108)
_FLEET_KW = 4000
_WARM_UP_STEPS = 3  # of the CPU figures only: the first steps import and arm
_PARTS = ("player", "controller", "bridge", "grid", "broker")
_PROGRAM = "from cosim.cli.app import main; main()"


class CpuMeter:
    """Reads each part's CPU time whenever the supervisor reports progress, about ten times a second."""

    def __init__(self) -> None:
        self._parts: dict[str, psutil.Process] = {}
        self._samples: list[list[float]] = []

    def sample(self, progress: Progress) -> None:
        if not _WARM_UP_STEPS <= progress.steps_done < progress.steps - 1:
            return
        self._parts = self._parts or {child.cmdline()[-1]: child for child in psutil.Process().children()}
        self._samples.append([time.monotonic(), *(sum(self._parts[name].cpu_times()[:2]) for name in _PARTS)])

    def percent_of_a_core(self) -> dict[str, float]:
        """Over whole steps, so working and waiting together: an upper bound on what waiting costs."""
        wall_s, *cpu_s = np.subtract(self._samples[-1], self._samples[0])
        return {name: 100 * used_s / wall_s for name, used_s in zip(_PARTS, cpu_s, strict=True)}


def start_emulators(count: int, stack: ExitStack) -> list[str]:
    emulators = []
    for number in range(count):
        command = [sys.executable, "-c", _PROGRAM, "hil", "emulate", "--serial", f"EMU-{number}"]
        emulator = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
        stack.enter_context(emulator)
        stack.callback(emulator.kill)
        emulators.append(emulator)
    return [emulator.stdout.readline().strip() for emulator in emulators if emulator.stdout]


def overrides(addresses: list[str], steps: int, policy: str) -> dict[str, Any]:
    count = len(addresses)
    return {
        "time": {"start": "12:00", "step_s": 1, "steps": steps, "speed": 1},
        "controller.policy": policy,
        "inverters": [
            {"name": f"pv{number}", "bus": str(_BUSES[number % len(_BUSES)]), "kw": _FLEET_KW / count}
            for number in range(count)
        ],
        "hil.on_fault": "continue",
        "hil.devices": [
            {"inverter": f"pv{number}", "address": address, "serial": f"EMU-{number}"}
            for number, address in enumerate(addresses)
        ],
    }


def show(result: Result, cpu: dict[str, float]) -> bool:
    """Print each figure beside its target, and say whether all are met."""
    timing, devices = result.timing, result.devices
    unserved = set(devices.step[~devices.quality.isin(["good", "tracking_error"])])
    late = set(result.steps.step[result.steps.solver_status == "late"])
    missed = len(unserved | late | set(timing.step[timing.overrun > 0]))
    error_ms, total = result.summary["pacing_error_ms_p99"], sum(cpu.values())
    print(f"{devices.inverter.nunique()} devices, {len(timing)} steps of 1 s, {result.summary['policy']}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, load {psutil.getloadavg()[0]:.1f}")
    print(f"Missed steps          {missed:6d}     target 0")
    print(
        f"Pacing error, p99     {error_ms:6.1f} ms  target under 20; the largest was {timing.pacing_error_ms.max():.1f}"
    )
    print(f"Modbus a device, p99  {devices.latency_ms.quantile(0.99):6.1f} ms")
    print(f"CPU, work included    {total:6.1f} %   of one core; target under 15 while waiting")
    print("  " + ", ".join(f"{name} {percent:.1f}" for name, percent in cpu.items()))
    return missed == 0 and error_ms < 20 and total < 15


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--duration-s", type=int, default=300)
    parser.add_argument("--devices", type=int, default=20)
    parser.add_argument("--policy", default="eem_window")
    options = parser.parse_args()
    if options.duration_s < 10 or options.devices < 1:
        parser.error("give at least 10 s and one device")
    with ExitStack() as stack:
        folder, meter = Path(stack.enter_context(tempfile.TemporaryDirectory())), CpuMeter()
        addresses = start_emulators(options.devices, stack)
        draft = drafts.read("ieee123", overrides(addresses, options.duration_s, options.policy))
        result = start(draft, folder, arm=True, report=False, on_progress=meter.sample)
        met = show(result, meter.percent_of_a_core())
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
