"""What each inverter should have given, worked out from the tables apart from the simulated devices."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.validation.blocks import Block
from eem.devices.standards import IDEAL, STANDARDS, response_share


class Delivery:
    """A folder of format 1 states no limit but kVA."""

    def __init__(self, layout: Mapping[str, Any]) -> None:
        units = layout["inverters"]

        def stated(key: str, default: Any) -> np.ndarray:
            return np.array([unit.get(key, default) for unit in units], dtype=float)

        self._s_max_kva = stated("kva", 0) * stated("overload", 1)
        self._q_min = np.fmax(stated("q_min_kvar", None), -self._s_max_kva)
        self._q_max = np.fmin(stated("q_max_kvar", None), self._s_max_kva)
        self._from_kw, self._full_kw = stated("q_from_kw", 0), stated("q_full_kw", 0)
        self._needs_sun = stated("q_needs_sun", False) > 0
        rules = [
            STANDARDS[IDEAL if unit["name"] in layout["devices"] else unit.get("standard", IDEAL)] for unit in units
        ]
        times_s = [rule.p_response_s for rule in rules] + [rule.q_response_s for rule in rules]
        self._shares = np.array([response_share(time_s, layout["step_s"]) for time_s in times_s])
        self._reached: np.ndarray | None = None

    def due(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """P is a ceiling, and Q has priority within the kVA limit. Blocks must come in order."""
        ceiling_kw = np.clip(block["inverters.p_set_kw"], 0, self._s_max_kva)
        asked = np.hstack([ceiling_kw, np.clip(block["inverters.q_set_kvar"], self._q_min, self._q_max)])
        for row in asked if self._shares.min() < 1 else ():
            if self._reached is not None:
                row += (1 - self._shares) * (self._reached - row)
            self._reached = row
        ceiling_kw, q_kvar = np.hsplit(asked, 2)
        tripped_kw = np.nan_to_num(block.get("inverters.tripped_kw", 0.0))
        sun_kw = block["inverters.available_kw"] - tripped_kw
        p_kw = np.minimum(ceiling_kw, sun_kw)
        share = np.divide(p_kw, self._full_kw, out=np.ones_like(p_kw), where=p_kw < self._full_kw)
        share[(p_kw < self._from_kw) | ((sun_kw <= 0) & (self._needs_sun | (tripped_kw > 0)))] = 0
        q_kvar = np.clip(q_kvar, share * self._q_min, share * self._q_max)
        return np.minimum(p_kw, np.sqrt(self._s_max_kva**2 - q_kvar**2)), q_kvar
