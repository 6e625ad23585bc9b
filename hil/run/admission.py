"""What is checked about a device before a run, and what the run is told about it."""

from dataclasses import asdict, replace
from math import ceil, inf

from hil.errors import BenchRefusal
from hil.readings import DeviceInfo, Mode, PlantRating
from hil.safety import lasting, witnesses
from hil.safety.limits import DeviceLimits
from hil.safety.timing import BUSY_SHARE, LONGEST_REVERT_S, Timing
from hil.sunspec.bounds import Bounds
from hil.sunspec.device import Device

_REQUESTS_PER_STEP = 6


def w_per_plant_kw(device: Device, plant: PlantRating) -> float:
    return device.survey.ratings.w / plant.kw or 1e3


def limits_for(device: Device, plant: PlantRating, bounds: Bounds) -> DeviceLimits:
    per_kw = w_per_plant_kw(device, plant)
    limits = bounds.limits if device.survey.p else DeviceLimits(plant.kw * per_kw, -inf, inf, inf, inf, inf)
    limits = limits.within(plant, per_kw)
    if device.downloads.wanted:  # it sets its Q by itself, from a curve that knows nothing of its output
        limits = replace(limits, q_ramp_var_per_s=inf, plant=None)
    return limits


def timing_obstacles(device: Device, timing: Timing) -> list[str]:
    profile, step_s = device.survey.profile, timing.device_step_s
    busy_s = (profile.settle_s or 0.0) + _REQUESTS_PER_STEP * profile.request_gap_s
    shortest_s = max(profile.min_interval_s, round(busy_s / BUSY_SHARE, 6))
    found = []
    if step_s < shortest_s:
        found.append(
            f"a step lasts {step_s:g} s, and the {profile.name} profile needs {shortest_s:.3g} s; "
            "raise time.step_s or lower time.speed"
        )
    if device.timers_s and device.revert_s < round(3 * step_s, 6):
        found.append(f"revert_s must last at least three steps, which is {ceil(3 * step_s)} s")
    if device.timers_s and device.revert_s > LONGEST_REVERT_S:
        found.append(f"its revert timer would need {device.revert_s} s; shorten the step or the watchdog")
    return found


def meter_obstacles(device: Device) -> list[str]:
    metered, own = device.metered(), device.survey.measurement
    if metered is None:
        return []
    if metered.problem:
        return [metered.problem]
    reason = own and witnesses.reversal(own, metered, device.survey.ratings.w)
    return [reason] if reason else []


def curve_obstacles(device: Device, plant: PlantRating) -> list[str]:
    if plant.volt_var is None or device.survey.p is None:
        return []
    per_kw = w_per_plant_kw(device, plant)
    volt_watt = plant.volt_watt and [(v_pu, share * plant.kw * per_kw) for v_pu, share in plant.volt_watt]
    volt_var = [(v_pu, share * plant.kva * per_kw) for v_pu, share in plant.volt_var]
    try:
        device.want_curves(volt_var, volt_watt, limits_for(device, plant, device.bounds))
    except BenchRefusal as error:
        return [str(error)]
    return []


def describe(device: Device, plant: PlantRating, mode: Mode, timing: Timing, obstacles: list[str]) -> DeviceInfo:
    survey, session, timers_s = device.survey, device.session, device.timers_s
    limits, per_kw = limits_for(device, plant, device.bounds.certain), w_per_plant_kw(device, plant)
    warnings = device.warnings() + [f"--arm would be refused: {why}" for why in obstacles]
    has_timers = bool(timers_s) and len(timers_s) == len(device.channels)
    if survey.p and not has_timers and device.settings["allow_no_revert_timer"]:
        warnings.append("it has no revert timer, so it keeps its last setpoint if this program dies")
    warnings += [
        f"it holds {device.channels[index].function.timer} at {held_s} s, not at the {device.revert_s} s asked for"
        for index, held_s in timers_s.items()
        if held_s != device.revert_s
    ]
    if timing.wall_step_s and (reading_s := sum(session.link.reading_s.values())) > BUSY_SHARE * timing.wall_step_s:
        warnings.append(f"one step's reads take {reading_s:.2g} s on this line, so steps will be late; lengthen them")
    curves = " and ".join(map(str, device.downloads.wanted))
    if curves:
        warnings.append(f"its curves in model {curves} are replaced for the run, and would outlive a crash")
    if curves and (plant.q_full_kw or plant.q_needs_sun):
        warnings.append("its own curve sets Q, so the scenario's narrower range of Q at low power is not applied")
    return DeviceInfo(
        inverter=session.name,
        mode=mode,
        address=session.link.address,
        unit=session.unit,
        identity=survey.identity,
        ratings=asdict(survey.ratings),
        profile=survey.profile.name,
        control=f"{survey.method.partition(', ')[0]}, curves in model {curves}" if curves else survey.method,
        scale=1e3 / per_kw,
        p_max_kw=limits.p_max_w / per_kw,
        q_min_kvar=max(limits.q_min_var, -limits.s_max_va) / per_kw,
        q_max_kvar=min(limits.q_max_var, limits.s_max_va) / per_kw,
        s_max_kva=limits.s_max_va / per_kw,
        revert_s=max(timers_s.values()) if has_timers else None,
        warnings=warnings,
        ramp_s={name: channel.ramp_s for name, channel in zip("PQ", survey.channels, strict=False)},
        found=device.custody.found_points,
        meter=device.meter.name if device.meter else None,
        if_abandoned=lasting.if_abandoned(device),
    )
