"""The control points of models 123 and 704, and the order in which they are written."""

import re
from dataclasses import dataclass, replace
from math import copysign, floor

from hil.errors import DeviceError
from hil.sunspec.points import ModelBlock
from hil.sunspec.profiles import VendorProfile
from hil.sunspec.ratings import Ratings

Write = tuple[str, int]  # a point and its raw value


@dataclass(frozen=True)
class Function:
    """The points of one way to command P or Q."""

    value: str
    enable: str
    timer: str
    base: str  # wmax, varmax or vamax for a percentage; var for an absolute value
    mode: Write | None = None
    fallback: str | None = None
    fallback_enable: str | None = None

    @property
    def points(self) -> list[str]:
        names = self.value, self.enable, self.timer, self.mode and self.mode[0], self.fallback, self.fallback_enable
        return [name for name in names if name]


def _legacy_q(value: str, base: str, mode: int) -> Function:
    return Function(value, "VArPct_Ena", "VArPct_RvrtTms", base, ("VArPct_Mod", mode))


def _ieee_q(value: str, base: str, mode: int) -> Function:
    return Function(value, "VarSetEna", "VarSetRvrtTms", base, ("VarSetMod", mode), f"{value}Rvrt", "VarSetEnaRvrt")


P_FUNCTIONS = {
    123: Function("WMaxLimPct", "WMaxLim_Ena", "WMaxLimPct_RvrtTms", "wmax"),
    704: Function(
        "WMaxLimPct", "WMaxLimPctEna", "WMaxLimPctRvrtTms", "wmax", None, "WMaxLimPctRvrt", "WMaxLimPctEnaRvrt"
    ),
}
Q_FUNCTIONS = {
    123: (_legacy_q("VArWMaxPct", "wmax", 1), _legacy_q("VArMaxPct", "varmax", 2)),
    704: (
        _ieee_q("VarSetPct", "wmax", 0),
        _ieee_q("VarSetPct", "varmax", 1),
        _ieee_q("VarSetPct", "vamax", 3),
        _ieee_q("VarSet", "var", 4),
    ),
}
_WRITABLE_POINTS = {
    model_id: frozenset(name for f in (P_FUNCTIONS[model_id], *Q_FUNCTIONS[model_id]) for name in f.points)
    for model_id in P_FUNCTIONS
}
CURVE_MODELS = (705, 706, 126)
CURVE_POINT = re.compile(
    r"Ena|ModEna|AdptCrvReq|ActCrv|RvrtTms|Crv\d+\.(ActPt|DeptRef|Pri|VRef|VRefAutoEna|VRefAutoTms|RspTms|(V|Var|VAr|W)\d+)"
)
_BASE_NAMES = {"wmax": "% of WMax", "varmax": "% of VarMax", "vamax": "% of VAMax", "var": "var"}


def is_writable(model_id: int, name: str) -> bool:
    return bool(CURVE_POINT.fullmatch(name)) if model_id in CURVE_MODELS else name in _WRITABLE_POINTS.get(model_id, ())


@dataclass(frozen=True)
class ControlChannel:
    """A function on one device. Amounts are in W or var, positive when injected."""

    function: Function
    full_positive: float  # the amount that 100 stands for
    full_negative: float
    has_timer: bool
    enable_policy: str
    sign: int = 1
    ramp_s: float = 0.0  # that the device takes for a change over its whole range, as it is set
    window_s: float = 0.0  # within which it starts, at random

    def __str__(self) -> str:
        return f"{self.function.value} ({_BASE_NAMES[self.function.base]})"

    @property
    def reach(self) -> tuple[float, float]:
        """The lowest and highest amount that can be asked for."""
        return (
            (-float("inf"), float("inf")) if self.function.base == "var" else (-self.full_negative, self.full_positive)
        )

    def count_worth(self, block: ModelBlock, amount: float = 1.0) -> float:
        resolution = block.resolution(self.function.value)
        if resolution is None:
            raise DeviceError(f"the scale factor of {self.function.value} is missing")
        return resolution * (self.full_positive if amount >= 0 else self.full_negative) / 100

    def encode(self, block: ModelBlock, amount: float) -> int:
        """Rounded towards zero, so that rounding never undoes a clamp."""
        amount = min(max(amount, self.reach[0]), self.reach[1])
        counts = floor(abs(amount) / self.count_worth(block, amount) + 1e-6)
        counts = min(counts, block.model.points[self.function.value].raw_range[1])
        return self.sign * int(copysign(counts, amount))

    def decode(self, block: ModelBlock, raw: float) -> float:
        return self.sign * raw * self.count_worth(block, self.sign * raw)

    def shown(self, block: ModelBlock) -> float | None:
        raw = block.raw(self.function.value)
        return None if raw is None else self.decode(block, raw)

    def has_fallback(self, block: ModelBlock) -> bool:
        """Whether its timer can end in a value of our choice."""
        names = self.function.fallback, self.function.fallback_enable
        return all(name and block.raw(name) is not None for name in names)

    def mode_writes(self, block: ModelBlock) -> list[Write]:
        f = self.function
        if not f.mode or (block.raw(f.mode[0]) in (None, f.mode[1]) and f.mode[0] not in block.unreadable):
            return []
        # Off first, or the new mode would act on whatever value is stored.
        return [f.mode] if block.raw(f.enable) == 0 else [(f.enable, 0), f.mode]

    def preparation(self, block: ModelBlock, safe: float, safe_enabled: bool, revert_s: int) -> list[Write]:
        """Fallback, timer and mode. What is right already is left alone: it may be in flash, or read-only."""
        f = self.function
        writes: list[Write] = []
        if self.has_timer:
            has_fallback = f.fallback is not None and block.raw(f.fallback) is not None
            if f.fallback and has_fallback:
                writes.append((f.fallback, self.encode(block, safe)))
            if f.fallback_enable and block.raw(f.fallback_enable) is not None:
                writes.append((f.fallback_enable, int(has_fallback and safe_enabled)))
            writes.append((f.timer, revert_s))
        return [(name, raw) for name, raw in writes if block.raw(name) != raw] + self.mode_writes(block)

    def command(self, raw: int, previous: int | None) -> list[Write]:
        """The value, and only then its enable. ``previous`` is None for the first command after arming."""
        value, off, on = (self.function.value, raw), (self.function.enable, 0), (self.function.enable, 1)
        if self.enable_policy == "toggle" and raw != previous:
            return [value, off, on]
        return [value] if self.enable_policy == "once" and previous is not None else [value, on]


def find_channels(
    block: ModelBlock, ratings: Ratings, profile: VendorProfile, q_sign: int, default_rate: float | None = None
) -> tuple[ControlChannel | None, ControlChannel | None]:
    """The P ceiling and the Q setpoint that this control model offers. ``default_rate`` is 121.WGra."""
    model_id = block.model.id
    policy = profile.enable or ("rewrite" if model_id == 123 else "once")
    fulls = {
        "wmax": (ratings.w, ratings.w),
        "varmax": (ratings.var_inject, ratings.var_absorb),
        "vamax": (ratings.va, ratings.va),
        "var": (100.0, 100.0),
    }
    # Its scale factor shows that a function exists. A ceiling that is blank all the same means write-only setpoints.
    write_only = block.raw("WMaxLimPct") is None or not profile.trust_readback

    def channel(f: Function, prefix: str, rate: float | None) -> ControlChannel | None:
        implemented = block.raw(f.value) is not None or f.value in block.unreadable or write_only
        if not implemented or block.resolution(f.value) is None or not all(fulls[f.base]):
            return None
        ramp_s = block.raw(f"{prefix}_RmpTms") or (100 / rate if rate else 0.0)
        window_s = block.raw(f"{prefix}_WinTms") or 0.0
        return ControlChannel(f, *fulls[f.base], block.raw(f.timer) is not None, policy, 1, ramp_s, window_s)

    def rank(candidate: ControlChannel) -> tuple[bool, ...]:
        """One that reads; then the mode in force, because some devices have no other; then one that spans Q."""
        f = candidate.function
        in_force = f.mode is not None and block.raw(f.mode[0]) == f.mode[1]
        shows = block.raw(f.value) is not None or (in_force and f.value in block.unreadable)
        return not shows, not in_force, candidate.reach[1] < ratings.var_inject

    functions = (f for f in Q_FUNCTIONS[model_id] if profile.q_mode in (None, f.base))
    offered = [c for f in functions if (c := channel(f, "VArPct", block.raw("VarRmp")))]
    q = min(offered, key=rank) if offered and ratings.var_inject else None
    if q:  # only the ceiling is known to need the toggle
        q = replace(q, sign=q_sign, enable_policy="rewrite" if policy == "toggle" else policy)
    return channel(P_FUNCTIONS[model_id], "WMaxLimPct", block.raw("WRmp") or default_rate), q
