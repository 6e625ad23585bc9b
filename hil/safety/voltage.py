"""Rule 8: the voltage that a device measures follows the simulated one, or the step is marked."""

from collections.abc import Mapping, Sequence
from math import isfinite, isnan, sqrt
from typing import Any

from hil.sunspec.measurement import DeviceMeasurement

# A device may report between lines what its source sets to neutral, or across a split phase, and the reverse.
_CONNECTIONS = (1, sqrt(3), 1 / sqrt(3), 2, 1 / 2)
_NEAR = 0.13  # a reading this near one of those, as a share of it, is taken for that connection
_ROUNDING_PU = 0.001


class VoltageWatch:
    """For one grid simulator. Voltages are given as the phases' mean, or with one for each of phases A, B and C."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self._settings = settings
        self._nominal_v: float | None = settings["device_v"]
        self._last_pu: Sequence[float] | None = None

    def mismatch(self, simulated_pu: Sequence[float], measured: DeviceMeasurement | None) -> str | None:
        """A reading may trail by a step: it must lie between the last voltage and this, give or take the tolerance."""
        settings = self._settings
        if not all(map(isfinite, simulated_pu)):
            return None
        last_pu = self._last_pu
        self._last_pu = simulated_pu
        for v_pu in simulated_pu:
            if not settings["minimum"] <= (v_pu + _ROUNDING_PU) * settings["scale"]:
                return f"the feeder's {v_pu:.4f} pu is below its minimum"
            if not (v_pu - _ROUNDING_PU) * settings["scale"] <= settings["maximum"]:
                return f"the feeder's {v_pu:.4f} pu is above its maximum"
        if measured is None or measured.problem or measured.offline:
            return None
        ends_pu = list(zip(simulated_pu, last_pu or simulated_pu, strict=True))
        for (v_pu, before_pu), v_v in _paired(ends_pu, measured):
            nominal_v = self._nominal_v = self._nominal_v or self._infer_nominal_v(v_v, v_pu)
            if last_pu is None:  # the source was presumably at its safe value
                before_pu = settings["safe"] / settings["scale"] if settings["safe"] > 0 else v_pu
            slack_pu = settings["tolerance_pct"] / 100
            if not min(v_pu, before_pu) - slack_pu <= v_v / nominal_v <= max(v_pu, before_pu) + slack_pu:
                return f"the device measures {v_v:.1f} V where the feeder has {v_pu * nominal_v:.1f} V"
        return None

    def _infer_nominal_v(self, v_v: float, v_pu: float) -> float:
        """What the device reads at 1 pu. Behind a transformer, only changes from its first reading can be judged."""
        nearest_v = _nearest_connection_v(self._settings, v_v)
        return nearest_v if abs(v_v / nearest_v - 1) <= _NEAR or v_v * v_pu <= 0 else v_v / v_pu


def blind_spot(settings: Mapping[str, Any], found: DeviceMeasurement) -> str | None:
    """What cannot be judged for this grid simulator, by the device's reading before the run."""
    if found.offline:
        return None
    if isnan(found.v_v):
        return "it reports no voltage, so nothing shows that it sees the simulated one"
    if settings["device_v"] is None and abs(found.v_v / _nearest_connection_v(settings, found.v_v) - 1) > _NEAR:
        return (
            f"it measures {found.v_v:.0f} V, far from its grid simulator's scale of {settings['scale']:g}, so its "
            "first reading in the run may be taken to be right; set device_v to have that checked"
        )
    return None


def _nearest_connection_v(settings: Mapping[str, Any], v_v: float) -> float:
    candidates: list[float] = [ratio * settings["scale"] for ratio in _CONNECTIONS]
    return min(candidates, key=lambda candidate: abs(v_v / candidate - 1))


def _paired(ends_pu: list[tuple[float, float]], measured: DeviceMeasurement) -> list[tuple[tuple[float, float], float]]:
    """Each voltage that the device reports, with what it is to be compared to."""
    if len(ends_pu) > 1 and (phases := [p for p in zip(ends_pu, measured.phases_v, strict=False) if not isnan(p[1])]):
        return phases
    now_pu, before_pu = (sum(column) / len(ends_pu) for column in zip(*ends_pu, strict=True))
    return [] if isnan(measured.v_v) else [((now_pu, before_pu), measured.v_v)]
