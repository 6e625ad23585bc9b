"""A large fleet as a few groups of inverters that act alike, so that work need not grow with its size."""

from dataclasses import dataclass, replace

import numpy as np

from eem.objective import OutputCosts
from eem.problem import Linearisation, StepProblem
from eem.types import Complexes, Floats, Ints

MOST_GROUPS = 16  # a plan's time grows with the cube of their number, and here is four times a step's
_SAMPLED_VOLTAGES = 48  # enough to tell that many groups apart
_TWINS_APART = 0.05  # of a typical effect


def alike(linear: Linearisation, kva: Floats, most: int = MOST_GROUPS) -> Ints:
    """Each inverter's group: that of the nearest of a few, chosen for their size and for how their effects differ."""
    count = len(kva)
    if count <= most:
        return np.arange(count)
    rows = np.unique(np.linspace(0, len(linear.v2) - 1, _SAMPLED_VOLTAGES).astype(np.intp))
    slopes = linear.v2_slopes(rows).T.reshape(2, count, -1).transpose(1, 0, 2).reshape(count, -1)
    # Even twins differ in their sun and their site's load, so a large twin comes before a tiny stranger.
    apart = _TWINS_APART * np.linalg.norm(slopes, axis=1).mean() + 1e-300
    distances, seed = [], kva.argmax()
    for _ in range(most):
        distances.append((np.linalg.norm(slopes - slopes[seed], axis=1) + apart) * (np.arange(count) != seed))
        seed = (kva * np.min(distances, axis=0)).argmax()
    return np.argmin(distances, axis=0)


class GroupedStep:
    """A step problem in which each group is one inverter, whose members share its P by their sun and its Q by kVA."""

    def __init__(self, step: StepProblem, group: Ints) -> None:
        self._group, count = group, group.max() + 1
        shares = [
            weight / self.total(weight)[group] for weight in (step.p_max_kw + 1e-9 * step.s_max_kva, step.s_max_kva)
        ]
        self._share, self._owner = np.concatenate(shares), np.concatenate([group, group + count])
        site_share = step.s_max_kva / np.bincount(step.site, step.s_max_kva)[step.site]
        own_use_kw = np.minimum(step.site_load_kw[step.site] * site_share, step.p_max_kw)
        sums = {name: self.total(getattr(step, name)) for name in ("p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar")}
        self.problem = replace(
            step,
            **sums,  # type: ignore[arg-type]
            s_max_kva=self.total(step.s_max_kva),
            site=np.arange(count),
            site_load_kw=self.total(own_use_kw),
            s2_price=np.zeros(count),
            output_costs=step.output_costs and self._costs(step.output_costs, shares[0]),
        )

    def _costs(self, costs: OutputCosts, share: Floats) -> OutputCosts:
        """As if the members reached their kinks together."""
        kink_kw, kink_price = (
            np.array([*map(self.total, rows)]).reshape(-1, self._group.max() + 1)
            for rows in (costs.kink_kw, costs.kink_price * share)
        )
        return OutputCosts(self.total(costs.price * share), self.total(costs.curvature * share**2), kink_kw, kink_price)

    def total(self, values: Floats) -> Floats:
        return np.bincount(self._group, values).astype(np.float64)

    def spread(self, x: Floats) -> Floats:
        """From the groups' (p, q) to the inverters'."""
        return x[self._owner] * self._share

    def gathered(self, slopes: np.ndarray) -> np.ndarray:
        """From slopes in the inverters' (p, q), along the last axis, to slopes in the groups'."""
        return (slopes * self._share) @ (self._owner[:, None] == np.arange(self._owner.max() + 1))

    def gathered_curvature(self, diagonal: Floats) -> Floats:
        return np.bincount(self._owner, diagonal * self._share**2).astype(np.float64)


@dataclass(frozen=True)
class GroupedLinearisation:
    linear: Linearisation
    step: GroupedStep

    @property
    def v2(self) -> Floats:
        return self.linear.v2

    @property
    def substation_kw(self) -> float:
        return self.linear.substation_kw

    @property
    def losses_kw(self) -> float:
        return self.linear.losses_kw

    @property
    def line_current(self) -> Complexes:
        return self.linear.line_current

    def line_current_slopes(self) -> Complexes:
        return self.step.gathered(self.linear.line_current_slopes())

    def v2_slopes(self, rows: Ints) -> Floats:
        return self.step.gathered(self.linear.v2_slopes(rows))

    def v2_change(self, change_mw: Floats) -> Floats:
        return self.linear.v2_change(self.step.spread(change_mw))

    def priced_slope(self, demand_price: float, v2_price: Floats) -> Floats:
        return self.step.gathered(self.linear.priced_slope(demand_price, v2_price))

    def loss_curvature(self) -> tuple[Floats, Floats]:
        diagonal, directions = self.linear.loss_curvature()
        return self.step.gathered_curvature(diagonal), self.step.gathered(directions)
