"""The step problem with the grid replaced by its linearisation: a small second-order cone program."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from eem.problem import Linearisation, StepProblem
from eem.types import KW_PER_MW, Complexes, Floats, Ints

# When the limits cannot be met, a unit of squared voltage beyond them costs this many times the fleet's whole output:
# so 0.0001 pu outweighs all of it. That is for the worst violation; each group's worst costs a tenth as much.
WORST_VIOLATION_PRICE = 1e4
GROUP_VIOLATION_PRICE = 1e3
# Keeps the optimum unique where nothing else depends on an inverter, as on a stiff bus. Per squared rating, and a
# hundredth of the losses of an ordinary feeder, so that it moves no other optimum.
_PROXIMAL_WEIGHT = 1e-5
_ALL = 1e-12  # a bound so near the whole rating is the rating, but for rounding


@dataclass(frozen=True)
class LocalProblem:
    """Over x = (p, q) in MW, with dx = x - point:

        minimise   slope . dx + dx' (diag(curvature) + directions' directions) dx / 2 + the inverters' own terms
        such that  row_slopes dx <= row_room,  |line_current + line_slopes dx| <= 1,  and the inverters' own limits

    With ``row_group``, the grid's limits may be broken, at a price on the worst violation of all and of each group.
    Groups keep a voltage that nothing can move from hiding the violations that can be mended.
    """

    step: StepProblem
    point: Floats
    slope: Floats
    curvature: Floats
    directions: Floats
    row_slopes: Floats
    row_room: Floats
    line_current: Complexes
    line_slopes: Complexes
    row_group: Ints | None = None
    row_margin: Floats | None = None  # by which each row gives way in all, at the step's margin_price
    s2_guess: Floats | float = 0.0  # of the answer's s2_multiplier, which only saves time

    def linear_cost(self, exports: NDArray[np.bool_] | bool = False) -> Floats:
        """The objective's coefficient on x, with the tariff of the inverters whose site always ``exports``."""
        linear = self.slope - self.curvature * self.point - self.directions.dot(self.point).dot(self.directions)
        linear[: len(self.step.site)] += self.step.prices.output + self.step.prices.surplus * exports
        if costs := self.step.output_costs:
            linear[: len(self.step.site)] += costs.price
        return linear

    @property
    def diagonal(self) -> Floats:
        """The objective's Hessian, less directions' directions."""
        s2_price, costs = self.step.s2_price, self.step.output_costs
        return self.curvature + 2 * np.concatenate([s2_price + costs.curvature if costs else s2_price, s2_price])

    @property
    def unit_bounds(self) -> tuple[Floats, Floats]:
        """On x per unit of each rating. One that the rating implies is moved away, or it would share its multiplier."""
        lower, upper = np.array(self.step.bounds_kw) / (KW_PER_MW * self.step.rating_mw)
        lower[lower <= _ALL - 1] = -1.2
        upper[(upper >= 1 - _ALL) & (lower < 1 - _ALL)] = 1.2
        return lower, upper


@dataclass(frozen=True)
class LocalSolution:
    x: Floats
    row_multiplier: Floats
    s2_multiplier: Floats
    margin_lost: float = 0.0


@dataclass(frozen=True)
class LocalPlan:
    """Minimise the steps' objectives, by their ``weights``, within their own limits and those that they share:

    for each future, the mean over its steps of  budget_slopes dx <= budget_room
    for each future and inverter in ``rated``, the RMS of its apparent power <= rms_share x its limit
    """

    steps: list[LocalProblem]
    weights: Floats
    shares: Floats  # of each future, the part that each step takes up
    budget_slopes: Floats  # the same rows for each step
    budget_room: Floats  # for each future
    rated: tuple[Ints, Ints]
    rms_share: Floats


@dataclass(frozen=True)
class PlanSolution:
    x: Floats  # a row for each step
    budget_multiplier: Floats  # a row for each future
    rms_multiplier: Floats  # for a unit of rms_share


def localise(
    step: StepProblem, linear: Linearisation, point: Floats, curvature_scale: float = 1.0, damping: float = 0.0
) -> LocalProblem:
    """With no voltage rows yet. ``damping`` is twice the price of moving every setpoint by its rating, as a share of
    the value of the fleet's output.
    """
    (diagonal, directions), current = linear.loss_curvature(), linear.line_current
    loss_price, stiffness = curvature_scale * step.prices.demand, curvature_scale * _PROXIMAL_WEIGHT + damping
    return LocalProblem(
        step=step,
        point=point,
        slope=linear.priced_slope(step.prices.demand, step.v2_price),
        curvature=loss_price * diagonal + stiffness * step.prices.scale / step.rating_mw,
        directions=loss_price**0.5 * directions,
        row_slopes=np.zeros((0, len(point))),
        row_room=np.zeros(0),
        line_current=current,
        line_slopes=linear.line_current_slopes() if len(current) else np.zeros((0, len(point)), np.complex128),
    )
