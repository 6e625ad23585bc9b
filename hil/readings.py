"""The values that cross the bench's boundary. Powers are at plant scale, and positive Q is injected."""

from collections.abc import Collection
from dataclasses import dataclass, field, fields
from enum import IntEnum
from math import nan
from typing import Any, Literal

Mode = Literal["emulated", "armed", "dry_run"]


@dataclass(frozen=True)
class PlantRating:
    kw: float
    kva: float
    overload: float = 1.0


@dataclass(frozen=True)
class StepCommand:
    """One step's setpoints, in device order."""

    step: int
    p_set_kw: Collection[float]
    q_set_kvar: Collection[float]
    available_kw: Collection[float]
    v_pu: Collection[float]
    late_s: float = 0.0  # how long ago the step began on the wall clock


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
    revert_s: int | None
    warnings: list[str] = field(default_factory=list)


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
    p_measured_kw: float = field(default=nan, metadata={"doc": "As measured in this step"})
    q_measured_kvar: float = field(default=nan, metadata={"doc": "As measured in this step"})
    v_measured_v: float = field(default=nan, metadata={"doc": "The device's own terminal voltage"})
    latency_ms: float = field(default=nan, metadata={"doc": "Time spent in this step's Modbus requests"})
    age_s: float = field(default=nan, metadata={"doc": "Simulated time since p_kw and q_kvar were measured"})
    writes: int = field(default=0, metadata={"doc": "Modbus writes to this device so far"})
    quality: Quality = field(default=Quality.GOOD, metadata={"doc": "See [SunSpec](sunspec.md)"})
    p_kw: float = field(default=nan, metadata={"doc": "What the feeder received; NaN if simulated"})
    q_kvar: float = field(default=nan, metadata={"doc": "What the feeder received; NaN if simulated"})


READING_FIELDS = tuple(item.name for item in fields(DeviceReading))
