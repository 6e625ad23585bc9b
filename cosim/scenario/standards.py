"""Voltage standards, as meter manuals and regulators' pages give them. The standards' own texts were not read."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

StandardName = Literal["ansi_c84_1", "en_50160", "as_61000"]
Band = tuple[float, float]

READING_S = 600  # Each standard is judged on 10-minute RMS values.
_LOW_VOLTAGE_V = 1000  # between lines
_SERVICE_V = (200, 260)  # To neutral: the bases that a model may give a 230 V service.


@dataclass(frozen=True)
class Rule:
    """At most ``share`` of a node's readings in a week may be outside ``band``."""

    band: Band
    share: float = 0.0
    advisory: bool = False  # breaking it is only a warning


@dataclass(frozen=True)
class Standard:
    title: str
    average: Band
    instant: Band
    rules: tuple[Rule, ...]
    medium_voltage_rules: tuple[Rule, ...]
    needs_a_week: bool = True
    nominal_v: float | None = None  # To neutral. The bands are multiples of it, whatever base the model has.

    def per_unit(self, name: str, base_v: float) -> float | None:
        """The standard's 1 pu in those of a monitored voltage; None where it has nothing to say of that voltage."""
        if self.nominal_v is None:
            return 1.0
        to_neutral_v = _to_neutral_v(name, base_v)
        return self.nominal_v / to_neutral_v if _SERVICE_V[0] <= to_neutral_v <= _SERVICE_V[1] else None

    def rules_for(self, name: str, base_v: float) -> tuple[Rule, ...]:
        if self.per_unit(name, base_v) is None:
            return ()
        is_low = _to_neutral_v(name, base_v) * math.sqrt(3) <= _LOW_VOLTAGE_V * 1.001
        return self.rules if is_low else self.medium_voltage_rules

    def on_bases(self, band: Band, voltages: Iterable[tuple[str, float]]) -> Band:
        """A band in the model's per unit. Where its bases differ, the part that suits them all."""
        factors = [factor for voltage in voltages if (factor := self.per_unit(*voltage))] or [1.0]
        return round(band[0] * max(factors), 6), round(band[1] * min(factors), 6)


def _to_neutral_v(name: str, base_v: float) -> float:
    return base_v / math.sqrt(3) if "-" in name.rpartition(".")[2] else base_v


_RANGE_A, _RANGE_B = (0.95, 1.05), (0.917, 1.058)
_ANSI = (Rule(_RANGE_B), Rule(_RANGE_A, advisory=True))
STANDARDS: dict[str, Standard] = {
    "ansi_c84_1": Standard("ANSI C84.1", _RANGE_A, _RANGE_B, _ANSI, _ANSI, needs_a_week=False),
    "en_50160": Standard(
        "EN 50160",
        average=(0.9, 1.1),
        instant=(0.85, 1.1),
        rules=(Rule((0.9, 1.1), 0.05), Rule((0.85, 1.1))),
        medium_voltage_rules=(Rule((0.9, 1.1), 0.01), Rule((0.85, 1.15))),
    ),
    "as_61000": Standard(
        "AS 61000.3.100",
        average=(round(216 / 230, 6), 1.1),
        instant=(0.9, 1.1),  # It has none, so ours stay.
        rules=(Rule((216 / 230, math.inf), 0.01), Rule((0, 253 / 230), 0.01)),
        medium_voltage_rules=(),
        nominal_v=230,
    ),
}
