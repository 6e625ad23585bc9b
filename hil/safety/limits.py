"""Rule 1: no write exceeds the scenario's bounds on P or Q, whatever the controller sends. In W, var and VA."""

from dataclasses import dataclass, replace
from math import inf, sqrt

from hil.readings import PlantRating


def _clip(value: float, lowest: float, highest: float) -> float:
    return min(max(value, lowest), highest)


@dataclass(frozen=True)
class DeviceLimits:
    p_max_w: float
    q_min_var: float
    q_max_var: float
    s_max_va: float
    p_ramp_w_per_s: float
    q_ramp_var_per_s: float
    p_min_w: float = 0.0
    plant: PlantRating | None = None  # whose range of Q shrinks at low power
    w_per_kw: float = 1.0  # the device's W for each kW of that plant

    def within(self, plant: PlantRating, w_per_kw: float) -> "DeviceLimits":
        """These limits, and those of the scenario's inverter that the device stands for."""
        return replace(
            self,
            q_min_var=max(self.q_min_var, plant.q_min_kvar * w_per_kw),
            q_max_var=min(self.q_max_var, plant.q_max_kvar * w_per_kw),
            s_max_va=min(self.s_max_va, plant.kva * plant.overload * w_per_kw),
            plant=plant,
            w_per_kw=w_per_kw,
        )

    def clamp(
        self, p_w: float, q_var: float, previous: tuple[float, float], interval_s: float, available_w: float = inf
    ) -> tuple[float, float]:
        """Ramp from ``previous``, then apply the bounds, which win over a ramp. Q has priority, as in IEEE 1547."""
        p_reach = self.p_ramp_w_per_s * interval_s
        p_w = min(_clip(p_w, previous[0] - p_reach, previous[0] + p_reach), self.p_max_w, available_w)
        q_reach = self.q_ramp_var_per_s * interval_s
        q_var = _clip(q_var, previous[1] - q_reach, previous[1] + q_reach)
        if self.plant:
            q_range_kvar = self.plant.q_range_kvar(max(p_w, 0) / self.w_per_kw, available_w / self.w_per_kw)
            q_var = _clip(q_var, *(kvar * self.w_per_kw for kvar in q_range_kvar))
        room_var = sqrt(max(self.s_max_va**2 - self.p_min_w**2, 0))
        q_var = _clip(q_var, max(self.q_min_var, -room_var), min(self.q_max_var, room_var))
        p_w = min(p_w, sqrt(max(self.s_max_va**2 - q_var**2, 0)))
        return max(p_w, min(self.p_min_w, self.p_max_w)), q_var
