"""Time a day's validation and report on the 8500-node feeder beside a bare OpenDSS loop on the same loads:
``python -m benchmarks.validation``.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil

import cosim
from benchmarks import cases
from benchmarks.measure import measure

_HERE = Path(__file__).parent
_STEPS_IN_A_DAY = 2880


def timed(*words: object) -> tuple[float, float, float]:
    """Wall time, processor time and peak MB of a script's processes. Windows and macOS tell no processor time."""
    before = psutil.Process().cpu_times()
    whole = measure([sys.executable, *words])
    after = psutil.Process().cpu_times()
    used_s = after.children_user + after.children_system - before.children_user - before.children_system
    return whole.wall_s, used_s or np.nan, whole.peak_mb


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=_STEPS_IN_A_DAY, help="of 30 s, centred on noon")
    parser.add_argument("--inverters", type=int, default=1000)
    options = parser.parse_args()
    if not 0 < options.steps <= _STEPS_IN_A_DAY:
        parser.error(f"--steps must be from 1 to {_STEPS_IN_A_DAY}")
    if not cases.SHARED.is_dir():
        print("Skipped: the public feeders and profiles in ../shared are absent.")
        return
    scenario = cases.ieee8500(options.inverters, options.steps)
    overrides = {
        "time.start": "{:02}:{:02}".format(*divmod((_STEPS_IN_A_DAY - options.steps) // 4, 60)),
        "profiles.pv": {"synthetic": "clouds"},  # the measured sun's file has no night
        "controller.policy": "none",
        "run.engine": "local",
    }
    with tempfile.TemporaryDirectory() as scratch:
        folder, loads = Path(scratch, "run"), Path(scratch, "loads.npy")
        result = cosim.run(scenario, out=folder, overrides=overrides, report=False)
        np.save(loads, result.loads.drop(columns="step").to_numpy())
        bare = timed(_HERE / "bare.py", scenario["feeder"]["model"], loads, "auto", "usual")
        ours = timed(_HERE.parent / "run_cosim.py", "report", folder)
    print(f"{options.steps} steps, {options.inverters} inverters, {psutil.cpu_count()} cores\n")
    print("| | Wall s | x bare | Processor s | x bare | Peak MB |\n|---|---|---|---|---|---|")
    for name, (wall_s, used_s, peak_mb) in (("Bare loop", bare), ("Validation and report", ours)):
        times = f"{wall_s:.1f} | {wall_s / bare[0]:.2f} | {used_s:.1f} | {used_s / bare[1]:.2f}"
        print(f"| {name} | {times} | {peak_mb:.0f} |")


if __name__ == "__main__":
    main()
