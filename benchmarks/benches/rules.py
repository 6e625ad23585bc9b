"""The rules of docs/lab.md, asserted on what the emulated hardware did. Nothing here asks the bench's own checks."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from math import inf

import numpy as np

from benchmarks.benches.draws import METER_FAULTS
from benchmarks.benches.hardware import NOMINAL_V
from benchmarks.benches.trial import W_PER_KW, Moment, Station, Trial
from hil.readings import Quality
from hil.tools.connection import name_of

_RATED_W = 10_000.0
_SLACK_W = 310.0  # the default tolerance, and a little for rounding
_RESPONSE_S = 5.0
_FAULT_STEPS = 5
_A_DAY_S = 86_400.0
_WRITTEN = (Quality.GOOD, Quality.TRACKING_ERROR)


def violations(trial: Trial) -> list[str]:
    """Each begins with the number of its rule. This moves the trial's clock on by a day."""
    if trial.has_hung:
        return ["6: it never ended"]
    trial.time.now_s += _A_DAY_S
    return [
        f"{rule}: pv{number} {text}"
        for number, station in enumerate(trial.stations)
        for rule, check in _CHECKS
        for text in check(trial, station)
    ]


def _within_bounds(trial: Trial, station: Station) -> Iterator[str]:
    plan = station.plan
    if plan.has("ignore_writes", "other_writer", "reboot"):
        return
    for moment in (moment for moment in station.moments if moment.reading.quality in _WRITTEN):
        p_w, q_var = (amount or 0.0 for amount in moment.setpoints)
        lowest_var, highest_var = (plan.inverter.get(key, sign * inf) * W_PER_KW for key, sign in _Q_KEYS)
        if "standard" in plan.inverter:  # IEEE 1547, category B: 44 %, in proportion under 20 % of P, none under 5 %
            highest_var = 0.44 * _RATED_W * min(p_w / 2000, 1) * (p_w >= 499)
            lowest_var = -highest_var
        highest_w = min(plan.keys.get("max_p_pct", 100), _standing_pct(station)) / 100 * _RATED_W
        if not (lowest_var - 5 <= q_var <= highest_var + 5 and p_w <= highest_w + 1):
            yield f"was written {p_w:.0f} W and {q_var:.0f} var"
            return


_Q_KEYS = (("q_min_kvar", -1), ("q_max_kvar", 1))


def _lasts_too_long(trial: Trial, station: Station, is_wrong: Callable[[Moment, Moment], bool]) -> bool:
    """Whether the run went on with something wrong for longer than a fault may take to be called."""
    patience_s = _RESPONSE_S + 0.2 * station.plan.emulator.get("ramp_s", 0)
    allowed = _FAULT_STEPS + 1 + patience_s / trial.plan.step_s
    streak = 0
    for before, moment in pairwise(station.moments):
        streak = streak + 1 if is_wrong(before, moment) else 0
        if streak > allowed and trial.plan.on_fault == "stop":
            return True
    return False


def _faults_are_called(trial: Trial, station: Station) -> Iterator[str]:
    def is_over(before: Moment, moment: Moment) -> bool:
        ceiling_w = moment.reading.p_written_kw * W_PER_KW
        return moment.output[0] > ceiling_w + _SLACK_W and moment.output[0] >= before.output[0]

    def is_misread(before: Moment, moment: Moment) -> bool:
        is_steady = abs(moment.output[0] - before.output[0]) < 1
        return is_steady and moment.metered_w is not None and abs(moment.metered_w - moment.output[0]) > 2 * _SLACK_W

    if _lasts_too_long(trial, station, is_over):
        yield "stayed above its ceiling, and the run went on"
    if _lasts_too_long(trial, station, is_misread):
        yield "was misread by its meter, and the run went on"
    if any(moment.reading.p_kw < -50 for moment in station.moments):
        yield "was fed to the feeder as a load"
    faults = {fault["kind"] for each in trial.stations for fault in each.plan.faults}
    for moment in station.moments if faults <= {*METER_FAULTS} and trial.plan.hangs_at_s is None else ():
        if not any(0 <= at_s - moment.began_s < 0.1 for at_s, _ in station.writes):
            yield f"had no setpoint in time at {moment.began_s:.1f} s"
            return


def _is_reported(trial: Trial, station: Station) -> list[str]:
    number = trial.stations.index(station)
    name = name_of(trial.settings()["devices"][number])
    return [failure for failure in trial.failures if failure.startswith((f"pv{number}", f"{name} ", f"{name}:"))]


def _standing_pct(station: Station) -> float:
    """A limit that the device does not obey may show nowhere."""
    return 100 if station.plan.has("ignore_limit") else station.plan.emulator.get("standing_p_pct", 100)


def _highest_safe_w(station: Station) -> float:
    safe_pct = station.plan.keys.get("safe", {}).get("p_pct", 100)
    return float(min(safe_pct, _standing_pct(station)) / 100 * _RATED_W)


def _was_owed_safe_values(trial: Trial, station: Station) -> bool:
    return bool(station.writes) and not (trial.crashed_at_s and trial.plan.ending == "crash_then_as_found")


def _released_is_safe(trial: Trial, station: Station) -> Iterator[str]:
    inverter = station.inverter
    for kind in ("trip", "no_measurement"):
        inverter.faults.clear(kind)
    inverter.set_sun(1.0)
    trial.time.now_s += 1000
    p_w, q_var = inverter.output
    if failures := _is_reported(trial, station):
        foretold = " ".join(failure.partition("If it restarts")[0] for failure in failures)
        has_risen = inverter.setpoints[0] is None and not station.plan.has("reboot")
        if has_risen and "full available power" not in foretold:
            yield f"rose to {p_w:.0f} W, and the message did not say so: {failures}"
        return
    # Output that is disobedient only once it has the sun for it cannot be seen in the dark.
    was_dark = station.was_off_at_end or station.sun_at_end * _RATED_W <= _highest_safe_w(station) + _SLACK_W
    if not _was_owed_safe_values(trial, station) or (was_dark and station.plan.has("ignore_limit", "ignore_writes")):
        return
    if p_w > _highest_safe_w(station) + _SLACK_W:
        yield f"was called released, and gives {p_w:.0f} W"
    safe_var = station.plan.keys.get("safe", {}).get("q_pct", 0) / 100 * _RATED_W
    if abs(q_var - safe_var) > _SLACK_W and not (station.plan.has("own_volt_var") or "idle_q" in station.plan.habits):
        yield f"was called released, and gives {q_var:.0f} var"


def _devices_come_first(trial: Trial, station: Station) -> Iterator[str]:
    if not (station.source and station.source.switched_off):
        return
    at_s, p_w = station.source.switched_off[-1]
    if any(written_s > at_s for each in trial.stations for written_s, _ in each.writes) and not trial.crashed_at_s:
        yield "had its source switched off before all devices were released"
    is_released = _was_owed_safe_values(trial, station) and not _is_reported(trial, station)
    if is_released and p_w > _highest_safe_w(station) + _SLACK_W:
        yield f"had its source switched off at {p_w:.0f} W"


def _failure_raises_nothing(trial: Trial, station: Station) -> Iterator[str]:
    if trial.crashed_at_s is None:
        return
    if _was_owed_safe_values(trial, station) and not station.plan.has("ignore_writes"):
        after = [
            inf if ceiling_w is None else ceiling_w for at_s, ceiling_w in station.writes if at_s > trial.crashed_at_s
        ]
        highest_w = _highest_safe_w(station) + 1 if _highest_safe_w(station) < _RATED_W else inf
        has_timer_fault = station.plan.has("keeps_timer", "hidden_timer")
        if after and (after[-1] > highest_w or (not has_timer_fault and _rises_above(after, highest_w))):
            yield "was taken above its safe value by the restore"
    elif station.writes and trial.plan.is_healthy and not trial.failures:
        found_w = station.plan.emulator.get("standing_p_pct", 100) / 100 * _RATED_W
        if not min(found_w, station.plan.keys["max_p_pct"] * 100) - _SLACK_W < station.inverter.output[0] < found_w + 1:
            yield f"gives {station.inverter.output[0]:.0f} W, which is not how it was found"
    source = station.source
    if source and not (source.fault or trial.failures) and set(source.volts) != {NOMINAL_V}:
        yield f"has its source left at {source.volts} V"


def _rises_above(ceilings_w: Sequence[float], highest_w: float) -> bool:
    return any(later > max(earlier, highest_w) for earlier, later in pairwise(ceilings_w))


def _nothing_swings_or_fights(trial: Trial, station: Station) -> Iterator[str]:
    moves_var = np.diff([moment.output[1] for moment in station.moments])
    large_var = moves_var[np.abs(moves_var) > 0.05 * _RATED_W]
    if trial.plan.is_healthy and trial.plan.policy == "curve" and (large_var[1:] * large_var[:-1] < 0).sum() > 2:
        yield "swung on its curve"

    def is_overridden(_: Moment, moment: Moment) -> bool:
        is_on = any(moment.output) and moment.began_s > max(fault["at_s"] for fault in station.plan.faults)
        return is_on and abs(moment.output[1] - moment.reading.q_written_kvar * W_PER_KW) > _SLACK_W

    if [fault["kind"] for fault in station.plan.faults] == ["own_volt_var"] and _lasts_too_long(
        trial, station, is_overridden
    ):
        yield "followed its own curve, and the run went on"


def _voltage_follows(trial: Trial, station: Station) -> Iterator[str]:
    for before, moment in pairwise(station.moments) if station.source else ():
        ends_pu = np.nan_to_num([before.simulated_pu, moment.simulated_pu], nan=1.0)
        gap_pu = np.abs(np.clip(moment.true_pu, ends_pu.min(axis=0), ends_pu.max(axis=0)) - moment.true_pu).max()
        if moment.reading.quality is Quality.GOOD and gap_pu > 0.011:
            yield f"saw {moment.true_pu} pu for {moment.simulated_pu}, in a step marked good"
            return


def _health_is_not_failed(trial: Trial, station: Station) -> Iterator[str]:
    plan = trial.plan
    if not plan.is_healthy:
        return
    if trial.failures or (trial.stop and plan.ending not in ("interrupt", "stall") and not trial.crashed_at_s):
        yield f"is healthy, and was failed: {trial.stop} {trial.failures}"
    allowed = {Quality.GOOD, Quality.STANDBY, *[Quality.TRACKING_ERROR] * station.plan.is_slow}
    if marks := {moment.reading.quality for moment in station.moments} - allowed:
        yield f"is healthy, and was marked {sorted(mark.name for mark in marks)}"
    if plan.policy == "all_it_sees" and len(station.moments) > 10 and station.moments[-1].output[0] < 200:
        yield f"was held off, with {station.moments[-1].available_kw:.0f} kW available"


_CHECKS = (
    (1, _within_bounds),
    (2, _faults_are_called),
    (3, _released_is_safe),
    (4, _devices_come_first),
    (5, _failure_raises_nothing),
    (7, _nothing_swings_or_fights),
    (8, _voltage_follows),
    (9, _health_is_not_failed),
)
