"""One step's dispatch problem, and what a grid model must offer to solve it.

Notation follows Wang, Kekatos, Conejo and Giannakis, "Ergodic Energy Management Leveraging Resource Variability in
Distribution Grids". ``v2`` is a squared per-unit voltage, one for each monitored voltage. The objective is in
price-per-kWh x MW, so that prices on ``v2`` and on squared MVA are the paper's dual variables.
"""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from eem.objective import ConvexPrices, OutputCosts, inverter_cost, surplus
from eem.state import Stateful
from eem.types import KW_PER_MW, Complexes, Floats, Ints, Measurement, Status


@dataclass(frozen=True)
class StepProblem:
    """The optimal power flow of one step: minimise the objective of ``eem.objective`` over each inverter's p and q."""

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
    # Room to keep below each upper limit, and above each lower one. It is given up, all alike, if it costs too much.
    v2_margin: Floats | None = None
    margin_price: float = 0.0  # for giving up all of it
    output_costs: OutputCosts | None = None
    start_kw: Floats | None = None  # a guess of every p and q, which only saves time

    @cached_property
    def prices(self) -> ConvexPrices:
        return ConvexPrices.of(self.grid_price, self.feed_in_price)

    @cached_property
    def rating_mw(self) -> Floats:
        """For every p, then every q."""
        return np.concatenate([self.s_max_kva, self.s_max_kva]) / KW_PER_MW

    @cached_property
    def bounds_kw(self) -> tuple[Floats, Floats]:
        """The lower and the upper, for every p and then every q."""
        return np.concatenate([self.p_min_kw, self.q_min_kvar]), np.concatenate([self.p_max_kw, self.q_max_kvar])

    @cached_property
    def fleet_value(self) -> float:
        """Of the fleet's whole output: the scale of every cost and tolerance."""
        return self.prices.scale * float(self.s_max_kva.sum()) / KW_PER_MW

    def objective(self, result: "Dispatch") -> float:
        p, q, prices = result.p_kw / KW_PER_MW, result.q_kvar / KW_PER_MW, self.prices
        exported = surplus(self.site, p, self.site_load_kw / KW_PER_MW)
        own = inverter_cost(prices.output, prices.surplus, self.s2_price, p, q, exported)
        own += self.output_costs.at(p) if self.output_costs else 0.0
        return (
            prices.demand * (result.substation_kw / KW_PER_MW + p.sum())
            + own
            + self.v2_price @ result.v2
            + self.margin_price * result.margin_lost
        )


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
    margin_lost: float = 0.0  # the share of v2_margin that was given up
    solved_on: "Linearisation | None" = None  # the last that the solver took slopes of, if it has these voltages alone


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


class GridModel(Stateful, ABC):
    price_share: Floats  # each monitored voltage's share of the paper's dual: 1, or 1/k where k phases are merged

    @abstractmethod
    def solve(self, problem: StepProblem) -> Dispatch:
        """The best dispatch, or the least violation. Raises SolverError."""

    @abstractmethod
    def linearise(self, load_kw: Floats, p_kw: Floats, q_kvar: Floats) -> Linearisation:
        """Raises SolverError where there is no power flow."""

    @abstractmethod
    def observe(self, measurement: Measurement) -> Measurement:
        """Gives the measurement with estimates for the voltages that no meter read."""

    @abstractmethod
    def scale_source(self, factor: float) -> None:
        """From now on, the source's voltage is this multiple of the one that the model was built at."""

    def set_elements(self, values: Floats) -> None:
        """From now on, what the scenario does not control is as in this row of its table. One with a NaN is unknown."""

    @property
    def v2_std(self) -> Floats | float:
        """How far each squared voltage may be from its estimate."""
        return 0.0

    def highest_load_kw(self, load_kw: Floats) -> Floats:
        """What each load may be, where it is only estimated."""
        return load_kw

    def expected_load_kw(self, forecast_kw: Floats) -> Floats:
        return forecast_kw

    @abstractmethod
    def without_sun(self, load_kw: Floats) -> AbstractContextManager[tuple[Floats, bool]]:
        """The squared voltages with the inverters off, and whether a current or an unbalance is then over its limit.

        Inside, each of those is allowed as much.
        """
