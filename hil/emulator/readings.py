"""The measurements that the emulator shows: the inverter's own, through its faults, and its meter's."""

from dataclasses import dataclass
from math import ceil, hypot, log10

from hil.emulator.faults import Faults
from hil.server.models import NOMINAL_V
from hil.server.registers import RegisterMap
from hil.sunspec.points import layout

INVERTER_MODELS = (101, 102, 103, 111, 112, 113, 701)
METER_MODEL = 203
FAULTS = ("over_reports", "reversed_q_reading", "shifting_scale", "zero_frames", "no_measurement")  # of show_inverter
OFF, RUNNING, THROTTLED, FAULT, STANDBY = 1, 4, 5, 7, 8  # of St in the legacy models; model 701 has one less
_AC_OVERVOLTAGE = 1 << 10


@dataclass(frozen=True)
class Terminals:
    p_w: float
    q_var: float
    rated_va: float
    phases_pu: tuple[float, ...]  # A, B and C
    state: int


def show_inverter(shown: RegisterMap, model_id: int, true: Terminals | None, faults: Faults, reads: int) -> None:
    """With no ``true`` values, a dump's own are left."""
    q_name, state, alarms = ("Var", "InvSt", "Alrm") if model_id == 701 else ("VAr", "St", "Evt1")
    if true:
        gain = 1.1 if "over_reports" in faults else 1.0
        p_w, q_var = gain * true.p_w, gain * true.q_var * (-1 if "reversed_q_reading" in faults else 1)
        va = hypot(p_w, q_var)
        for name, value in (("W", p_w), (q_name, q_var), ("VA", va)):
            scale_factor = layout(model_id)[name].scale_factor
            if scale_factor and "shifting_scale" in faults:
                shown.put_raw(model_id, scale_factor, ceil(log10(true.rated_va / 30000)) + reads % 3 // 2)
            shown.update(model_id, name, value)
        names = ("VL1", "VL2", "VL3") if model_id == 701 else ("PhVphA", "PhVphB", "PhVphC")
        for name, v_pu in (("LNV", sum(true.phases_pu) / 3), *zip(names, true.phases_pu, strict=True)):
            shown.update(model_id, name, (shown.get(model_id, name) or NOMINAL_V) * v_pu)
        for name, phases in (("A", 1), ("AphA", 3), ("AphB", 3), ("AphC", 3)):
            shown.update(model_id, name, va / NOMINAL_V / phases)
        shown.update(model_id, state, true.state - (model_id == 701))
        if true.state == FAULT:
            shown.update(model_id, alarms, _AC_OVERVOLTAGE)
    if "zero_frames" in faults:
        model = shown.models[model_id]
        at = model.address - shown.base + 2
        shown.registers[at : at + model.length] = [0] * model.length
        if model_id != 701:
            shown.put_raw(model_id, state, FAULT)
    for name in ("W", q_name, state) if "no_measurement" in faults else ():
        shown.put_raw(model_id, name, None)


def show_meter(shown: RegisterMap, true: Terminals, faults: Faults) -> None:
    gain = 0 if "meter_zero" in faults else -1 if "meter_reversed" in faults else 1
    values = {"W": gain * true.p_w, "VAR": gain * true.q_var, "PhV": NOMINAL_V * sum(true.phases_pu) / 3}
    for name, value in values.items():
        shown.update(METER_MODEL, name, value)
