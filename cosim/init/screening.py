"""StudyRun power flows through the steps that the scenario will have, with no controller."""

from dataclasses import dataclass

import numpy as np

from cosim.scenario.profiles.build import build_profile
from cosim.scenario.schema import Scenario
from feeders.flow import Flow
from feeders.layout import Layout
from feeders.simulator import FeederSimulator
from feeders.topology.circuit import Circuit

_NODE_SOLUTIONS = 50_000  # in one screening: a large feeder is solved at fewer steps
_FEWEST_STEPS = 6


@dataclass(frozen=True)
class Envelope:
    """The lowest and highest that each monitored voltage was."""

    low_pu: np.ndarray
    high_pu: np.ndarray

    def of(self, chosen: np.ndarray) -> tuple[float, float]:
        return float(self.low_pu[chosen].min()), float(self.high_pu[chosen].max())


class Screening:
    """Takes over the circuit's engine. ``scenario`` gives the times and the profiles."""

    def __init__(self, circuit: Circuit, layout: Layout, scenario: Scenario) -> None:
        steps = range(scenario.time.steps)
        load, sun = (
            np.array([*map(build_profile(scenario, key, [item.name for item in items]).at, steps)])
            for key, items in (("profiles.load", layout.loads), ("profiles.pv", layout.inverters))
        )
        load_kw = load * [item.kw for item in layout.loads]
        count = min(max(_NODE_SOLUTIONS // len(circuit.energised), _FEWEST_STEPS), len(steps))
        extremes = [load_kw.sum(axis=1).argmin(), load_kw.sum(axis=1).argmax(), sun.sum(axis=1).argmax()]
        tried = np.union1d(np.linspace(0, steps[-1], count).astype(int), extremes)
        self._load_kw, self._sun = load_kw[tried], sun[tried]
        self._site, self._load_site = layout.sites()
        self._simulator = FeederSimulator(circuit.dss, layout)
        self._start = self._simulator.taps, self._simulator.capacitors

    def envelope(
        self, load_scale: float, kw: np.ndarray, kva: np.ndarray, *, automatic: bool, export: bool = True
    ) -> Envelope | None:
        """With plants of these sizes at unity power factor. None if a step has no settled solution.

        Without ``export``, each site only covers its own load, as the feed-in rule makes it do at the least.
        """
        self._simulator.set_controls(*self._start)
        v_pu = []
        for load_kw, sun in zip(self._load_kw, self._sun, strict=True):
            self._simulator.set_loads(load_scale * load_kw)
            p_kw = np.minimum(sun * kw, kva)
            if not export:
                site_load_kw = np.bincount(self._load_site + 1, load_scale * load_kw, self._site.max() + 2)[1:]
                p_kw *= np.clip(site_load_kw / np.maximum(np.bincount(self._site, p_kw), 1e-9), 0, 1)[self._site]
            solution = self._simulator.solve(p_kw, np.zeros(len(kw)), move_controls=automatic)
            if solution.flow_status is not Flow.CONVERGED:
                return None
            v_pu.append(solution.v_pu)
        return Envelope(np.min(v_pu, axis=0), np.max(v_pu, axis=0))
