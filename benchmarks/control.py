"""Seeded control cases on the bundled feeders: ``python -m benchmarks.control [--seeds 0 1 2]``.

A case is a feeder, a fleet of IEEE 1547 inverters and a regime for the taps. Its limits hold with no PV, and full sun
breaks them. It runs under ``volt_var``, and under ``eem_window`` with field and with ideal knowledge.
"""

import argparse
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import cosim
from cosim.simulation import drafts

FEEDERS = ("ieee13", "ieee123", "sce56")
FLEETS = ("roofs", "plants")
REGIMES = ("fixed", "auto", "dispatched")
CONTROLLERS: dict[str, dict[str, Any]] = {
    "volt_var": {"controller.policy": "volt_var"},
    "field": {
        "controller.forecast": "persistence",
        "controller.impedance_error": 0.15,
        "meters": "inverters",
        "channel.voltage_noise_pu": 0.001,
    },
    "ideal": {},
}
_WINDOW_STEPS = 20
_ROOM_PU = 0.015  # between the limits and the voltages with no PV
_MOST_ROOFS = 20


@dataclass(frozen=True)
class Case:
    name: str
    scenario: dict[str, Any]


def _steps(scenario: Mapping[str, Any], overrides: Mapping[str, Any]) -> list[Any]:
    return [result.grid for result in cosim.Simulation(scenario, overrides=overrides)]


def _sites(feeder: str, fleet: str, random: np.random.Generator) -> dict[str, float]:
    """Buses, each with its share of the fleet. Roofs are sized by their customers' loads, and plants are not."""
    layout = drafts.read(feeder, ["time.steps=1", "controller.policy=none"]).prepare().layout
    phases: dict[str, list[str]] = {}
    for voltage in layout.voltages:
        phases.setdefault(voltage.bus, []).append(voltage.name.replace("-", "."))
    load_kw = pd.Series([load.kw for load in layout.loads]).groupby([load.bus for load in layout.loads]).sum()
    load_kw = load_kw[load_kw.index.isin(list(phases))]
    count = min(len(load_kw), _MOST_ROOFS) if fleet == "roofs" else random.integers(2, 5)
    buses = random.choice(load_kw.index.to_numpy(), count, replace=False)
    sizes = (load_kw[buses].to_numpy() if fleet == "roofs" else np.ones(count)) * random.lognormal(0, 0.25, count)
    # A third of the three-phase sites have their PV on one phase.
    places = [bus if len(phases[bus]) == 3 and random.random() > 1 / 3 else random.choice(phases[bus]) for bus in buses]
    return dict(zip(map(str, places), (sizes * load_kw.sum() / sizes.sum()).tolist(), strict=True))


def _fleet(sites: Mapping[str, float], scale: float, standard: str) -> list[dict[str, Any]]:
    return [
        {"name": f"pv{number}", "bus": bus, "kw": round(scale * kw, 1), "standard": standard}
        for number, (bus, kw) in enumerate(sites.items())
    ]


def cases(feeder: str, fleet: str, seed: int, steps: int) -> Iterator[Case]:
    """One for each regime. They share their fleet, their weather and the taps at which they start."""
    random = np.random.default_rng([seed, FEEDERS.index(feeder), FLEETS.index(fleet)])
    sites = _sites(feeder, fleet, random)
    scenario: dict[str, Any] = {
        "seed": seed,
        "time": {"start": f"{random.integers(10, 14)}:00", "step_s": 30, "steps": steps},
        "feeder": {"model": feeder, "controls": "auto"},
        "inverters": _fleet(sites, 1.0, "ideal"),
        "profiles": {"load": {"synthetic": "homes", "scale": random.uniform(0.4, 0.9)}, "pv": {"synthetic": "clouds"}},
    }
    dark = {"controller.policy": "none", "profiles.pv": 0}
    moving = _steps(scenario, dark)
    controls = cosim.Simulation(scenario, overrides=dark).setup.controls
    names = (name.split(".") for name in controls.regulator_names)
    commands = [
        f"transformer.{name}.wdg={winding} tap={tap}"
        for (name, winding), tap in zip(names, moving[0].taps, strict=True)
    ]
    scenario["feeder"] = {"model": feeder, "controls": "fixed", "commands": commands}
    idle_pu = np.array([step.v_pu for step in (*moving, *_steps(scenario, dark))])
    low = float(min(0.95, idle_pu.min() - _ROOM_PU))
    high = float(max(1.05, idle_pu.max() + _ROOM_PU))
    scenario["limits"] = {"average": [low, high], "instant": [low - 0.03, high + 0.01], "window_s": 30 * _WINDOW_STEPS}

    # The fleet grows by a fifth at a time, until full sun takes some voltage so far beyond its limit.
    overshoot_pu = random.uniform(0.01, 0.03)
    noon = {"controller.policy": "none", "profiles.pv": 1, "time.steps": 1}
    for scale in 0.15 * 1.2 ** np.arange(18):
        (step,) = _steps(scenario | {"inverters": _fleet(sites, scale, "ideal")}, noon)
        if not low - overshoot_pu < step.v_pu.min() < step.v_pu.max() < high + overshoot_pu:
            break
    for regime in REGIMES if controls.regulator_names else REGIMES[:1]:
        own = {
            "feeder": scenario["feeder"] | {"controls": regime},
            "inverters": _fleet(sites, float(scale), "ieee1547"),
        }
        yield Case(f"{feeder} {fleet} {regime} {seed}", scenario | own)


def outcome(case: Case, controller: str) -> dict[str, float]:
    """Cost is in per cent of what the available energy is worth at the grid's price. Lost is curtailed or tripped."""
    simulation = cosim.Simulation(case.scenario, overrides=CONTROLLERS[controller])
    steps = [result.grid for result in simulation]
    v_pu, p_kw, available_kw, taps = (
        np.array([getattr(step, name) for step in steps]) for name in ("v_pu", "p_kw", "available_kw", "taps")
    )
    rms_pu = np.sqrt((v_pu**2).reshape(-1, _WINDOW_STEPS, v_pu.shape[1]).mean(axis=1))

    def out(values: np.ndarray, band: str, tolerance_pu: float) -> int:
        low, high = case.scenario["limits"][band]
        return int((~((values > low - tolerance_pu) & (values < high + tolerance_pu))).any(axis=1).sum())

    worth = steps[0].grid_price * available_kw.sum() * simulation.setup.step_s / 3600
    return {
        "cost": 100 * sum(step.cost for step in steps) / worth,
        "lost": 100 * (1 - p_kw.sum() / available_kw.sum()),
        "steps out": out(v_pu, "instant", 1e-3),
        "windows out": out(rms_pu, "average", 5e-4),
        "tap moves": np.rint(np.abs(np.diff(taps, axis=0)) / simulation.setup.controls.tap_step).sum(),
    }


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each regime and controller."""
    volt_var = table[table.controller == "volt_var"].set_index("case").cost
    table = table.assign(cost=table.cost - volt_var[table.case].to_numpy(), broken=table["windows out"] > 0)
    totals = dict.fromkeys(("broken", "windows out", "steps out", "tap moves"), "sum")
    found = table.groupby(["regime", "controller"], sort=False).agg(
        {"case": "count", **totals, "lost": "mean", "cost": "mean"}
    )
    return found.rename(columns={"case": "cases", "broken": "with a window out", "cost": "cost over volt_var"})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--feeders", nargs="+", choices=FEEDERS, default=FEEDERS)
    parser.add_argument("--windows", type=int, default=6, help="The length of each run, in windows of ten minutes")
    given = parser.parse_args()
    rows = []
    for seed, feeder, fleet in product(given.seeds, given.feeders, FLEETS):
        for case, controller in product(cases(feeder, fleet, seed, given.windows * _WINDOW_STEPS), CONTROLLERS):
            found = outcome(case, controller)
            print(
                f"{case.name:28} {controller:9}", *(f"{name} {value:.3g};" for name, value in found.items()), flush=True
            )
            regime = case.scenario["feeder"]["controls"]
            rows.append({"case": case.name, "regime": regime, "controller": controller, **found})
    print(summary(pd.DataFrame(rows)).round(1).to_string())


if __name__ == "__main__":
    main()
