"""What a column's name says that it holds."""

import re

from cosim.profiles.tables.table import words

REACTIVE_KEY = "profiles.load_q"

_REACTIVE = re.compile(r"q|q(load|mult|gen|pu|set)|[km]?var(h|s)?|kvah?|mvah?|.*(reactiv|blind).*")
_NOT_POWER = re.compile(
    r"temp.*|wind|windspeed|humidity|rh|pressure|volt.*|vrms|current|amps?|irms|freq.*|hz|pf|cos|cosphi|flag|status"
    r"|quality|error|soc|albedo|thd|angle|zenith|azimuth|rain.*|precip.*|gas|cumulative"
)
_KINDS = {
    "pv": {"pv", "solar", "sun", "ghi", "dni", "dhi", "poa", "irradiance", "generation"},
    "load": {"load", "pload", "demand", "consumption", "usage"},
    "price": {"price", "tariff", "lmp", "cost", "rrp"},
}
_DOUBTFUL = {"factor", "std", "total", "max", "dni", "dhi", "export", "v"}
_POWER_UNIT = re.compile(r"(?i)(?<![a-z])(w/?m.?2|[km]?wh?)(?![a-z])")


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
