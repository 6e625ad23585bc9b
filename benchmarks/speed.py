"""Time the whole federation beside a bare OpenDSS loop on the same loads: ``python -m benchmarks.speed``."""

import argparse
import json
import platform
import statistics
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import cosim
from benchmarks import cases
from benchmarks.measure import Measured, measure

_PROGRAM = Path(__file__).parents[1] / "run_cosim.py"
_STEP_CASES: dict[str, Callable[[], dict[str, Any]]] = {
    "one_plant": lambda: cases.ieee123("one_plant"),
    "twelve_plants": lambda: cases.ieee123("twelve_plants"),
    "8500_100": lambda: cases.ieee8500(100, 240),
    "8500_1000": lambda: cases.ieee8500(1000, 60),
}
_BARE_REPEATS, _START_UP_REPEATS = 5, 7


def _run(scenario: dict[str, Any], policy: str, folder: Path) -> tuple[Measured, cosim.Result]:
    scenario["controller"]["policy"] = policy
    (folder / "case.yaml").write_text(json.dumps(scenario), encoding="utf-8")
    whole = measure([sys.executable, _PROGRAM, folder / "case.yaml", "--out", folder / "run", "--overwrite"])
    return whole, cosim.load(folder / "run")


def _bare(scenario: dict[str, Any], result: cosim.Result, folder: Path, style: str = "usual") -> Measured:
    np.save(folder / "loads.npy", result.loads.drop(columns="step").to_numpy())
    feeder, script = scenario["feeder"], Path(__file__).with_name("bare.py")
    return measure([sys.executable, script, feeder["model"], folder / "loads.npy", feeder["controls"], style])


def _bare_ms(scenario: dict[str, Any], result: cosim.Result, folder: Path, style: str) -> list[float]:
    """Several times over, as a loop this short catches a shared machine in one mood only."""
    return [ms for _ in range(_BARE_REPEATS) for ms in json.loads(_bare(scenario, result, folder, style).output)[1:]]


def _row(*cells: object) -> None:
    texts = (f"{cell:.{3 if cell < 999 else 4}g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {' | '.join(texts)} |", flush=True)


def _header(*titles: str) -> None:
    print()
    _row(*titles)
    _row(*["---"] * len(titles))


def steps(names: list[str], policies: list[str], folder: Path) -> None:
    """The first step, which builds the model, is left out on both sides. The player runs ahead of the others."""
    ratios = ("x bare", "x bare, by means", "x lean")
    _header("Case", "Policy", "Bare ms", "Step ms", *ratios, "Player", "Controller", "Grid", "Transport", "Peak MB")
    for name in names:
        scenario = _STEP_CASES[name]()
        for policy in policies:
            whole, result = _run(scenario, policy, folder)
            bare_ms, lean_ms = (_bare_ms(scenario, result, folder, style) for style in ("usual", "lean"))
            timing = result.timing[1:]
            median = timing.assign(transport_ms=timing.step_ms - timing.controller_ms - timing.grid_ms).median()
            _row(
                *(name, policy, statistics.median(bare_ms), median.step_ms),
                median.step_ms / statistics.median(bare_ms),
                timing.step_ms.mean() / statistics.mean(bare_ms),
                median.step_ms / statistics.median(lean_ms),
                *(median[f"{part}_ms"] for part in ("player", "controller", "grid", "transport")),
                whole.peak_mb,
            )


def start_up(policies: list[str], folder: Path) -> None:
    _header("2-step run", "Bare s", "Whole s", "x bare")
    scenario = cases.ieee123("one_plant")
    scenario["time"]["steps"] = 2
    for policy in policies:
        pairs = []
        for _ in range(_START_UP_REPEATS):
            whole, result = _run(scenario, policy, folder)
            pairs.append((_bare(scenario, result, folder).wall_s, whole.wall_s))
        bare_s, whole_s = np.median(pairs, axis=0)
        _row(policy, bare_s, whole_s, whole_s / bare_s)


def length(policies: list[str], folder: Path) -> None:
    _header("Policy", "5,000 steps, s", "50,000 steps, s", "Ratio", "5,000 steps, MB", "50,000 steps, MB", "Ratio")
    for policy in policies:
        short, long = (_run(cases.stationary(count), policy, folder)[0] for count in (5_000, 50_000))
        times = short.wall_s, long.wall_s, long.wall_s / short.wall_s
        _row(policy, *times, short.peak_mb, long.peak_mb, long.peak_mb / short.peak_mb)


def main() -> None:
    everything = [*_STEP_CASES, "start_up", "length"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=everything, default=everything)
    parser.add_argument("--policies", nargs="+", default=["eem", "eem_window"])
    options = parser.parse_args()
    if not cases.SHARED.is_dir():
        print("Skipped: the public feeders and profiles in ../shared are absent.")
        return
    memory_gb = psutil.virtual_memory().total / 2**30
    print(f"{platform.machine()}, {psutil.cpu_count()} cores, {memory_gb:.0f} GiB, Python {platform.python_version()}")
    with tempfile.TemporaryDirectory() as scratch:
        if names := [name for name in options.cases if name in _STEP_CASES]:
            steps(names, options.policies, Path(scratch))
        for part in (start_up, length):
            if part.__name__ in options.cases:
                part(options.policies, Path(scratch))


if __name__ == "__main__":
    main()
