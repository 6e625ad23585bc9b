"""One step's dispatch problem, and what a grid model must offer to solve it.

Notation follows Wang, Kekatos, Conejo and Giannakis, "Ergodic Energy Management Leveraging Resource Variability in
Distribution Grids". ``v2`` is a squared per-unit voltage, one for each monitored voltage. The objective is in
price-per-kWh x MW, so that prices on ``v2`` and on squared MVA are the paper's dual variables.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Complexes = NDArray[np.complex128]
State = dict[str, np.ndarray]

KW_PER_MW = 1000.0
# Losses always cost at least this share of the step's larger price, so a zero or negative price never rewards them.
_LOSS_PRICE_FLOOR = 0.01
# Where curtailing would cost nothing, this share of the larger price breaks the tie in favour of producing.
_TIE_BREAK = 1e-6


class SolverError(Exception):
    """No dispatch could be computed for this step."""


class Status(IntEnum):
    """How a step's setpoints came about. The numbers are recorded in frames and must not change."""

    OPTIMAL = 0
    INFEASIBLE = 1  # the limits cannot be met; this is the least violation
    FALLBACK = 2  # the solver failed; this is the safe setpoint
    INEXACT = 3  # the cone relaxation was not tight, or re-linearising did not settle
    UNOPTIMISED = 4  # the policy solves nothing


@dataclass(frozen=True)
class StepProblem:
    """Minimise, over each inverter's p and q, with powers in MW:

        demand_price * (loads + losses) + p_price . p + surplus_price * sum(max(0, site output - site load))
        + v2_price . v2 + s2_price . (p^2 + q^2)

    For positive prices the first three terms are the paper's cost. They stay convex for any others.
    """

    load_kw: Floats
    p_min_kw: Floats
    p_max_kw: Floats
    q_min_kvar: Floats
    q_max_kvar: Floats
    s_max_kva: Floats
    site: Ints  # each inverter's index into site_load_kw
    site_load_kw: Floats
    grid_price: float
    feed_in_price: float
    v2_min: Floats
    v2_max: Floats
    v2_price: Floats
    s2_price: Floats

    @property
    def price_scale(self) -> float:
        return max(abs(self.grid_price), abs(self.feed_in_price)) or 1.0

    @property
    def demand_price(self) -> float:
        return max(self.grid_price, _LOSS_PRICE_FLOOR * self.price_scale)

    @property
    def surplus_price(self) -> float:
        return max(self.feed_in_price, 0.0)

    @property
    def p_price(self) -> float:
        # A negative tariff on the surplus is concave. Its tangent is exact wherever a site exports.
        return -self.grid_price + min(self.feed_in_price, 0.0) - _TIE_BREAK * self.price_scale


@dataclass(frozen=True)
class Dispatch:
    """Setpoints, and what the model expects of them. ``p_kw`` is the expected output, not yet a ceiling."""

    p_kw: Floats
    q_kvar: Floats
    status: Status
    v2: Floats
    substation_kw: float
    losses_kw: float
    v2_multiplier: Floats  # of the upper bound less the lower, in the units of v2_price
    s2_multiplier: Floats  # of the apparent power limit, in the units of s2_price
    relaxation_gap: float = float("nan")


@dataclass(frozen=True)
class Measurement:
    """What the field reported for the previous step."""

    v_pu: Floats
    p_kw: Floats
    q_kvar: Floats
    load_kw: Floats
    taps: Floats  # per-unit ratio of each regulator
    capacitors: Floats  # 1 or 0 for each step of each capacitor


class Linearisation(Protocol):
    """A grid model at one operating point. Slopes are per MW and Mvar, over x = (every p, then every q)."""

    @property
    def v2(self) -> Floats: ...

    @property
    def substation_kw(self) -> float: ...

    @property
    def losses_kw(self) -> float: ...

    @property
    def line_current(self) -> Complexes:
        """Each limited conductor's current, as a fraction of its limit."""

    def line_current_slopes(self) -> Complexes: ...

    def v2_slopes(self, rows: Ints) -> Floats: ...

    def v2_change(self, change_mw: Floats) -> Floats:
        """Of every squared voltage, to first order, for this change of x."""

    def priced_slope(self, demand_price: float, v2_price: Floats) -> Floats:
        """The gradient of demand_price * (loads + losses, in MW) + v2_price . v2."""

    def loss_curvature(self) -> tuple[Floats, Floats]:
        """(d, U): the Hessian of the losses in MW is about diag(d) + U'U."""


class GridModel(Protocol):
    @property
    def price_share(self) -> Floats:
        """Each monitored voltage's share of the paper's dual: 1, or 1/k where the model merges k phases into one."""

    def solve(self, problem: StepProblem) -> Dispatch:
        """The best dispatch, or the least violation. Raises SolverError."""

    def linearise(self, load_kw: Floats, p_kw: Floats, q_kvar: Floats) -> Linearisation:
        """Raises SolverError where there is no power flow."""

    def observe(self, measurement: Measurement) -> None: ...

    def snapshot(self) -> State:
        """All that later results depend on, so that a restored model continues bit for bit."""

    def restore(self, state: State) -> None: ...
