"""A step's quality, by what the device measurably does. Amounts are in W and var."""

from dataclasses import dataclass
from math import hypot, isnan

from hil.readings import Quality, State
from hil.safety.approach import Approach
from hil.sunspec.bounds import P, Q
from hil.sunspec.device import Device
from hil.sunspec.measurement import DeviceMeasurement

Verdict = tuple[Quality, str | None]  # with the problem, if the step counts towards a fault

NEAR_ZERO = 0.05  # of the rating: a ceiling at which some devices stop
_METER_FLOOR = 0.005  # of the rating: what two sound instruments may differ by near zero
_WAITING = (State.STANDBY, State.SLEEPING, State.UNKNOWN)


@dataclass(frozen=True)
class Expectation:
    p_w: float
    q_var: float
    q_before_var: float
    at_s: float  # from the start of the run


def meter_disagrees(device: Device, own: DeviceMeasurement, metered: DeviceMeasurement, index: int) -> bool:
    return abs(own.output[index] - metered.output[index]) > _meter_tolerance(device, metered)


def _meter_tolerance(device: Device, metered: DeviceMeasurement) -> float:
    share = device.settings["meter"]["tolerance_pct"] / 100
    return share * hypot(*metered.output) + _METER_FLOOR * device.survey.ratings.w


class Judge:
    def __init__(self, device: Device) -> None:
        self.absence: Quality | None = None  # why it gave nothing when last measured
        self._device = device
        self._descent = Approach()
        self._before: tuple[DeviceMeasurement, DeviceMeasurement] | None = None

    @property
    def steps_over_ceiling(self) -> int:
        return self._descent.samples

    def believe(self, own: DeviceMeasurement, metered: DeviceMeasurement | None) -> DeviceMeasurement:
        """The measurement that the feeder is to receive."""
        if metered and not metered.problem:
            idle = max(map(abs, metered.output)) <= self._device.tolerance
            own = own if own.offline and idle else metered
        if not own.problem:
            self.absence = self._why_offline(own) if own.offline else None
        if self.absence:
            self._descent.reset()
        return own

    def verdict(self, own: DeviceMeasurement, metered: DeviceMeasurement | None, expected: Expectation) -> Verdict:
        device, tolerance = self._device, self._device.tolerance
        p_w, q_var = (metered if metered and not metered.problem else own).output
        ceiling_w, rated_w = device.written[P], device.survey.ratings.w
        if p_w <= ceiling_w + tolerance:
            self._descent.reset()
        elif self._descent.stalled(p_w, p_w - ceiling_w, expected.at_s, device.patience_s(device.channels[P])):
            return Quality.OVER_CEILING, (
                f"it gives {100 * p_w / rated_w:.0f} % of its rating, above its ceiling of "
                f"{100 * ceiling_w / rated_w:.0f} %, and is not coming down (if it is only slow to respond, raise "
                "overrides.response_s)"
            )
        if metered and metered.problem:
            return Quality.METER_FAULT, metered.problem
        disagrees = metered is not None and self._disagrees(own, metered)
        wanted_var = 0.0 if isnan(expected.q_var) else expected.q_var
        opposed = wanted_var * q_var < 0 and min(abs(wanted_var), abs(q_var)) > tolerance
        if opposed and wanted_var * expected.q_before_var >= 0:  # just after a change of sign, a lag looks the same
            return Quality.TRACKING_ERROR, "its Q has the opposite sign to the command; run `hil commission`"
        if disagrees:
            return Quality.METER_DISAGREES, None
        follows = max(abs(p_w - expected.p_w), abs(q_var - wanted_var)) <= tolerance
        return Quality.GOOD if follows else Quality.TRACKING_ERROR, None

    def _why_offline(self, own: DeviceMeasurement) -> Quality:
        device = self._device
        ceiling_w = device.written[P]
        is_held_down = ceiling_w <= NEAR_ZERO * device.survey.ratings.w
        if is_held_down and own.state in _WAITING and device.available_w > ceiling_w + device.tolerance:
            return Quality.STANDBY
        if own.state in (State.FAULT, State.DISCONNECTED):
            return Quality.TRIPPED
        has_cause = own.alarms or self.absence is Quality.TRIPPED  # as while it waits to reconnect
        return Quality.TRIPPED if has_cause and own.state is not State.SLEEPING else Quality.ASLEEP

    def _disagrees(self, own: DeviceMeasurement, metered: DeviceMeasurement) -> bool:
        """The two do not sample at one moment, so either may still lie between the other's last two readings."""
        (own_before, metered_before), self._before = self._before or (own, metered), (own, metered)
        slack = _meter_tolerance(self._device, metered)

        def trails(index: int, late: DeviceMeasurement, *others: DeviceMeasurement) -> bool:
            low, high = sorted(other.output[index] for other in others)
            return low - slack <= late.output[index] <= high + slack

        return not all(
            trails(index, own, metered_before, metered) or trails(index, metered, own_before, own) for index in (P, Q)
        )
