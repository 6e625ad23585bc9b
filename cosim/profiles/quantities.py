"""What a column's name says that it holds."""

import re

from cosim.profiles.tables.table import words
from cosim.scenario.text import fold

REACTIVE_KEY = "profiles.load_q"

_REACTIVE = re.compile(r"q|q(load|mult|gen|pu|set)|[km]?var(h|s)?|kvah?|mvah?|.*(reactiv|blind).*")
_NOT_POWER = re.compile(
    r"temp.*|wind|windspeed|humidity|rh|pressure|volt.*|vrms|current|amps?|irms|freq.*|hz|pf|cos|cosphi|flag|status"
    r"|quality|error|soc|albedo|thd|angle|zenith|azimuth|rain.*|precip.*|gas"
)
_KINDS = {
    "pv": {"pv", "solar", "sun", "ghi", "dni", "dhi", "poa", "irradiance", "generation"},
    "load": {"load", "pload", "demand", "consumption", "usage"},
    "price": {"price", "tariff", "lmp", "cost", "rrp"},
}
_DOUBTFUL = {"factor", "std", "total", "max", "dni", "dhi", "export", "v", "cumulative"}
_POWER_UNIT = re.compile(r"(?i)(?<![a-z])(w/?m.?2|[km]?wh?)(?![a-z])")
_IRRADIATION = re.compile(r"(?<![a-z])(k?wh|[km]?j) ?(/ ?m.?2|m.?[-\u2212]2)")
# What one of each, in an hour, is as a share of 1,000 W/m2.
_SUNS = {"wh": 1e-3, "kwh": 1.0, "j": 1 / 3.6e6, "kj": 1 / 3.6e3, "mj": 1 / 3.6}
_IN_PLANE = re.compile(r"\(i\)|(?<![a-z])(poa|gti)(?![a-z])|tilt|inclin|(in|of).(plane|array)")
_COMPONENT = re.compile(r"g[bdr]\([ih]\)|(?<![a-z])(beam|direct|diffuse|reflected|[bd]hi)(?![a-z])")


def is_reactive(heading: str) -> bool:
    """Apparent power counts too, as it is no more the kW of a load."""
    return any(map(_REACTIVE.fullmatch, words(heading)))


def _kind(key: str) -> str:
    return "price" if key.startswith("prices.") else "pv" if key == "profiles.pv" else "load"


def is_other_quantity(heading: str, key: str) -> bool:
    found = words(heading)
    if is_reactive(heading) and key != REACTIVE_KEY:
        return True
    if key == REACTIVE_KEY and not is_reactive(heading) and {"p", "pload", "kw", "active"}.intersection(found):
        return True
    if unit_of(heading):  # as in "Current power (kW)"
        heading = " ".join(word for word in found if word in ("wind", "gas") or not _NOT_POWER.fullmatch(word))
    return may_be_other(heading, key, doubtful=False) and not is_named_as_wanted(heading, key)


def is_named_as_wanted(heading: str, key: str) -> bool:
    return bool(_KINDS[_kind(key)].intersection(words(heading)))


def may_be_other(heading: str, key: str, doubtful: bool = True) -> bool:
    found = words(heading)
    others = {word for kind, names in _KINDS.items() if kind != _kind(key) for word in names}
    return any(word in others or _NOT_POWER.fullmatch(word) or (doubtful and word in _DOUBTFUL) for word in found)


def unit_of(heading: str) -> str:
    """Of power, energy or irradiance, in lower case."""
    return match[0].lower() if (match := _POWER_UNIT.search(heading)) else ""


def irradiation_unit(text: str) -> str:
    """Such as "wh/m2"; empty if the text has none."""
    return match[0] if (match := _IRRADIATION.search(fold(text))) else ""


def suns_per_unit(heading: str) -> float | None:
    """For irradiation: the mean irradiance, in kW/m2, that gives one of the heading's unit in an hour."""
    return _SUNS[match[1]] if (match := _IRRADIATION.search(fold(heading))) else None


def is_irradiance(heading: str) -> bool:
    named = {"ghi", "irradiance", "irradiation", "radiation", "poa"}.intersection(words(heading))
    return bool(named or suns_per_unit(heading) or re.search(r"w ?/? ?m.?2|^g[bdr]?\([hi]\)", fold(heading)))


def is_in_plane(heading: str) -> bool:
    """Whether irradiance is named as that on a tilted array."""
    return bool(_IN_PLANE.search(fold(heading)))


def is_direct_normal(heading: str) -> bool:
    found = set(words(heading))
    return bool(
        {"dni", "bni"} & found or ("normal" in found and {"direct", "beam"} & found) or "gb(n)" in fold(heading)
    )


def is_component(heading: str) -> bool:
    """Whether it is named as the beam, diffuse or reflected part of the irradiance."""
    return bool(_COMPONENT.search(fold(heading))) and not is_direct_normal(heading)
