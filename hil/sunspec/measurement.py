"""What an inverter model says, and whether to believe it."""

from dataclasses import dataclass
from math import nan

from hil.readings import State, alarm_names
from hil.sunspec.points import ModelBlock
from hil.sunspec.ratings import Ratings

LEGACY_MODELS = (101, 102, 103, 111, 112, 113)
PLAUSIBLE_OVERLOAD = 1.5
_AT_REST = 0.01  # of the rating: more than an idle inverter draws, or its filter gives
_PHASE_VOLTAGES = (("PhVphA", "PhVphB", "PhVphC"), ("VL1", "VL2", "VL3"))  # legacy, and 701
_PRODUCING = (State.RUNNING, State.THROTTLED)


@dataclass(frozen=True)
class DeviceMeasurement:
    """NaN is "no measurement", never zero. Positive Q is injected."""

    p_w: float
    q_var: float
    v_v: float = nan
    state: State = State.UNKNOWN
    problem: str | None = None  # why P and Q must not be used
    alarms: int | None = None
    offline: bool = False  # it has tripped or sleeps, and gives nothing, whether or not P and Q are blank
    phases_v: tuple[float, ...] = ()  # of phases A, B and C to neutral; NaN for one that it does not report

    @property
    def output(self) -> tuple[float, float]:
        return (0.0, 0.0) if self.offline else (self.p_w, self.q_var)

    @property
    def condition(self) -> str:
        return self.state.name.lower().replace("_", " ") + (f" ({alarm_names(self.alarms)})" if self.alarms else "")


def q_point(block: ModelBlock) -> str:
    return "Var" if block.model.id == 701 else "VAr"


def interpret(block: ModelBlock, ratings: Ratings, q_sign: int) -> DeviceMeasurement:
    is_701 = block.model.id == 701
    p_w, q_var = block.value("W"), block.value(q_point(block))
    v_v = next((v for name in ("LNV", "LLV", "PhVphA", "PPVphAB") if (v := block.value(name)) is not None), None)
    state, alarms = _state(block), block.raw("Alrm" if is_701 else "Evt1")

    problem, offline = None, False
    all_zero = p_w == 0 and not (q_var or v_v or alarms or block.value("Hz"))
    if all_zero and (state in (State.FAULT, State.UNKNOWN) or not any(block.registers[2:])):
        return DeviceMeasurement(nan, nan, problem="the device sent an all-zero frame")
    if p_w is None and q_var is None and state not in _PRODUCING:
        offline = True  # at night, some devices blank their state too
    elif state not in (*_PRODUCING, State.UNKNOWN) and max(abs(p_w or 0), abs(q_var or 0)) <= _AT_REST * ratings.w:
        offline = True
    elif p_w is None or q_var is None:
        problem = f"the device reports no {'P' if p_w is None else 'Q'}"
    elif ratings.va and max(abs(p_w), abs(q_var)) > PLAUSIBLE_OVERLOAD * max(ratings.va, ratings.w):
        problem = f"{p_w:g} W and {q_var:g} var are impossible at a rating of {ratings.va:g} VA"
    return DeviceMeasurement(
        nan if p_w is None else p_w,
        nan if q_var is None else q_sign * q_var,
        nan if v_v is None else v_v,
        state,
        problem,
        None if alarms is None else int(alarms),
        offline,
        tuple(block.value(name) or nan for name in _PHASE_VOLTAGES[is_701]),
    )


def _state(block: ModelBlock) -> State:
    """Model 701 counts from 0, and tells apart from that whether the device is on and connected."""
    is_701 = block.model.id == 701
    code = block.raw("InvSt" if is_701 else "St")
    number = 0 if code is None else int(code) + is_701
    state = State(number) if number <= State.STANDBY else State.UNKNOWN
    if is_701 and state in (*_PRODUCING, State.UNKNOWN):
        return State.DISCONNECTED if block.raw("ConnSt") == 0 else State.OFF if block.raw("St") == 0 else state
    return state
