"""The limits of ``limits.standard`` on the feeder's own voltage bases."""

from collections.abc import Sequence

from cosim.scenario.schema import Scenario
from cosim.scenario.standards import STANDARDS
from feeders.layout import Voltage


def with_standard_limits(scenario: Scenario, voltages: Sequence[Voltage], notes: list[str]) -> Scenario:
    """A band that is not the standard's is the user's own, or already on the feeder's bases, and stays."""
    limits = scenario.limits
    if limits.standard is None:
        return scenario
    standard, bands, parts = STANDARDS[limits.standard], {}, []
    for key in ("average", "instant"):
        given, nominal = getattr(limits, key), getattr(standard, key)
        on_bases = standard.on_bases(nominal, [(voltage.name, voltage.base_v) for voltage in voltages])
        bands[key] = on_bases if given == nominal else given
        own = " (as given, not the standard's)" * (bands[key] != on_bases)
        parts.append(f"{key} {bands[key][0]:.4g}-{bands[key][1]:.4g} pu{own}")
    (low, high), instant = bands["average"], bands["instant"]
    bands["instant"] = min(low, instant[0]), max(high, instant[1])
    notes.append(f"Under {standard.title}, the limits are {' and '.join(parts)}.")
    return scenario.model_copy(update={"limits": limits.model_copy(update=bands)})
