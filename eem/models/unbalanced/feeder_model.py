"""The controller's grid model as a user's own controller gets it, in kW, kvar and pu."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from eem.models.unbalanced.model import UnbalancedModel
from eem.types import KW_PER_MW, Floats, Measurement


@dataclass(frozen=True)
class Prediction:
    v_pu: Floats
    inverter_v_pu: Floats
    substation_kw: float
    losses_kw: float


class FeederModel:
    """It is as wrong as the scenario makes it. Its methods raise SolverError where there is no power flow."""

    def __init__(self, model: UnbalancedModel) -> None:
        self._model = model

    def observe(self, measurement: Measurement) -> tuple[Floats, Floats]:
        """Follow the controls, and correct by the meters. Gives (v_pu, load_kw), estimated where unmetered."""
        return self._model.observe(measurement).v_pu, self._model.expected_load_kw(measurement.load_kw).copy()

    def power_flow(
        self,
        load_kw: ArrayLike,
        p_kw: ArrayLike,
        q_kvar: ArrayLike,
        taps: ArrayLike | None = None,
        capacitors: ArrayLike | None = None,
    ) -> Prediction:
        """Taps and capacitors are where they were last observed, unless given."""
        model = self._model
        observed = model.positions
        now = np.split(observed, [len(model.flow.network.taps)])
        given = (
            old if new is None else np.broadcast_to(new, old.shape)
            for new, old in zip((taps, capacitors), now, strict=True)
        )
        model.set_positions(np.concatenate(list(given)).astype(np.float64))
        try:
            point = self._model.linearise(*self._arrays(load_kw, p_kw, q_kvar))
            terminal_pu = point.outputs[model.outputs.terminals]
            return Prediction(np.sqrt(np.maximum(point.v2, 0)), terminal_pu, point.substation_kw, point.losses_kw)
        finally:
            model.set_positions(observed)

    def sensitivities(self, load_kw: ArrayLike, p_kw: ArrayLike, q_kvar: ArrayLike) -> tuple[Floats, Floats]:
        """Of each monitored voltage, in pu for a kW and for a kvar, with a column for each inverter."""
        flow, point = self._model.flow, self._model.linearise(*self._arrays(load_kw, p_kw, q_kvar))
        (_, voltages, rated_mva), each = point.solution, np.eye(2 * flow.inverter_count)
        change, metered = (
            flow.voltage_change(flow.factorise(voltages.legs, rated_mva), each),
            flow.meters @ voltages.nodes,
        )
        slopes = ((flow.meters @ change.T) * np.exp(-1j * np.angle(metered))[:, None]).real
        slopes[self._model.dead] = 0
        by_p, by_q = np.hsplit(slopes, 2)
        return by_p / KW_PER_MW, by_q / KW_PER_MW

    def _arrays(self, load_kw: ArrayLike, p_kw: ArrayLike, q_kvar: ArrayLike) -> tuple[Floats, Floats, Floats]:
        loads, inverters = len(self._model.flow.network.start_load_kw), self._model.flow.inverter_count
        load, p, q = (
            np.broadcast_to(np.asarray(values, dtype=np.float64), size)
            for values, size in ((load_kw, loads), (p_kw, inverters), (q_kvar, inverters))
        )
        if not np.isfinite(load.sum() + p.sum() + q.sum()):
            raise ValueError("the powers must be finite; observe() estimates the loads that have no meter")
        return load, p, q
