"""A device's ratings. They are also the bases of its percentages, so a setting comes before the nameplate."""

from collections.abc import Mapping
from dataclasses import dataclass

from hil.sunspec.points import ModelBlock
from hil.sunspec.profiles import VendorProfile

RATING_MODELS = (120, 121, 702)
_LEGACY = {
    "w": ((121, "WMax"), (120, "WRtg")),
    "va": ((121, "VAMax"), (120, "VARtg")),
    "var_inject": ((121, "VArMaxQ1"), (120, "VArRtgQ1")),
    "var_absorb": ((121, "VArMaxQ4"), (120, "VArRtgQ4")),
}
_IEEE_1547 = {
    "w": ((702, "WMax"), (702, "WMaxRtg")),
    "va": ((702, "VAMax"), (702, "VAMaxRtg")),
    "var_inject": ((702, "VarMaxInj"), (702, "VarMaxInjRtg")),
    "var_absorb": ((702, "VarMaxAbs"), (702, "VarMaxAbsRtg")),
}


@dataclass(frozen=True)
class Ratings:
    """Positive magnitudes; 0 where the device reports none."""

    w: float
    va: float
    var_inject: float
    var_absorb: float


def read_ratings(blocks: Mapping[int, ModelBlock], profile: VendorProfile, *, prefer_7xx: bool) -> Ratings:
    families = (_IEEE_1547, _LEGACY) if prefer_7xx else (_LEGACY, _IEEE_1547)

    def first(key: str) -> float:
        for model_id, name in (source for family in families for source in family[key]):
            block = blocks.get(model_id)
            # SMA marks a missing signed rating with the unsigned sentinel, which reads as -1.
            if block and block.raw(name) != -1 and (value := block.value(name)):
                return abs(value)  # vendors disagree on the sign of the absorbing quadrant
        return 0.0

    w = first("w") or 1e3 * (profile.rated_kw or 0)
    inject, absorb = first("var_inject"), first("var_absorb")
    stated = 1e3 * (profile.rated_kvar or 0)
    return Ratings(w, first("va") or w, inject or absorb or stated, absorb or inject or stated)
