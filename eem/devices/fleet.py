"""The inverters' ratings and sites."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eem.objective import surplus
from eem.types import Floats, Ints


class LowPower(NamedTuple):
    """How the range of Q shrinks with the output."""

    q_from_kw: Floats  # none below this
    q_full_kw: Floats  # all of it from this, and in proportion below
    q_needs_sun: np.ndarray


@dataclass(frozen=True)
class Fleet:
    """Where an inverter is a lab device, the limits are that device's, scaled to the plant."""

    names: tuple[str, ...]
    kw: Floats
    kva: Floats  # the limit on average
    s_max_kva: Floats  # the limit at every instant
    p_max_kw: Floats
    q_min_kvar: Floats
    q_max_kvar: Floats
    site: Ints  # inverters on one bus share a site
    load_site: Ints  # for each load; -1 where its bus has no inverter
    buses: tuple[str, ...] = ()  # as the scenario gives them
    standards: tuple[str, ...] = ()
    base_v: tuple[float, ...] = ()  # across each one's terminals
    low_power: LowPower | None = None

    def q_range_kvar(self, p_kw: Floats, available_kw: Floats) -> tuple[Floats, Floats]:
        """At this output."""
        if self.low_power is None:
            return self.q_min_kvar, self.q_max_kvar
        from_kw, full_kw, needs_sun = self.low_power
        share = np.where(p_kw < full_kw, p_kw / np.maximum(full_kw, 1e-12), 1)
        share = np.where((p_kw < from_kw) | (needs_sun & (available_kw <= 0)), 0, share)
        return share * self.q_min_kvar, share * self.q_max_kvar

    def site_load_kw(self, load_kw: Floats) -> Floats:
        return np.bincount(self.load_site + 1, load_kw, minlength=self.site.max() + 2)[1:].astype(np.float64)

    def site_share(self, available_kw: Floats) -> Floats:
        """Each inverter's share of its site's sun, or in the dark, of its site's rating."""
        weight = np.nan_to_num(available_kw) + 1e-12 * self.kw
        return weight / np.bincount(self.site, weight)[self.site]

    def surplus_kw(self, p_kw: Floats, load_kw: Floats) -> float:
        return float(surplus(self.site, p_kw, self.site_load_kw(load_kw)).sum())
