"""What a policy is told, and what it answers. A user's own controller sees the same ``Setup`` and ``Forecast``."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from eem.problem import Dispatch, Floats, Ints, Measurement, State, Status


@dataclass(frozen=True)
class Fleet:
    """The inverters. Where one is a lab device, the limits are that device's, scaled to the plant."""

    names: tuple[str, ...]
    kw: Floats
    kva: Floats  # the limit on average
    s_max_kva: Floats  # the limit at every instant
    p_max_kw: Floats
    q_min_kvar: Floats
    q_max_kvar: Floats
    site: Ints  # inverters on one bus share a site
    load_site: Ints  # for each load; -1 where its bus has no inverter

    def site_load_kw(self, load_kw: Floats) -> Floats:
        return np.bincount(self.load_site + 1, load_kw, minlength=self.site.max() + 2)[1:].astype(np.float64)

    def site_share(self, available_kw: Floats) -> Floats:
        """Each inverter's share of its site's sun, or in the dark, of its site's rating."""
        weight = np.nan_to_num(available_kw) + 1e-12 * self.kw
        return weight / np.bincount(self.site, weight)[self.site]

    def surplus_kw(self, p_kw: Floats, load_kw: Floats) -> float:
        return float(np.maximum(np.bincount(self.site, p_kw) - self.site_load_kw(load_kw), 0).sum())

    def output(self, p_set_kw: Floats, q_set_kvar: Floats, available_kw: Floats) -> tuple[Floats, Floats]:
        """What ideal inverters give: P is a ceiling, and Q has priority within the kVA limit."""
        q_kvar = np.clip(q_set_kvar, -self.s_max_kva, self.s_max_kva)
        return np.clip(p_set_kw, 0, np.minimum(available_kw, np.sqrt(self.s_max_kva**2 - q_kvar**2))), q_kvar


@dataclass(frozen=True)
class Setup:
    """All that stays the same throughout a run."""

    inverters: Fleet
    voltage_names: tuple[str, ...]
    load_names: tuple[str, ...]
    average_pu: tuple[float, float]
    instant_pu: tuple[float, float]
    step_s: float
    steps: int
    window_steps: int
    options: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Conditions:
    """What an optimising policy knows of its forecasts and of its link to the field."""

    model_feedback: bool = False  # account by the model's voltages, as the paper does, and not by measured ones
    uncertain: bool = False  # a setpoint may meet another sun and load than it was made for
    delay_steps: int = 0
    voltage_noise_pu: float = 0.0
    self_switching: bool = False  # regulators or capacitors switch by themselves


@dataclass(frozen=True)
class Forecast:
    step: int
    load_kw: Floats
    available_kw: Floats
    grid_price: float
    feed_in_price: float


@dataclass(frozen=True)
class Decision:
    p_set_kw: Floats  # a ceiling
    q_set_kvar: Floats
    status: Status
    dispatch: Dispatch | None = None
    v2_dual: Floats | None = None  # the upper limit's less the lower's
    s2_dual: Floats | None = None
    note: str = ""  # why the solver failed


class Policy(Protocol):
    def decide(self, forecast: Forecast, measurement: Measurement | None) -> Decision:
        """``measurement`` is of the previous step: None at first, and NaN where its power flow did not converge."""

    def snapshot(self) -> State | None:
        """All that later decisions depend on, or None if only a replay from the first step can bring that back."""

    def restore(self, state: State) -> None: ...
