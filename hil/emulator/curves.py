"""The emulator's volt-var and volt-watt curves: models 126, 705 and 706."""

import numpy as np

from hil.server.registers import RegisterMap

_COMPLETED, _FAILED = 1, 2
_ORDINATES = {705: "Var", 706: "W", 126: "VAr"}


def is_read_only(registers: RegisterMap, model_id: int, name: str) -> bool:
    return model_id in _ORDINATES and registers.get(model_id, f"{name.partition('.')[0]}.ReadOnly") == 1


def adopt(registers: RegisterMap, model_id: int) -> None:
    """Copy the curve that AdptCrvReq names to curve 1, if its voltages do not fall."""
    source = int(registers.get(model_id, "AdptCrvReq") or 0)
    if source < 2:
        return
    v_pct = [v for v, _ in _points(registers, model_id, source)]
    valid = len(v_pct) >= 2 and v_pct[0] > 0 and v_pct == sorted(v_pct)
    for name, point in registers.models[model_id].points.items() if valid else ():
        if name.startswith("Crv1.") and point.writable:
            registers.put_raw(model_id, name, registers.block(model_id).raw(name.replace("1.", f"{source}.", 1)))
    registers.put_raw(model_id, "AdptCrvRslt", _COMPLETED if valid else _FAILED)


def follow(registers: RegisterMap, model_id: int, v_pu: float, bases: dict[int, float]) -> float | None:
    """What the active curve asks for, if it is on. ``bases`` are by the DeptRef of model 705."""
    if not registers.get(model_id, "ModEna" if model_id == 126 else "Ena"):
        return None
    curve = int(registers.get(model_id, "ActCrv") or 1)
    if not (points := _points(registers, model_id, curve)):
        return None
    base = int(registers.get(model_id, f"Crv{curve}.DeptRef") or 0) - (model_id == 126)
    return float(np.interp(100 * v_pu, *np.transpose(points))) / 100 * bases.get(base, 0.0)


def _points(registers: RegisterMap, model_id: int, curve: int) -> list[tuple[float, float]]:
    def get(name: str) -> float:
        return registers.get(model_id, f"Crv{curve}.{name}") or 0.0

    return [(get(f"V{n}"), get(f"{_ORDINATES[model_id]}{n}")) for n in range(1, int(get("ActPt")) + 1)]
