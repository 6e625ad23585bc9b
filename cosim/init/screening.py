"""Screening power flows through the steps that the scenario will have, with no controller."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.profiles.build import build_profile
from cosim.scenario.schema import Scenario
from cosim.simulation.own_model import OWN, with_own_model
from feeders.flow import Flow
from feeders.layout import Layout
from feeders.simulator import FeederSimulator
from feeders.topology.circuit import Circuit

_NODE_SOLUTIONS = 50_000  # in one screening: a large feeder is tried at fewer steps
_FEWEST_STEPS = 6


@dataclass(frozen=True)
class Envelope:
    """The lowest and highest that each monitored voltage was."""

    low_pu: np.ndarray
    high_pu: np.ndarray

    def of(self, chosen: np.ndarray) -> tuple[float, float]:
        return float(self.low_pu[chosen].min()), float(self.high_pu[chosen].max())


class Screening:
    """``scenario`` gives the times and the profiles, and ``open_engine`` the model as it is before the first step."""

    def __init__(self, circuit: Circuit, layout: Layout, scenario: Scenario, open_engine: Callable[[], Any]) -> None:
        names = {
            "profiles.load": [load.name for load in layout.loads],
            "profiles.pv": [unit.name for unit in layout.inverters],
        }
        profiles = {key: build_profile(scenario, key, ["price"]) for key in ("prices.grid", "prices.feed_in")} | {
            key: build_profile(scenario, key, items) for key, items in names.items() if scenario.source(key) != OWN
        }
        self._layout, self._inputs = with_own_model(scenario, circuit, layout, profiles)
        steps = range(scenario.time.steps)
        self._load_kw = np.array([*map(self._inputs.load.at, steps)]) * self._inputs.rated_load_kw
        self._sun = np.array([*map(self._inputs.pv.at, steps)])
        self._scaled = np.array([load.status == "variable" for load in layout.loads], dtype=bool)
        count = min(max(_NODE_SOLUTIONS // len(circuit.energised), _FEWEST_STEPS), len(steps))
        total_kw = self._load_kw.sum(axis=1)
        extremes = [total_kw.argmin(), total_kw.argmax(), self._sun.sum(axis=1).argmax()]
        self._tried = np.union1d(np.linspace(0, steps[-1], count).astype(int), extremes).tolist()
        self._site, self._load_site = layout.sites()
        self._open_engine = open_engine
        self._simulator = FeederSimulator(open_engine(), self._layout)
        self._start, self._used = (self._simulator.taps, self._simulator.capacitors), False

    def envelope(
        self, load_scale: float, kw: np.ndarray, kva: np.ndarray, *, automatic: bool, export: bool = True
    ) -> Envelope | None:
        """With plants of these sizes at unity power factor. None if a step does not settle, or they blow a fuse.

        Without ``export``, each site only covers its own load, as the feed-in rule makes it do at the least.
        """
        if self._used and not self._simulator.is_restorable:
            self._simulator = FeederSimulator(self._open_engine(), self._layout)
        simulator, self._used, v_pu = self._simulator, True, []
        simulator.set_controls(*self._start)
        for step in self._tried:
            load_kw = self._load_kw[step] * np.where(self._scaled, load_scale, 1)
            acts = simulator.begin_step(step, automatic)
            simulator.set_loads(load_kw, self._inputs.kvar_at(step))
            p_kw = np.minimum(self._sun[step] * kw, kva)
            if not export:
                site_load_kw = np.bincount(self._load_site + 1, load_kw, self._site.max() + 2)[1:]
                p_kw *= np.clip(site_load_kw / np.maximum(np.bincount(self._site, p_kw), 1e-9), 0, 1)[self._site]
            solution = simulator.solve(p_kw, np.zeros(len(kw)), move_controls=acts)
            simulator.end_step()
            if solution.flow_status is not Flow.CONVERGED or (kw.any() and simulator.cut_off.any()):
                return None
            v_pu.append(solution.v_pu)
        return Envelope(np.min(v_pu, axis=0), np.max(v_pu, axis=0))
