"""The unbalanced grid model: the full AC network, corrected by measurements and linearised wherever it is asked."""

from dataclasses import replace

import numpy as np

from eem.models.unbalanced.coordination import Coordinator
from eem.models.unbalanced.network import Network
from eem.models.unbalanced.network_state import NetworkState, OperatingPoint
from eem.models.unbalanced.relays import Relays
from eem.problem import Dispatch, GridModel, StepProblem
from eem.solvers.sequential import SequentialSolver, Tolerances
from eem.solvers.working_set import WorkingSet
from eem.types import Floats, Measurement

# On a large network one more round costs fifty times as much, and load models make its cost too rough to reward it.
# v2 is a tenth and a half of what puts a window out. The last number is how far, in pu, voltages may move before the
# slopes, which then err by about twice that share, are taken again.
_LARGE_NETWORK_NODES = 2000
_SMALL = Tolerances(v2=1e-4, cost=1e-4), 0.04
_LARGE = Tolerances(v2=5e-4, cost=1e-3), 0.08


class UnbalancedModel(GridModel):
    """``correction_gain`` is how much of the last step's model error is taken into the voltage correction."""

    STATE = ("_state", "_solver", "_coordinator")

    def __init__(self, network: Network, rating_kva: Floats, correction_gain: float = 1.0) -> None:
        tolerances, slope_range_pu = _LARGE if len(network.source_current) > _LARGE_NETWORK_NODES else _SMALL
        self._state = state = NetworkState(network, rating_kva, slope_range_pu)
        guide = state.preconditioning
        working = WorkingSet(guide.sensitivity, guide.signature, state.monitored, len(rating_kva))
        self._solver = SequentialSolver(state.at, working, tolerances)
        self._coordinator = Coordinator(state, Relays(network), self._solver) if state.flow.relays else None
        self._correction_gain = correction_gain
        self.price_share = np.ones(state.monitored)

    def linearise(self, load_kw: Floats, p_kw: Floats, q_kvar: Floats) -> OperatingPoint:
        point = self._state.at(load_kw, p_kw, q_kvar)
        return replace(point, v2=point.v2[: self._state.monitored])

    def solve(self, problem: StepProblem) -> Dispatch:
        return (self._coordinator or self._solver).solve(problem)

    def scale_source(self, factor: float) -> None:
        self._state.scale_source(factor)

    def observe(self, measurement: Measurement) -> None:
        """Follow the taps and capacitors, then correct by what the model gets wrong at the measured powers."""
        state, readings = self._state, None
        state.set_positions(np.concatenate([measurement.taps, measurement.capacitors]))
        try:
            if np.isfinite(measurement.v_pu.sum() + measurement.p_kw.sum() + measurement.q_kvar.sum()):
                modelled = state.squared_readings(measurement.load_kw, measurement.p_kw, measurement.q_kvar)
                state.correct(measurement.v_pu**2 - modelled[: state.monitored], self._correction_gain)
                readings = np.sqrt(np.maximum(modelled[state.monitored :], 0))
        finally:
            if self._coordinator:
                self._coordinator.observe(readings)
