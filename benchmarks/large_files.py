"""Processor time and peak memory of reading large profile files: ``python -m benchmarks.large_files [NAME...]``."""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from cosim.profiles.build import build_profile
from cosim.scenario.loading import load_scenario

# Seconds between rows, loads, and whether the table is long.
TABLES = {"minutes": (60, 50, False), "homes": (900, 1000, False), "long": (900, 1000, True)}
DAYS = (36.5, 365)


def write(path: Path, name: str, days: float) -> None:
    step_s, loads, is_long = TABLES[name]
    steps = np.arange(round(days * 86_400 / step_s))
    stamps = (np.datetime64("2023-01-01T00:00:00") + step_s * steps).astype(str).tolist()
    homes = [f"home_{number}" for number in range(loads)]
    cells = [[f"{value:.4f}" for value in row] for row in np.random.default_rng(0).random((97, loads))]
    with path.open("w") as file:
        file.write("time,home,load\n" if is_long else ",".join(["time", *homes]) + "\n")
        for step, stamp in enumerate(stamps):
            row = cells[step % len(cells)]
            if is_long:
                file.writelines(f"{stamp},{home},{cell}\n" for home, cell in zip(homes, row, strict=True))
            else:
                file.write(f"{stamp},{','.join(row)}\n")


def read(path: Path, name: str, days: float) -> None:
    """For a run through the whole file, at the file's own step."""
    step_s, loads, is_long = TABLES[name]
    keys = {
        "time": {"date": "2023-01-01", "start": "00:00", "step_s": step_s, "steps": round(days * 86_400 / step_s)},
        "profiles.load": {"file": str(path), "series": "home" if is_long else None},
    }
    scenario = load_scenario({"feeder": {"model": "ieee13"}, "inverters": "from_feeder"}, keys)
    began = time.process_time()
    build_profile(scenario, "profiles.load", [f"home_{number}" for number in range(loads)])
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    size_mb = path.stat().st_size / 1e6
    print(f"{name}, {days:g} days, {size_mb:.0f} MB: {time.process_time() - began:.1f} s, {peak_mb:.0f} MB at most")


def main(arguments: list[str]) -> None:
    if arguments[:1] == ["--read"]:
        read(Path(arguments[1]), arguments[2], float(arguments[3]))
        return
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments or TABLES:
            for days in DAYS:
                write(path := Path(folder, "load.csv"), name, days)
                command = ["-m", "benchmarks.large_files", "--read", str(path), name, str(days)]
                subprocess.run([sys.executable, *command], check=True)


if __name__ == "__main__":
    main(sys.argv[1:])
