"""What a step costs, and the convex form of it that every solver minimises."""

from typing import Any, NamedTuple

import numpy as np

from eem.types import KW_PER_MW, Floats, Ints, StepInputs

# Losses always cost this share of the larger price: enough to make the optimum unique, and never a reward.
_LOSS_PRICE_FLOOR = 0.01
# Where curtailing is free, this share of the larger price favours producing. It is ten times the solvers' tolerance.
_TIE_BREAK = 1e-6


def surplus(site: Ints, p: Floats, site_load: Floats) -> Floats:
    """What each site exports."""
    return np.maximum(np.bincount(site, p) - site_load, 0)


def cost_per_hour(inputs: StepInputs, substation_kw: float, surplus_kw: float) -> float:
    """The paper's cost."""
    return inputs.grid_price * substation_kw + inputs.feed_in_price * surplus_kw


class ConvexPrices(NamedTuple):
    """The objective is  demand x (loads + losses) + inverter_cost + v2_price . v2,  with powers in MW.

    For positive prices and no duals that is ``cost_per_hour``. It stays convex for any others.
    """

    scale: float
    demand: float
    output: float
    surplus: float

    @classmethod
    def of(cls, grid_price: float, feed_in_price: float) -> "ConvexPrices":
        scale = max(abs(grid_price), abs(feed_in_price)) or 1.0
        # A negative tariff on the surplus is concave. Its tangent is exact wherever a site exports.
        output = -grid_price + min(feed_in_price, 0.0) - _TIE_BREAK * scale
        return cls(scale, max(grid_price, _LOSS_PRICE_FLOOR * scale), output, max(feed_in_price, 0.0))


class OutputCosts(NamedTuple):
    """A convex cost of each inverter's own p, which is no money: what fairness asks, or what stored energy is worth.

    It is  price x p + curvature x p^2 + the sum of kink_price x [p - kink]+,  with p in MW.
    """

    price: Floats
    curvature: Floats
    kink_kw: Floats  # a row for each kink
    kink_price: Floats

    @classmethod
    def smooth(cls, price: Floats, curvature: Floats) -> "OutputCosts":
        return cls(price, curvature, np.zeros((0, len(price))), np.zeros((0, len(price))))

    def at(self, p_mw: Floats) -> float:
        kinks = self.kink_price * np.maximum(p_mw - self.kink_kw / KW_PER_MW, 0)
        return float(self.price @ p_mw + self.curvature @ p_mw**2 + kinks.sum())


def inverter_cost(output_price: Any, surplus_price: Any, s2_price: Any, p: Any, q: Any, site_surplus: Any) -> Any:
    """The inverters' own terms, of arrays or of CVXPY expressions."""
    return output_price * p.sum() + surplus_price * site_surplus.sum() + s2_price @ (p**2 + q**2)
