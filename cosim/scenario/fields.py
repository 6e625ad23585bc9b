"""Kinds of value that several sections share."""

import datetime as dt
import re
import unicodedata
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, WithJsonSchema

from cosim.scenario.clock import time_zone

_CLOCK = re.compile(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?")


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"{str(value).lower()} is not a number; give a number")
    return value


def _tidy_name(text: str) -> str:
    text = unicodedata.normalize("NFC", text).strip()
    if not text or any(unicodedata.category(letter) in ("Cc", "Cs") for letter in text):
        raise ValueError("give a name that is one line of text")
    return text


def _clock(value: Any) -> str:
    match = _CLOCK.fullmatch(str(value).strip())
    if not match:
        raise ValueError(f'{value!r} is not a time of day; write it from "00:00" to "23:59:59", such as "09:30"')
    return f"{int(match[1]):02}:{match[2]}" + (f":{match[3]}" if match[3] not in (None, "00") else "")


def _iso_date(value: Any) -> dt.date:
    try:
        date = dt.date.fromisoformat(str(value).strip().removesuffix(" 00:00:00"))
    except ValueError:
        raise ValueError(f"{value!r} is not a date; write year-month-day, such as 2024-01-31") from None
    if not 1000 <= date.year <= 8000:
        raise ValueError(f"{value} is too far off; check its year")
    return date


def clock_seconds(clock: str) -> int:
    """Seconds after midnight of a valid ``TimeOfDay``."""
    return sum(int(part) * unit_s for part, unit_s in zip(clock.split(":"), (3600, 60, 1), strict=False))


def _known_zone(name: str) -> str:
    time_zone(name)
    return name


def absolute_path(path: str | Path, folder: Path) -> Path:
    """A path as typed on any system, taken from ``folder`` if it is relative."""
    typed = Path(str(path).strip().replace("\\", "/"))
    try:
        return (folder / typed.expanduser()).resolve()
    except (RuntimeError, ValueError, OSError):  # Whoever opens it will say that there is no such file.
        return folder.absolute() / typed


def as_list(value: Any) -> Any:
    """Let one item stand for a list of one, and an empty key for an empty list."""
    if value is None:
        return ()
    return (value,) if isinstance(value, str | int | float) else value


# Editors see an unquoted 19 or 114.1 as a number, and must not flag it.
_TEXT_OR_NUMBER = {"type": ["string", "number"]}

NotAFlag = BeforeValidator(_not_a_flag)
Number = Annotated[float, NotAFlag]
Positive = Annotated[float, Field(gt=0), NotAFlag]
Name = Annotated[str, AfterValidator(_tidy_name), WithJsonSchema(_TEXT_OR_NUMBER)]
Names = Annotated[
    tuple[Name, ...],
    BeforeValidator(as_list),
    WithJsonSchema({"anyOf": [_TEXT_OR_NUMBER, {"type": "array", "items": _TEXT_OR_NUMBER}]}),
]
TimeOfDay = Annotated[
    str, BeforeValidator(_clock), WithJsonSchema({"type": "string", "pattern": f"^{_CLOCK.pattern}$"})
]
Date = Annotated[dt.date, BeforeValidator(_iso_date)]
Zone = Annotated[str, AfterValidator(_known_zone)]
