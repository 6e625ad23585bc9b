"""The inverters' ratings and sites."""

from dataclasses import dataclass

import numpy as np

from eem.objective import surplus
from eem.types import Floats, Ints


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

    def site_load_kw(self, load_kw: Floats) -> Floats:
        return np.bincount(self.load_site + 1, load_kw, minlength=self.site.max() + 2)[1:].astype(np.float64)

    def site_share(self, available_kw: Floats) -> Floats:
        """Each inverter's share of its site's sun, or in the dark, of its site's rating."""
        weight = np.nan_to_num(available_kw) + 1e-12 * self.kw
        return weight / np.bincount(self.site, weight)[self.site]

    def surplus_kw(self, p_kw: Floats, load_kw: Floats) -> float:
        return float(surplus(self.site, p_kw, self.site_load_kw(load_kw)).sum())
