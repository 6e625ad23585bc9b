"""What a device may be asked for, whatever the controller sends."""

from dataclasses import dataclass
from math import inf, sqrt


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

    def clamp(
        self, p_w: float, q_var: float, previous: tuple[float, float], interval_s: float, available_w: float = inf
    ) -> tuple[float, float]:
        """Ramp from ``previous``, then apply the bounds, which win over a ramp. Q has priority, as in IEEE 1547."""
        p_reach, q_reach = self.p_ramp_w_per_s * interval_s, self.q_ramp_var_per_s * interval_s
        q_var = _clip(q_var, previous[1] - q_reach, previous[1] + q_reach)
        room_var = sqrt(max(self.s_max_va**2 - self.p_min_w**2, 0))
        q_var = _clip(q_var, max(self.q_min_var, -room_var), min(self.q_max_var, room_var))
        p_w = _clip(p_w, previous[0] - p_reach, previous[0] + p_reach)
        p_w = min(p_w, self.p_max_w, available_w, sqrt(max(self.s_max_va**2 - q_var**2, 0)))
        return max(p_w, min(self.p_min_w, self.p_max_w)), q_var
