"""The scenarios that are timed. They need the public feeders and profiles in ``../shared``."""

from pathlib import Path
from typing import Any

import numpy as np

from cosim.scenario.loading import load_scenario
from feeders.reader.master import open_feeder
from feeders.topology.circuit import Circuit

SHARED = Path(__file__).resolve().parents[2] / "shared"
_FLEET_KW = 10_000


def ieee123(name: str) -> dict[str, Any]:
    return load_scenario(SHARED / "scenarios" / f"ieee123_{name}.yaml").model_dump(mode="json")


def ieee8500(inverters: int, steps: int) -> dict[str, Any]:
    """10 MW in equal single-phase plants at seeded primary nodes, under the measured day's broken cloud."""
    master = str(SHARED / "feeders" / "ieee8500" / "Master.dss")
    buses = Circuit(open_feeder(master)).buses.values()
    nodes = [voltage.name for bus in buses if 7000 < bus.base_v < 7500 for voltage in bus.voltages()]
    chosen = np.random.default_rng(0).choice(nodes, inverters, replace=False)
    return {
        "name": f"ieee8500-{inverters}",
        "time": {"start": "11:00", "step_s": 30, "steps": steps},
        "feeder": {"model": master, "controls": "auto"},
        "inverters": [
            {"name": f"pv{number}", "bus": str(node), "kw": _FLEET_KW / inverters, "overload": 1.1}
            for number, node in enumerate(chosen)
        ],
        "profiles": {
            "load": {"file": str(SHARED / "profiles" / "smartstar_load_2011-04-02.csv"), "scale": 0.6},
            "pv": {"file": str(SHARED / "profiles" / "smartstar_pv_2011-08-12.csv")},
        },
        "limits": {"average": [0.95, 1.06], "instant": [0.93, 1.07]},
        "controller": {},
    }


def stationary(steps: int) -> dict[str, Any]:
    """The one plant on IEEE 123 under Gaussian sun and load, so that every stretch of a long run is alike."""
    scenario = ieee123("one_plant")
    scenario["time"]["steps"] = steps
    scenario["profiles"] = {
        "load": {"synthetic": "gaussian", "mean": 0.35},
        "pv": {"synthetic": "gaussian", "mean": 0.6, "relative_std": 0.2},
    }
    return scenario
