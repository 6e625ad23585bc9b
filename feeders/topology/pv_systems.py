"""The nameplates of a model's PVSystems."""

from dataclasses import dataclass
from typing import Any

from feeders.layout import Inverter, Voltage
from feeders.opendss.properties import flag, number, numbers, select, text
from feeders.timeseries.shapes import KINDS, by_mode

Curve = tuple[tuple[float, ...], tuple[float, ...]]  # x, then y

_DEFAULT_RULES = {"model": "1", "vminpu": "0.9", "vmaxpu": "1.1"} | dict.fromkeys(
    ("balanced", "limitcurrent", "wattpriority", "pfpriority"), "no"
)


@dataclass(frozen=True)
class PvSystem:
    name: str
    bus: str  # as a scenario would write it
    is_delta: bool
    pmpp_kw: float
    kva: float
    most_kw: float  # by %Pmpp
    cut_in_kw: float
    cut_out_kw: float
    irradiance: float
    temperature: float
    efficiency: Curve | None  # by the array's power, in pu of kva
    by_temperature: Curve | None
    q_min_kvar: float
    q_max_kvar: float
    q_from_kw: float
    q_full_kw: float
    q_needs_sun: bool
    gives_q: bool  # by its own PF or kvar
    has_own_rules: bool  # a model, a voltage band or a priority other than OpenDSS's default
    t_shapes: dict[str, str]  # by mode
    duty_start_s: float

    def inverter(self, legs: tuple[Voltage, ...]) -> Inverter:
        limits = ("q_min_kvar", "q_max_kvar", "q_from_kw", "q_full_kw", "q_needs_sun")
        return Inverter(self.name, self.bus, self.pmpp_kw, self.kva, 1.0, legs, **{n: getattr(self, n) for n in limits})


def read_pv_systems(dss: Any) -> list[PvSystem]:
    """The enabled ones."""
    return [_active_pv(dss) for _ in dss.PVsystems]


def _active_pv(dss: Any) -> PvSystem:
    pmpp_kw, kva = dss.PVsystems.Pmpp(), dss.PVsystems.kVARated()
    curves = text(dss, "effcurve"), text(dss, "p-tcurve")
    return PvSystem(
        name=dss.PVsystems.Name(),
        bus=connection_of(dss.CktElement),
        is_delta=text(dss, "conn") in ("delta", "ll"),
        pmpp_kw=pmpp_kw,
        kva=kva,
        most_kw=pmpp_kw * number(dss, "%pmpp") / 100,
        cut_in_kw=kva * number(dss, "%cutin") / 100,
        cut_out_kw=kva * number(dss, "%cutout") / 100,
        irradiance=number(dss, "irradiance"),
        temperature=number(dss, "temperature"),
        q_min_kvar=0 - abs(number(dss, "kvarmaxabs")),
        q_max_kvar=abs(number(dss, "kvarmax")),
        q_from_kw=pmpp_kw * max(number(dss, "%pminnovars"), 0) / 100,
        q_full_kw=pmpp_kw * max(number(dss, "%pminkvarmax"), 0) / 100,
        q_needs_sun=flag(dss, "varfollowinverter"),
        gives_q=abs(number(dss, "pf")) != 1 or number(dss, "kvar") != 0,
        has_own_rules=any(text(dss, name) != default for name, default in _DEFAULT_RULES.items()),
        t_shapes=temperature_shapes(dss),
        duty_start_s=3600 * number(dss, "dutystart"),
        efficiency=_curve(dss, curves[0]),  # last, as it makes the curve the active object
        by_temperature=_curve(dss, curves[1]),
    )


def temperature_shapes(dss: Any) -> dict[str, str]:
    """Of the active PVSystem."""
    return by_mode([text(dss, f"t{mode}") for mode in KINDS], ("yearly", "duty"))


def _curve(dss: Any, name: str) -> Curve | None:
    if not name:
        return None
    select(dss, "XYCurve", name)
    return tuple(numbers(dss, "xarray").tolist()), tuple(numbers(dss, "yarray").tolist())


def connection_of(element: Any) -> str:
    """As a scenario would write it."""
    name, *given = element.BusNames()[0].lower().split(".")
    phases = element.NumPhases()
    defaults = [str(place + 1) if place < phases else "0" for place in range(element.NumConductors())]
    nodes = given[: len(defaults)] + defaults[len(given) :]
    if nodes[-1] == "0" and phases != 2:
        nodes.pop()
    return ".".join([name, *nodes])
