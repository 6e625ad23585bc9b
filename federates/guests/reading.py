"""One value, as a guest published it: its number and its unit."""

import re
from typing import NamedTuple

import helics as h

INVALID = -1e48  # and anything below. HELICS gives -1e49 for a value that never came
_MAY_BE_TEXT = ("string", "char", "any", "def", "raw", "bytes", "")
_MAY_BE_COMPLEX = ("complex", "complex_vector", *_MAY_BE_TEXT)
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_QUANTITY = re.compile(
    rf"(?P<real>[+-]?{_NUMBER})(?:\s*(?P<sign>[+-])\s*(?P<imaginary>{_NUMBER})[ij]\b)?\s*(?P<unit>[^\d\s.,+-].*)?",
    re.IGNORECASE,
)
_LIST = re.compile(r"(?:[vc]\d+)?\[[\d\s.,;eEij+-]*\]")  # as HELICS writes a vector or a complex number


class Reading(NamedTuple):
    number: float | complex
    unit: str


def subscribe(federate: h.HelicsFederate, topic: str) -> h.HelicsInput:
    """With no unit, so that HELICS converts nothing. Whoever reads it must say if nobody publishes it."""
    handle = h.helicsFederateRegisterSubscription(federate, topic, "")
    h.helicsInputSetOption(handle, h.HELICS_HANDLE_OPTION_CONNECTION_OPTIONAL, 1)
    return handle


def declared_unit(handle: h.HelicsInput) -> str:
    return h.helicsInputGetInjectionUnits(handle).strip()


def read(handle: h.HelicsInput) -> Reading:
    """Raises ValueError."""
    kind = h.helicsInputGetPublicationType(handle)
    unit = declared_unit(handle)
    if kind in _MAY_BE_TEXT:  # of which HELICS would read the first number, and drop the rest
        text = h.helicsInputGetString(handle).strip()
        if not _LIST.fullmatch(text):
            written = from_text(text, unit)
            # A plain number may have been published as a double, which loses digits as text.
            if not _is_plain(text):
                return written
    numbers = h.helicsInputGetVector(handle)  # as a double, a vector would silently become its norm
    if len(numbers) != 1 and not (len(numbers) == 2 and kind in _MAY_BE_COMPLEX):
        raise ValueError(f"it is a {kind} of {len(numbers)} numbers, not one")
    if numbers[0] <= INVALID:
        raise ValueError("it is no number, or is worked out from an input that the guest has not yet received")
    return Reading(complex(*numbers) if len(numbers) == 2 else numbers[0], unit)


def from_text(text: str, declared_unit: str) -> Reading:
    """Such as ``0.5 MW`` or ``7200+30j V``. Raises ValueError."""
    match = _QUANTITY.fullmatch(text)
    if not match:
        raise ValueError(f"{text!r:.60} is not a number, with or without a unit after it")
    if match["unit"] and declared_unit and match["unit"] != declared_unit:
        raise ValueError(f"{text!r:.60} is not in {declared_unit}, which its publication declares")
    real = float(match["real"])
    number = complex(real, float(match["sign"] + match["imaginary"])) if match["imaginary"] else real
    return Reading(number, match["unit"] or declared_unit)


def _is_plain(text: str) -> bool:
    return bool(re.fullmatch(rf"[+-]?{_NUMBER}", text, re.IGNORECASE))
