"""The values that cross the bench's boundary. Powers are at plant scale, and positive Q is injected."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, fields
from enum import IntEnum
from math import inf, nan
from typing import Any, Literal

Mode = Literal["emulated", "armed", "dry_run"]
Curve = Sequence[tuple[float, float]]  # by voltage in pu

# The bits of Evt1 in the legacy inverter models, and of 701.Alrm.
_ALARMS = (
    *("ground fault", "DC overvoltage", "AC disconnect open", "DC disconnect open", "grid disconnected"),
    *("cabinet open", "manual shutdown", "overtemperature", "overfrequency", "underfrequency", "AC overvoltage"),
    *("AC undervoltage", "blown string fuse", "undertemperature", "memory loss", "hardware test failure"),
)


def alarm_names(alarms: int) -> str:
    return ", ".join(_ALARMS[bit] if bit < len(_ALARMS) else f"alarm {bit}" for bit in range(32) if alarms >> bit & 1)


@dataclass(frozen=True)
class PlantRating:
    kw: float
    kva: float
    overload: float = 1.0
    volt_var: Curve | None = None  # in shares of kva, for a device that is to follow it by itself
    volt_watt: Curve | None = None  # in shares of kw
    q_min_kvar: float = -inf
    q_max_kvar: float = inf
    q_from_kw: float = 0.0  # no Q below this output
    q_full_kw: float = 0.0  # all of it from this output, and in proportion below
    q_needs_sun: bool = False

    def q_range_kvar(self, p_kw: float, available_kw: float) -> tuple[float, float]:
        """At this output."""
        if p_kw < self.q_from_kw or (self.q_needs_sun and available_kw <= 0):
            return 0.0, 0.0
        share = p_kw / self.q_full_kw if p_kw < self.q_full_kw else 1.0
        s_max_kva = self.kva * self.overload
        return share * max(self.q_min_kvar, -s_max_kva), share * min(self.q_max_kvar, s_max_kva)


@dataclass(frozen=True)
class StepCommand:
    """One step's setpoints, in device order."""

    step: int
    p_set_kw: Collection[float]
    q_set_kvar: Collection[float]
    available_kw: Collection[float]
    v_pu: Collection[float]
    late_s: float = 0.0  # how long ago the step began on the wall clock
    stands: bool = False  # these are the last setpoints again, as the controller is late
    phases_pu: Sequence[Sequence[float]] = ()  # for each device, phases A, B and C, if they are known


@dataclass(frozen=True)
class DeviceInfo:
    inverter: str
    mode: Mode
    address: str
    unit: int
    identity: dict[str, str]  # manufacturer, model, version, serial
    ratings: dict[str, Any]  # the device's own: w, va, var_inject, var_absorb
    profile: str
    control: str
    scale: float  # plant kW for each kW of the device
    p_max_kw: float
    q_min_kvar: float
    q_max_kvar: float
    s_max_kva: float
    revert_s: int | None  # the longest of its timers, as it holds them once armed; None if a setpoint has none
    warnings: list[str] = field(default_factory=list)
    ramp_s: dict[str, float] = field(default_factory=dict)  # its own time for a full change of P and of Q
    found: dict[str, float | None] = field(default_factory=dict)  # its control points before the first write
    meter: str | None = None
    if_abandoned: str = ""  # what its output will do if the bridge dies


class Quality(IntEnum):
    GOOD = 0
    TRACKING_ERROR = 1  # measured, but not what was written
    DRY_RUN = 2  # nothing was written; the inverter is simulated
    LATE = 3  # no answer within the step; the last good value is held
    BAD_MEASUREMENT = 4  # a sentinel, an all-zero frame or an impossible value; held
    WRITE_REJECTED = 5  # the device refused a write or did not keep its revert timer
    LOST = 6  # no connection, no reply, or another device; held
    INSTRUMENT_FAULT = 7  # measured, but the device's grid or PV simulator missed its command
    SKIPPED = 8  # measured, but the setpoint was not sent: it came after its step, or too soon after the last
    SIMULATED = 9  # set by the bridge: the device has given no measurement yet
    OVER_CEILING = 10  # above the written ceiling, and not coming down
    OTHER_WRITER = 11  # the read-back shows what somebody else wrote
    TRIPPED = 12  # the feeder receives 0
    ASLEEP = 13  # the same, with no fault
    STANDBY = 14  # the same, because its ceiling is near 0; unlike those two, this is curtailment
    METER_FAULT = 15  # the meter is silent, frozen or reversed, so the feeder receives the inverter's own reading
    METER_DISAGREES = 16  # the feeder receives the meter's
    VOLTAGE_MISMATCH = 17  # measured, but the device did not see the simulated voltage


class State(IntEnum):
    """From 1 to 8, as in St of the legacy inverter models."""

    UNKNOWN = 0
    OFF = 1
    SLEEPING = 2
    STARTING = 3
    RUNNING = 4
    THROTTLED = 5
    SHUTTING_DOWN = 6
    FAULT = 7
    STANDBY = 8
    DISCONNECTED = 9


@dataclass(frozen=True)
class DeviceReading:
    """One device in one step. NaN means that there is no such value. Journals hold these in order, so only append."""

    p_requested_kw: float = field(default=nan, metadata={"doc": "The ceiling that the controller asked for"})
    q_requested_kvar: float = field(default=nan, metadata={"doc": "The Q that it asked for"})
    p_clamped_kw: float = field(default=nan, metadata={"doc": "After the device's limits and ramps"})
    q_clamped_kvar: float = field(default=nan, metadata={"doc": "After the device's limits and ramps"})
    p_written_kw: float = field(default=nan, metadata={"doc": "As written, at the register's resolution"})
    q_written_kvar: float = field(default=nan, metadata={"doc": "As written, at the register's resolution"})
    p_readback_kw: float = field(default=nan, metadata={"doc": "As the device holds it"})
    q_readback_kvar: float = field(default=nan, metadata={"doc": "As the device holds it"})
    p_measured_kw: float = field(default=nan, metadata={"doc": "As the device reports it in this step"})
    q_measured_kvar: float = field(default=nan, metadata={"doc": "As the device reports it in this step"})
    v_measured_v: float = field(default=nan, metadata={"doc": "The device's own terminal voltage"})
    latency_ms: float = field(default=nan, metadata={"doc": "Time spent in this step's Modbus requests"})
    age_s: float = field(default=nan, metadata={"doc": "Simulated time since p_kw and q_kvar were measured"})
    writes: int = field(default=0, metadata={"doc": "Modbus writes to this device so far"})
    quality: Quality = field(default=Quality.GOOD, metadata={"doc": "See [SunSpec](sunspec.md)"})
    p_kw: float = field(default=nan, metadata={"doc": "What the feeder received; NaN if simulated"})
    q_kvar: float = field(default=nan, metadata={"doc": "What the feeder received; NaN if simulated"})
    state: State = field(default=State.UNKNOWN, metadata={"doc": "The operating state that the device reports"})
    alarms: float = field(default=nan, metadata={"doc": "Its alarm bits: `Evt1`, or `Alrm` of model 701"})
    p_meter_kw: float = field(default=nan, metadata={"doc": "By the independent meter"})
    q_meter_kvar: float = field(default=nan, metadata={"doc": "By the independent meter"})
    tripped_kw: float = field(default=0.0, metadata={"doc": "The sun that is lost while it has tripped or sleeps"})


READING_FIELDS = tuple(item.name for item in fields(DeviceReading))
