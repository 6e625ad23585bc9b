"""The closed loop in one process, with OpenDSS as the plant, and small feeders to run it on."""

import numpy as np

from cosim.results.signals import GridResult
from cosim.scenario.loading import load_scenario
from cosim.simulation.control_loop import ControlLoop
from cosim.simulation.grid_loop import GridLoop
from cosim.simulation.prepare import prepare
from cosim.simulation.simulation import ClosedLoop

SOURCE = "new circuit.test basekv=12 pu=1.0 bus1=b0 mvasc3=1e6 mvasc1=1e6"
BASES = "set voltagebases=[12]\ncalcvoltagebases"
CONSTANT_POWER = "model=1 vminpu=0.5 vmaxpu=1.5"


def make_case(scenario, *settings, folders=()):
    return prepare(load_scenario(scenario, settings), [str(folder) for folder in folders])


class Run:
    """``devices`` may change the setpoints on their way to the plant, and ``meter`` what comes back."""

    def __init__(self, case, devices=None, meter=None, prepare_controller=None):
        self.case, self.fleet, self.rows = case, case.fleet(), []
        self.loop = loop = ClosedLoop(case, GridLoop(case), ControlLoop(case))
        if prepare_controller:
            prepare_controller(loop.control)
        if devices:
            solve = loop.grid.step
            loop.grid.step = lambda actual, command, readings: solve(actual, devices(command), readings)
        for step in range(case.steps):
            self.rows.append(loop.step().as_fields())
            if meter:
                loop.last = GridResult(**meter(step, vars(loop.last)))

    def __getitem__(self, name):
        return np.array([row[name] for row in self.rows])

    @property
    def cost(self):
        return self["cost"].sum()

    @property
    def curtailed_kwh(self):
        return (self["available_kw"] - self["p_kw"]).sum() * self.case.step_s / 3600

    def window_rms(self, values):
        size = self.case.scenario.window_steps
        return np.array([np.sqrt(np.mean(values[i : i + size] ** 2, axis=0)) for i in range(0, len(values), size)])

    def windows_out(self, tolerance_pu=5e-4):
        low, high = self.case.scenario.limits.average
        rms = self.window_rms(self["v_pu"])
        return int(((rms < low - tolerance_pu) | (rms > high + tolerance_pu)).any(axis=1).sum())

    @property
    def loading(self):
        return np.hypot(self["p_kw"], self["q_kvar"]) / self.fleet.kva


def run(scenario, *settings, **hooks):
    return Run(make_case(scenario, *settings), **hooks)


def scenario_on(folder, lines, inverters, steps):
    master = folder / "master.dss"
    master.write_text("\n".join([SOURCE, *lines, BASES, ""]))
    return {
        "time": {"start": "11:30", "step_s": 30, "steps": steps},
        "feeder": {"model": str(master)},
        "inverters": inverters,
        "profiles": {"load": 1, "pv": 0.9},
        "limits": {"average": [0.98, 1.02], "instant": [0.97, 1.03], "window_s": 300},
    }


def weak_line(folder, steps=40, pv=None, load=None):
    """A 3 MW plant and a 300 kW load at the end of a resistive line. In full sun it must curtail."""
    lines = [
        "new line.a bus1=b0 bus2=b1 r1=3 x1=1.2 r0=3 x0=1.2 c1=0 c0=0",
        "new line.b bus1=b1 bus2=b2 r1=3 x1=1.2 r0=3 x0=1.2 c1=0 c0=0",
        f"new load.home bus1=b2 kv=12 kw=300 pf=0.95 {CONSTANT_POWER}",
    ]
    scenario = scenario_on(folder, lines, [{"name": "pv", "bus": "b2", "kw": 3000, "overload": 1.1}], steps)
    for key, values in (("pv", pv), ("load", load)):
        if values is not None:
            scenario["profiles"][key] = series(folder, key, values)
            scenario["time"]["steps"] = len(values)
    return scenario


def series(folder, name, values):
    """A value for each step of a run that starts at 11:30."""
    path = folder / f"{name}.csv"
    path.write_text("".join(f"{value}\n" for value in values))
    return {"file": str(path), "step_s": 30, "start": "11:30", "scale": 1}


def broken_cloud(steps, seed=0):
    """Spells of sun and shade, three steps long on average."""
    random = np.random.default_rng(seed)
    return np.where(np.cumsum(random.random(steps) < 1 / 3) % 2, 0.22, 0.9) * random.uniform(0.9, 1.1, steps)


def random_radial(folder, seed, steps=25, inverters=None):
    """Coupled three-phase lines, with loads and inverters on one phase or on all three."""
    random = np.random.default_rng(seed)
    buses = int(random.integers(4, 12))
    lines, places = [], [f"b{bus}{phase}" for bus in range(1, buses) for phase in ("", ".1", ".2", ".3")]
    for bus in range(1, buses):
        r, x = random.uniform(0.3, 1.2, 2)
        ends = f"bus1=b{random.integers(max(bus - 3, 0), bus)} bus2=b{bus}"
        lines.append(f"new line.l{bus} {ends} r1={r} x1={x} r0={2 * r} x0={2.5 * x} c1=0 c0=0")
    for number, place in enumerate(random.choice(places, buses)):
        kind = "phases=1 kv=6.928" if "." in place else "kv=12"
        lines.append(f"new load.d{number} bus1={place} {kind} kw={random.uniform(30, 200)} pf=0.9 {CONSTANT_POWER}")
    count = inverters or int(random.integers(2, 6))
    units = [
        {"name": f"pv{number}", "bus": str(place), "kw": float(kw), "overload": float(random.choice([1, 1.2]))}
        for number, (place, kw) in enumerate(
            zip(random.choice(places, count), random.choice([200, 3000, 6000], count) / count, strict=True)
        )
    ]
    scenario = scenario_on(folder, lines, units, steps)
    profiles = {"load": {"synthetic": "homes"}, "pv": {"synthetic": "clouds", "correlation": 0.5}}
    return scenario | {"seed": seed, "profiles": profiles}
