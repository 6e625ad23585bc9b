"""The models that a served inverter has, and their registers at power-up."""

import secrets
from collections.abc import Mapping
from math import ceil, log10
from typing import Any

from hil.server.registers import RegisterMap
from hil.sunspec.points import END_ID, MARKER, layout

NOMINAL_V = 230.0
_BASE = 40000


def build_map(options: Mapping[str, Any], serial: str) -> RegisterMap:
    """``options`` has kind, kw, kva, kvar, revert_timers, ramp_s, curves and meter, as an emulator has them."""
    w = 1e3 * options["kw"]
    va = 1e3 * (options["kva"] or options["kw"])
    var = va if options["kvar"] is None else min(1e3 * options["kvar"], va)
    exponent = ceil(log10(max(w, va) / 30000))  # the finest that an int16 can hold
    timer = 0 if options["revert_timers"] else None
    common: dict[str, Any] = {
        "Mn": "eem-cosim",
        "Md": "Emulator",
        "Vr": "1",
        "SN": serial,
        "DA": 1,
        "Opt": secrets.token_hex(6),
    }
    w, va, var = (round(rating / 10.0**exponent) for rating in (w, va, var))
    if options["kind"] == "7xx":
        models = _ieee_1547_models(w, va, var, exponent, timer)
    else:
        models = _legacy_models(w, va, var, exponent, timer, floats=options["kind"] == "float")

    if ramp_s := options["ramp_s"]:
        ramps = {"WMaxLimPct_RmpTms": ramp_s, "VArPct_RmpTms": ramp_s, "WRmp": ceil(100 / ramp_s)}
        models[704 if 704 in models else 123] |= ramps | {"VarRmp": ramps["WRmp"]}
    if options["curves"]:
        models |= {model_id: _curve_model(model_id) for model_id in ((705, 706) if 704 in models else (126,))}
    meter = {"W": 0, "VAR": 0, "PhV": 0, "W_SF": exponent, "VAR_SF": exponent, "V_SF": -1}
    metering: list[tuple[int, dict[str, Any]]] = (
        [(1, common | {"Md": "Meter", "SN": f"{serial}-M"}), (203, meter)] if options["meter"] else []
    )

    registers = list(MARKER)
    for model_id, values in [(1, common), *models.items(), *metering]:
        points = layout(model_id, values.get("NCrv", 0), values.get("NPt", 0))
        header = {"ID": model_id, "L": sum(point.size for point in points.values()) - 2}
        for name, point in points.items():
            registers += point.encode({**values, **header}.get(name))
    return RegisterMap(_BASE, [*registers, END_ID, 0])


def _curve_model(model_id: int) -> dict[str, Any]:
    """Off, with a first curve of two points and a spare of zeros."""
    values: dict[str, Any] = dict.fromkeys(layout(model_id, 2, 6), 0)
    values |= {"NCrv": 2, "NPt": 6, "ActCrv": 1, "V_SF": -2, "DeptRef_SF": -2, "RspTms_SF": -1}
    first = {"ActPt": 2, "DeptRef": {705: 1, 706: 0, 126: 2}[model_id], "VRef": 10000, "RspTms": 50, "V1": 10600}
    first |= {"V2": 11000, "W1": 10000, "Var2": -2500, "VAr2": -2500, "ReadOnly": int(model_id != 126)}
    return values | {f"Crv1.{name}": value for name, value in first.items()}


def _legacy_models(w: int, va: int, var: int, sf: int, timer: int | None, *, floats: bool) -> dict[int, dict[str, Any]]:
    meter: dict[str, Any] = dict.fromkeys(("A", "AphA", "AphB", "AphC", "W", "VA", "VAr", "Evt1", "Evt2"), 0)
    meter |= {"St": 4, "Hz": 60 if floats else 6000, "PhVphA": 0, "PhVphB": 0, "PhVphC": 0}
    meter |= {"A_SF": sf - 2, "V_SF": -1, "Hz_SF": -2, "W_SF": sf, "VA_SF": sf, "VAr_SF": sf}
    return {
        113 if floats else 103: meter,
        120: {"DERTyp": 4, "WRtg": w, "VARtg": va, "VArRtgQ1": var, "VArRtgQ4": -var}
        | dict.fromkeys(("WRtg_SF", "VARtg_SF", "VArRtg_SF"), sf),
        121: {"WMax": w, "VAMax": va, "VArMaxQ1": var, "VArMaxQ4": -var, "VRef": round(NOMINAL_V), "VRef_SF": 0}
        | dict.fromkeys(("WMax_SF", "VAMax_SF", "VArMax_SF"), sf),
        123: {"Conn": 1, "WMaxLimPct": 10000, "WMaxLim_Ena": 0, "WMaxLimPct_RvrtTms": timer, "WMaxLimPct_SF": -2}
        | {"OutPFSet": 1000, "OutPFSet_Ena": 0, "OutPFSet_SF": -3}
        | {"VArWMaxPct": 0, "VArMaxPct": 0, "VArPct_Mod": 0, "VArPct_Ena": 0, "VArPct_RvrtTms": timer, "VArPct_SF": -2},
    }


def _ieee_1547_models(w: int, va: int, var: int, sf: int, timer: int | None) -> dict[int, dict[str, Any]]:
    power_sfs = dict.fromkeys(("W_SF", "VA_SF", "Var_SF"), sf)
    reverts = [f"{function}{point}" for function in ("WMaxLimPct", "VarSet") for point in ("RvrtTms", "RvrtRem")]
    reverts += ["WMaxLimPctRvrt", "WMaxLimPctEnaRvrt", "VarSetRvrt", "VarSetPctRvrt", "VarSetEnaRvrt"]
    return {
        701: {"ACType": 2, "St": 1, "InvSt": 3, "ConnSt": 1, "Alrm": 0, "W": 0, "VA": 0, "Var": 0, "A": 0, "LNV": 0}
        | {"VL1": 0, "VL2": 0, "VL3": 0, "Hz": 6000, "A_SF": sf - 2, "V_SF": -1, "Hz_SF": -2, **power_sfs},
        702: {"WMaxRtg": w, "VAMaxRtg": va, "VarMaxInjRtg": var, "VarMaxAbsRtg": var, "CtrlModes": 0b1101}
        | {"WMax": w, "VAMax": va, "VarMaxInj": var, "VarMaxAbs": var, **power_sfs},
        704: {"PFWInjEna": 0, "WMaxLimPctEna": 0, "WMaxLimPct": 10000, "WMaxLimPct_SF": -2, "PF_SF": -3}
        | {"VarSetEna": 0, "VarSetMod": 1, "VarSetPri": 1, "VarSet": 0, "VarSetPct": 0}
        | {"VarSet_SF": sf, "VarSetPct_SF": -2, **dict.fromkeys(reverts, timer)},
    }
