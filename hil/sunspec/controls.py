"""The control points of models 123 and 704, and the order in which they are written."""

from dataclasses import dataclass, replace
from math import copysign, floor

from hil.errors import DeviceError
from hil.sunspec.points import ModelBlock, layout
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
WRITABLE_POINTS = {
    model_id: frozenset(
        name
        for f in (P_FUNCTIONS[model_id], *Q_FUNCTIONS[model_id])
        for name in (f.value, f.enable, f.timer, f.mode and f.mode[0], f.fallback, f.fallback_enable)
        if name
    )
    for model_id in P_FUNCTIONS
}
_BASE_NAMES = {"wmax": "% of WMax", "varmax": "% of VarMax", "vamax": "% of VAMax", "var": "var"}


@dataclass(frozen=True)
class ControlChannel:
    """A function on one device. Amounts are in W or var, positive when injected."""

    function: Function
    full_positive: float  # the amount that 100 stands for
    full_negative: float
    has_timer: bool
    enable_policy: str
    sign: int = 1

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
        counts = min(counts, layout(block.model.id)[self.function.value].raw_range[1])
        return self.sign * int(copysign(counts, amount))

    def decode(self, block: ModelBlock, raw: float) -> float:
        return self.sign * raw * self.count_worth(block, self.sign * raw)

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
        if f.mode and block.raw(f.mode[0]) not in (None, f.mode[1]):
            if block.raw(f.enable):
                writes.append((f.enable, 0))  # or the new mode would act on whatever value is stored
            writes.append(f.mode)
        return [(name, raw) for name, raw in writes if block.raw(name) != raw]

    def command(self, raw: int, previous: int | None) -> list[Write]:
        """The value, and only then its enable. ``previous`` is None for the first command after arming."""
        value, off, on = (self.function.value, raw), (self.function.enable, 0), (self.function.enable, 1)
        if self.enable_policy == "toggle" and raw != previous:
            return [value, off, on]
        return [value] if self.enable_policy == "once" and previous is not None else [value, on]


def find_channels(
    block: ModelBlock, ratings: Ratings, profile: VendorProfile, q_sign: int
) -> tuple[ControlChannel | None, ControlChannel | None]:
    """The P ceiling and the Q setpoint that this control model offers."""
    model_id = block.model.id
    policy = profile.enable or ("rewrite" if model_id == 123 else "once")
    fulls = {
        "wmax": (ratings.w, ratings.w),
        "varmax": (ratings.var_inject, ratings.var_absorb),
        "vamax": (ratings.va, ratings.va),
        "var": (100.0, 100.0),
    }

    def channel(f: Function) -> ControlChannel | None:
        implemented = None not in (block.raw(f.value), block.raw(f.enable)) or not profile.trust_readback
        if not implemented or block.resolution(f.value) is None or not all(fulls[f.base]):
            return None
        return ControlChannel(f, *fulls[f.base], block.raw(f.timer) is not None, policy)

    def rank(candidate: ControlChannel) -> tuple[bool, bool]:
        """The mode in force comes first, because some devices have no other; then one that spans the Q range."""
        mode = candidate.function.mode
        return mode is None or block.raw(mode[0]) != mode[1], candidate.reach[1] < ratings.var_inject

    offered = [c for f in Q_FUNCTIONS[model_id] if profile.q_mode in (None, f.base) and (c := channel(f))]
    q = min(offered, key=rank) if offered and ratings.var_inject else None
    if q:  # only the ceiling is known to need the toggle
        q = replace(q, sign=q_sign, enable_policy="rewrite" if policy == "toggle" else policy)
    return channel(P_FUNCTIONS[model_id]), q
