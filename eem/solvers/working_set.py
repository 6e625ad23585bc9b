"""The few voltage limits that a local problem carries, out of the many that a feeder has.

A *limit* is numbered as its voltage for an upper bound, and that plus the number of voltages for a lower one.
"""

import numpy as np

from eem.problem import StepProblem
from eem.state import Stateful
from eem.types import Floats

_ALIKE = 0.999  # the cosine between two signatures: within 2.6 degrees, one limit holds the other too
_LEAST_SENSITIVITY = 1e-3  # a squared voltage that the whole fleet cannot move by this much is not worth curtailing for
_FIRM_WEIGHT = 30.0  # makes a relay's band outweigh ten groups of voltages, and keeps the rows well scaled


def excess_over_limits(problem: StepProblem, v2: Floats) -> Floats:
    return np.concatenate([v2 - problem.v2_max, problem.v2_min - v2])


class WorkingSet(Stateful):
    """``sensitivity`` and ``signature`` are the model's. After the ``monitored`` voltages come the readings of relays.

    Their bounds give way last when limits conflict, but have a margin, so they need not be met as exactly.
    """

    STATE = ("limits", "soft")

    def __init__(self, sensitivity: Floats, signature: Floats, monitored: int, inverters: int) -> None:
        firm = np.arange(len(sensitivity)) >= monitored
        level = np.where(firm, 100, np.floor(np.log(np.maximum(sensitivity, _LEAST_SENSITIVITY)) / np.log(3)))
        self.group = np.unique(np.concatenate([2 * level, 2 * level + 1]), return_inverse=True)[1]
        self.weight = np.tile(np.where(firm, _FIRM_WEIGHT, 1.0), 2)
        self.signed_weight = self.weight * np.repeat([1, -1], len(firm))
        self.monitored = monitored
        self._concern = np.tile((sensitivity >= _LEAST_SENSITIVITY) * np.where(firm, 0.3, 1.0), 2)
        unit = signature / np.maximum(np.linalg.norm(signature, axis=1, keepdims=True), 1e-12)
        self._signature = np.vstack([unit, -unit]).astype(np.float32)
        self._batch = min(6 + inverters // 2, 80)
        self.limits = np.zeros(0, dtype=np.intp)
        self.soft = False  # whether the limits may be broken

    def by_voltage(self, row_multiplier: Floats) -> Floats:
        """The multiplier of each voltage's upper bound, less that of its lower one."""
        size, limits = len(self.weight) // 2, self.limits
        return np.bincount(limits % size, row_multiplier * self.signed_weight[limits], size).astype(
            np.float64, copy=False
        )

    def allowed(self, excess: Floats) -> Floats | float:
        """For each limit, the violation that its group has to put up with."""
        if not self.soft:
            return 0.0
        worst = np.zeros(self.group.max() + 1)
        np.maximum.at(worst, self.group[self.limits], excess[self.limits])
        return worst[self.group]

    def beyond(self, excess: Floats, allowed: Floats | float) -> Floats:
        """The violations that the solver has yet to mend."""
        return (excess - allowed) * self._concern

    def add_broken(self, excess: Floats, tolerance: float) -> bool:
        beyond = self.beyond(excess, self.allowed(excess))
        beyond[self.limits] = 0
        broken = (beyond > tolerance).nonzero()[0]
        if not len(broken):
            return False
        # Neighbours break together, and the worst of them stands for the rest.
        broken = broken[(-beyond[broken]).argsort(kind="stable")]
        signatures = self._signature.take(broken, axis=0)
        chosen: list[int] = []
        while len(broken) and len(chosen) < self._batch:
            chosen.append(broken[0])
            distinct = signatures.dot(signatures[0]) < _ALIKE
            if self.soft:
                distinct |= self.group[broken] != self.group[broken[0]]
            distinct[0] = False
            broken, signatures = broken[distinct], signatures.compress(distinct, axis=0)
        self.limits = np.concatenate([self.limits, chosen])
        return True

    def prune(self, excess: Floats, tolerance: float) -> None:
        """Keep the limits that bind, and the nearest of the others."""
        if len(self.limits) <= self._batch:
            return
        room = (self.allowed(excess) - excess)[self.limits]
        keep = 2 * np.count_nonzero(room < tolerance) + self._batch
        self.limits = self.limits[room.argsort(kind="stable")[:keep]]
