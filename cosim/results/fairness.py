"""How evenly a run served its inverters: each one's share of its own sun, the least of those, and Jain's index."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

KEYS = ("worst_share", "worst_inverter", "jain_index")
_TIE = 1e-6  # of two shares this close the first is named, so that the name does not hang on the order of a sum


class Shares:
    """A step whose power flow did not converge is left out, and so is an inverter that had no sun."""

    def __init__(self, inverters: Sequence[Mapping[str, Any]]) -> None:
        self._names = [unit["name"] for unit in inverters]
        self._available, self._lost = np.zeros((2, len(inverters)))

    def add(self, available_kw: np.ndarray, lost_kw: np.ndarray) -> None:
        """For each step and inverter. Sun is lost to curtailment and to trips."""
        solved = np.isfinite(available_kw + lost_kw)
        self._available += available_kw.sum(axis=0, where=solved)
        self._lost += lost_kw.sum(axis=0, where=solved)

    def by_inverter(self) -> dict[str, float]:
        totals = zip(self._names, self._available.tolist(), self._lost.tolist(), strict=True)
        return {name: max(1 - lost / available, 0.0) for name, available, lost in totals if available > 0}

    def figures(self) -> dict[str, Any]:
        """Jain, Chiu and Hawe's index (1984) is (sum x)^2 / (n sum x^2): 1 for equal shares, 1/n if one has all."""
        shares = self.by_inverter()
        if not shares:
            return dict.fromkeys(KEYS)
        least, squares = min(shares.values()), sum(share**2 for share in shares.values())
        worst = next(name for name, share in shares.items() if share <= least + _TIE)
        index = min(sum(shares.values()) ** 2 / (len(shares) * squares), 1.0) if squares else 1.0
        return dict(zip(KEYS, (least, worst, index), strict=True))


def described(figures: Mapping[str, Any]) -> str:
    """Empty for a run without sun, and for a summary that an earlier release wrote."""
    if figures.get("worst_share") is None:
        return ""
    text = "{worst_inverter}, the worst served, used {worst_share:.1%} of its sun; Jain's index {jain_index:.4f}"
    return text.format_map(figures)
