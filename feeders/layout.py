"""A feeder's names, ratings and connections as plain values, so that no other process needs OpenDSS to know them."""

from dataclasses import dataclass

import numpy as np

GROUND = "0"

# The two nodes that a voltage is taken across, such as ("114.1", GROUND) or ("799.1", "799.2").
NodePair = tuple[str, str]


@dataclass(frozen=True)
class Voltage:
    name: str  # "114.1" to neutral, or "799.1-2" between lines
    nodes: NodePair
    base_v: float

    @property
    def bus(self) -> str:
        return self.name.partition(".")[0]


@dataclass(frozen=True)
class Inverter:
    name: str
    bus: str  # as in a scenario: "19", "114.1" or "799.1.2"
    kw: float
    kva: float
    overload: float
    legs: tuple[Voltage, ...]  # its power is shared equally between these
    standard: str = "ideal"
    q_min_kvar: float | None = None  # None leaves only the kVA limit
    q_max_kvar: float | None = None
    q_from_kw: float = 0.0  # no Q below this output
    q_full_kw: float = 0.0  # all of it from this output, and in proportion below
    q_needs_sun: bool = False

    @property
    def site(self) -> str:
        return self.legs[0].bus


@dataclass(frozen=True)
class Load:
    name: str
    bus: str
    kw: float
    kvar: float


@dataclass(frozen=True)
class Regulator:
    transformer: str
    winding: int
    tap_step: float
    tap_min: float
    tap_max: float


@dataclass(frozen=True)
class Layout:
    voltages: tuple[Voltage, ...]  # the monitored ones
    inverters: tuple[Inverter, ...]
    loads: tuple[Load, ...]
    regulators: tuple[Regulator, ...]
    capacitors: dict[str, int]  # name: number of steps
    takes_over_pv: bool
    coordinates: dict[str, tuple[float, float]]
    source_bus: str
    branches: tuple[tuple[str, str, float], ...]  # two buses, and the length between them in km
    meters: tuple[Voltage, ...] = ()  # at the buses that the scenario lists as metered

    @property
    def capacitor_steps(self) -> list[str]:
        return [
            name if steps == 1 else f"{name}.{step + 1}"
            for name, steps in self.capacitors.items()
            for step in range(steps)
        ]

    def sites(self) -> tuple[np.ndarray, np.ndarray]:
        """The site number of each inverter, and of each load (-1 for a load on a bus with no inverter)."""
        numbers = {bus: number for number, bus in enumerate(dict.fromkeys(unit.site for unit in self.inverters))}
        return (
            np.array([numbers[unit.site] for unit in self.inverters], dtype=np.intp),
            np.array([numbers.get(load.bus, -1) for load in self.loads], dtype=np.intp),
        )
