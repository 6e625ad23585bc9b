"""The unbalanced grid model: the full AC network, corrected by measurements and linearised wherever it is asked."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np

from eem.models.unbalanced.coordination import Coordinator
from eem.models.unbalanced.estimator import MeterQuality, StateEstimator
from eem.models.unbalanced.loading import TOLERANCE as LOADING_TOLERANCE
from eem.models.unbalanced.network import Network
from eem.models.unbalanced.network_state import NetworkState, OperatingPoint
from eem.models.unbalanced.relays import Relays
from eem.models.unbalanced.responses import Responses
from eem.models.unbalanced.steering import Steering
from eem.problem import Dispatch, GridModel, StepProblem
from eem.solvers.sequential import SequentialSolver, Tolerances
from eem.solvers.working_set import WorkingSet
from eem.types import Floats, Measurement, Status, known_or

# On a large network one more round costs fifty times as much, and load models make its cost too rough to reward it.
# v2 is a tenth and a half of what puts a window out. The last number is how far, in pu, voltages may move before the
# slopes, which then err by about twice that share, are taken again. Without the damping, setpoints would swing from
# step to step among answers that so loose a tolerance cannot tell apart.
_LARGE_NETWORK_NODES = 2000
_SMALL = Tolerances(v2=1e-4, cost=1e-4), 0.04
_LARGE = Tolerances(v2=5e-4, cost=1e-3, damping=2e-2), 0.08


_LOADING_ROUNDS = 8  # each adds a batch of the currents that the last answer broke
_NOISY_CORRECTION_GAIN = 0.1  # averages about twenty measurements


class UnbalancedModel(GridModel):
    """With ``sparse`` meters it estimates the loads, and otherwise is told them."""

    STATE = ("state", "_solver", "_coordinator", "_estimator", "_powers", "_load_kw")

    def __init__(
        self, network: Network, rating_kva: Floats, quality: MeterQuality | None = None, *, sparse: bool = False
    ) -> None:
        tolerances, slope_range_pu = _LARGE if len(network.source_current) > _LARGE_NETWORK_NODES else _SMALL
        self.state = state = NetworkState(network, rating_kva, slope_range_pu)
        guide, quality = state.preconditioning, quality or MeterQuality()
        working = WorkingSet(guide.sensitivity, guide.signature, state.monitored, len(rating_kva))
        self._solver = SequentialSolver(state.at, working, tolerances)
        self.relays = Relays(network)
        self._coordinator = Coordinator(state, self.relays, self._solver) if state.flow.relays else None
        self._tolerances = tolerances
        self._estimator = StateEstimator(state, quality) if sparse else None
        self._gain = _NOISY_CORRECTION_GAIN if quality.voltage_noise_pu or quality.power_noise else 1.0
        self._powers, self._load_kw = np.zeros((2, len(rating_kva))), network.start_load_kw  # the last that were read
        self.price_share = np.ones(state.monitored)

    @cached_property
    def responses(self) -> Responses:
        return Responses(self.state.flow.network)

    def steering(self, delay_steps: int = 0) -> Steering | None:
        """Where regulators move by themselves."""
        if self._coordinator is None or not self.relays.is_regulator.any():
            return None
        return Steering(self.state, self.relays, self.responses, self._coordinator, self._tolerances, delay_steps)

    @property
    def v2_std(self) -> Floats | float:
        return self._estimator.v2_std if self._estimator else 0.0

    def expected_load_kw(self, forecast_kw: Floats) -> Floats:
        return self._estimator.load_kw if self._estimator else forecast_kw

    def highest_load_kw(self, load_kw: Floats) -> Floats:
        return self._estimator.highest_load_kw if self._estimator else load_kw

    def linearise(self, load_kw: Floats, p_kw: Floats, q_kvar: Floats) -> OperatingPoint:
        return self.state.at(load_kw, p_kw, q_kvar, with_relays=False)

    def solve(self, problem: StepProblem) -> Dispatch:
        """Again with the currents and unbalances that its answer breaks, until it breaks none."""
        solver, loading = self._coordinator or self._solver, self.state.loading
        if not self.state.flow.line_count:
            return solver.solve(problem)
        for _ in range(_LOADING_ROUNDS):
            result = solver.solve(problem)
            voltage = self.state.voltages(problem.load_kw, result.p_kw, result.q_kvar).nodes
            if not loading.add_broken(voltage):
                break
        loading.prune(voltage)
        overloaded = np.abs(loading.phasors(voltage)).max() > 1 + 2 * LOADING_TOLERANCE
        return replace(result, status=Status.INFEASIBLE) if overloaded else result

    @contextmanager
    def without_sun(self, load_kw: Floats) -> Iterator[tuple[Floats, bool]]:
        state, idle = self.state, np.zeros(self.state.flow.inverter_count)
        positions = state.flow.positions
        if self._coordinator:
            self._coordinator.let_controls_act(load_kw, idle, idle)
        voltage = state.voltages(load_kw, idle, idle).nodes
        v2, sizes = state.squared_readings(voltage) + state.v2_correction, np.abs(state.loading.phasors(voltage))
        state.set_positions(positions)
        state.loading.allowed = np.maximum(sizes, 1.0)
        try:
            yield v2[: state.monitored], bool((sizes > 1).any())
        finally:
            state.loading.allowed = 1.0

    def scale_source(self, factor: float) -> None:
        self.state.scale_source(factor)

    def set_elements(self, values: Floats) -> None:
        self.state.set_elements(values)

    def observe(self, measurement: Measurement) -> Measurement:
        """Follow the taps and capacitors, and correct by what the model gets wrong at the measured powers."""
        state, readings = self.state, None
        state.begin_step()
        state.set_elements(measurement.elements)
        try:
            if self._estimator:
                mean = measurement.mean or measurement
                state.set_positions(np.concatenate([mean.taps, mean.capacitors]))
                v_pu = np.sqrt(np.maximum(self._estimator.update(mean), 0))
                measurement = replace(measurement, v_pu=v_pu, mean=measurement.mean and replace(mean, v_pu=v_pu))
            state.set_positions(np.concatenate([measurement.taps, measurement.capacitors]))
            if np.isfinite(measurement.v_pu).any():
                readings = self._correct(measurement)
        finally:
            if self._coordinator:
                self._coordinator.observe(readings)
        return measurement

    def _correct(self, measurement: Measurement) -> Floats:
        """Gives the relays' readings. A missing power is taken as unchanged, and a missing voltage's error too."""
        state, told = self.state, np.array([measurement.p_kw, measurement.q_kvar])
        self._powers = np.where(np.isnan(told), self._powers, told)
        self._load_kw = self.expected_load_kw(
            np.where(np.isnan(measurement.load_kw), self._load_kw, measurement.load_kw)
        )
        voltages = state.voltages(self._load_kw, *self._powers)
        modelled, correction, terminal = (
            state.squared_readings(voltages.nodes),
            state.v2_correction,
            state.terminal_correction,
        )
        if not self._estimator:
            error = measurement.v_pu**2 - modelled[: state.monitored]
            # A relay's reading is mostly its own bus's voltage, and shares that voltage's error.
            if self.relays.count:
                error = np.append(error, np.append(error, 0.0)[self.relays.sensed_voltage])
            correction = correction + self._gain * known_or(error - correction, 0.0)
            error_pu = measurement.inverter_v_pu - state.flow.terminal_pu(voltages)
            terminal = terminal + self._gain * known_or(error_pu - terminal, 0.0)
        if not self.relays.count:
            state.correct(correction, terminal)
            return modelled[:0]
        readings = np.sqrt(np.maximum((modelled + correction)[state.monitored :], 0))
        at_rest = self.relays.at_rest(readings, state.flow.positions)
        state.correct(correction + np.append(np.zeros(state.monitored), at_rest**2 - readings**2), terminal)
        return at_rest
