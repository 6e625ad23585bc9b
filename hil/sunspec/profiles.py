"""Vendor profiles. The data is in vendors.yaml."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from importlib.resources import files
from typing import Any

import yaml

from hil.errors import BenchRefusal


@dataclass(frozen=True)
class VendorProfile:
    """None leaves the choice to the points that the device implements. A scenario's ``overrides`` has these keys."""

    name: str
    manufacturer: str | None = None
    control_model: int | None = None
    q_mode: str | None = None
    enable: str | None = None
    write_function: int = 16
    trust_readback: bool = True
    min_interval_s: float = 0.0
    settle_s: float | None = None
    response_s: float = 5.0  # the response time that IEEE 1547 sets for volt-var by default
    request_gap_s: float = 0.0
    timer_check_s: int = 12  # a device that refuses a revert time of 0 has been seen to show that within 10 s
    keeps_timer: bool = False
    rated_kw: float | None = None
    rated_kvar: float | None = None


@cache
def profiles() -> dict[str, VendorProfile]:
    table = yaml.safe_load((files("hil.sunspec") / "vendors.yaml").read_text(encoding="utf-8"))
    return {name: VendorProfile(name, **row) for name, row in table.items()}


def choose_profile(name: str, manufacturer: str, overrides: Mapping[str, Any]) -> VendorProfile:
    if name == "auto":
        matches = (
            p.name for p in profiles().values() if p.manufacturer and re.match(p.manufacturer, manufacturer, re.I)
        )
        name = next(matches, "generic")
    if name not in profiles():
        raise BenchRefusal(f"{name!r} is not a vendor profile; use one of {', '.join(profiles())}")
    return replace(profiles()[name], **{key: value for key, value in overrides.items() if value is not None})
