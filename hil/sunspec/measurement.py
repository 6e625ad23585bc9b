"""What an inverter model says, and whether to believe it."""

from dataclasses import dataclass
from math import nan

from hil.sunspec.points import ModelBlock, layout
from hil.sunspec.ratings import Ratings

LEGACY_MODELS = (101, 102, 103, 111, 112, 113)
_LEGACY_STATES = ("off", "sleeping", "starting", "running", "throttled", "shutting down", "fault", "standby")
_PLAUSIBLE_OVERLOAD = 1.5


@dataclass(frozen=True)
class DeviceMeasurement:
    """NaN is "no measurement", never zero. Positive Q is injected."""

    p_w: float
    q_var: float
    v_v: float
    state: str
    problem: str | None  # why P and Q must not be used


def q_point(block: ModelBlock) -> str:
    return "Var" if block.model.id == 701 else "VAr"


def interpret(block: ModelBlock, ratings: Ratings, q_sign: int) -> DeviceMeasurement:
    p_w, q_var = block.value("W"), block.value(q_point(block))
    voltages = (block.value(name) for name in ("LNV", "LLV", "PhVphA", "PPVphAB") if name in layout(block.model.id))
    v_v = next((voltage for voltage in voltages if voltage is not None), None)
    code = block.raw("InvSt" if block.model.id == 701 else "St")
    index = -1 if code is None else int(code) - (block.model.id != 701)
    state = _LEGACY_STATES[index] if 0 <= index < len(_LEGACY_STATES) else "unknown"

    problem = None
    if p_w is None or q_var is None:
        problem = f"the device reports no {'P' if p_w is None else 'Q'}"
    elif not (p_w or q_var or v_v or block.value("Hz")) and state in ("fault", "unknown"):
        problem = "the device sent an all-zero frame"
        p_w = q_var = v_v = None
    elif ratings.va and max(abs(p_w), abs(q_var)) > _PLAUSIBLE_OVERLOAD * max(ratings.va, ratings.w):
        problem = f"{p_w:g} W and {q_var:g} var are impossible at a rating of {ratings.va:g} VA"
    return DeviceMeasurement(
        nan if p_w is None else p_w,
        nan if q_var is None else q_sign * q_var,
        nan if v_v is None else v_v,
        state,
        problem,
    )
