"""An inverter in full sun, with a first-order lag, limits and revert timers, behind SunSpec registers.

It shares no table with the bridge's control code, so that a mistake there shows against it.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import ceil, exp, hypot, inf, log10, sqrt
from pathlib import Path
from typing import Any

from hil.emulator.faults import Faults
from hil.emulator.registers import NOMINAL_V, RegisterMap, build_map, load_dump
from hil.sunspec.points import layout

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, DEVICE_FAILURE = 1, 2, 3, 4
_METERS = (101, 102, 103, 111, 112, 113, 701)
_REACTANCE_PU = 0.02  # of the lab's supply: injecting Q raises the terminal voltage
_BROKEN_MODEL = [714, 40]
_WRITES_KEPT = 10_000


@dataclass
class _Function:
    """A control function of one model, and its state."""

    model: int
    quantity: str
    values: tuple[str, ...]
    enable: str
    timer: str
    mode: str = ""
    target: float | None = None  # in W or var, while it is in force
    expires_s: float = inf


def _functions() -> list[_Function]:
    return [
        _Function(123, "p", ("WMaxLimPct",), "WMaxLim_Ena", "WMaxLimPct_RvrtTms"),
        _Function(123, "q", ("VArWMaxPct", "VArMaxPct"), "VArPct_Ena", "VArPct_RvrtTms", "VArPct_Mod"),
        _Function(704, "p", ("WMaxLimPct",), "WMaxLimPctEna", "WMaxLimPctRvrtTms"),
        _Function(704, "q", ("VarSetPct", "VarSet"), "VarSetEna", "VarSetRvrtTms", "VarSetMod"),
    ]


class ModbusFault(Exception):
    """To be answered with this Modbus exception code."""

    def __init__(self, code: int) -> None:
        super().__init__(code)
        self.code = code


class EmulatedInverter:
    """``options`` has the keys of a scenario's ``emulator``. A dump is replayed as it is until the first write."""

    def __init__(
        self,
        options: Mapping[str, Any],
        serial: str = "EMU-1",
        clock: Callable[[], float] | None = None,
        fault_clock: Callable[[], float] | None = None,
    ) -> None:
        born = time.monotonic()
        self.clock = clock or (lambda: time.monotonic() - born)
        self.map: RegisterMap = load_dump(Path(options["dump"])) if options["dump"] else build_map(options, serial)
        self.faults = Faults(options["faults"], fault_clock or self.clock)
        self.writes: deque[tuple[str, int]] = deque(maxlen=_WRITES_KEPT)  # the points written to, and raw values
        self.sun = 1.0  # available power over rated power
        self._lag_s, self._gain = options["lag_s"], options["gain"]
        self._lock = threading.RLock()
        self._factory = list(self.map.registers)
        self._functions = [function for function in _functions() if function.model in self.map.models]
        self._replaying = bool(options["dump"])
        self._reads = 0
        self._updated_s = self.clock()
        self._w = self._rating((702, "WMax"), (702, "WMaxRtg"), (121, "WMax"), (120, "WRtg")) or 1e3 * options["kw"]
        self._va = self._rating((702, "VAMax"), (702, "VAMaxRtg"), (121, "VAMax"), (120, "VARtg")) or self._w
        self._var = self._rating((702, "VarMaxInj"), (702, "VarMaxInjRtg"), (121, "VArMaxQ1"), (120, "VArRtgQ1"))
        self._var_absorb = self._rating((702, "VarMaxAbs"), (121, "VArMaxQ4")) or self._var
        self._p_w, self._q_var = self._w, 0.0

    @property
    def output(self) -> tuple[float, float]:
        """The true W and var, as an outside meter would read them."""
        with self._lock:
            self._advance()
            return self._p_w, self._q_var

    def read(self, address: int, count: int) -> list[int]:
        with self._lock:
            self._advance()
            shown = self._shown(address, address + count)
            if "broken_model" in self.faults and address + count > self.map.end + len(_BROKEN_MODEL):
                raise ModbusFault(DEVICE_FAILURE)
            if address < shown.base or address + count > shown.base + len(shown.registers):
                raise ModbusFault(ILLEGAL_ADDRESS)
            return shown.registers[address - shown.base : address - shown.base + count]

    def write(self, address: int, registers: Sequence[int], function_code: int = 16) -> None:
        with self._lock:
            self._advance()
            if function_code == 16 and len(registers) == 1 and "no_fc16" in self.faults:
                raise ModbusFault(ILLEGAL_FUNCTION)
            model_id, names = self._points_at(address, len(registers))
            at, before = address - self.map.base, list(self.map.registers)
            self.map.registers[at : at + len(registers)] = registers
            block = self.map.block(model_id)
            valid = all(self._is_valid(model_id, name) for name in names)
            self.writes.extend((f"{model_id}.{name}", int(block.raw(name) or 0)) for name in names)
            if not valid or "ignore_writes" in self.faults:
                self.map.registers[:] = before
                if not valid:
                    raise ModbusFault(ILLEGAL_VALUE)
                return
            self._replaying = False
            for function in self._functions:
                if function.model == model_id:
                    self._obey(function, set(names))

    def _rating(self, *sources: tuple[int, str]) -> float:
        return next((abs(value) for source in sources if (value := self.map.get(*source))), 0.0)

    def _points_at(self, address: int, count: int) -> tuple[int, list[str]]:
        """Only whole, writable, implemented points may be written."""
        for model in self.map.models.values():
            start = address - model.address
            if not 0 <= start <= model.length + 2 - count:
                continue
            block = self.map.block(model.id)
            points = {n: p for n, p in layout(model.id).items() if start <= p.offset and p.end <= start + count}
            if sum(point.size for point in points.values()) == count:
                setpoints = {name for f in self._functions if f.model == model.id for name in f.values}
                hidden = setpoints if "hidden_setpoints" in self.faults else set()
                if all(
                    p.writable and p.size <= 2 and (block.raw(n) is not None or n in hidden) for n, p in points.items()
                ):
                    return model.id, list(points)
        raise ModbusFault(ILLEGAL_ADDRESS)

    def _is_valid(self, model_id: int, name: str) -> bool:
        value = self.map.get(model_id, name)
        highest = 1 if "Ena" in name else 100 if name.endswith(("Pct", "PctRvrt")) else inf
        return value is not None and abs(value) <= highest

    def _obey(self, function: _Function, written: set[str]) -> None:
        if not written & {*function.values, function.enable, function.mode, function.timer}:
            return
        if not self.map.get(function.model, function.enable):
            function.target, function.expires_s = None, inf
            return
        timeout_s = self.map.get(function.model, function.timer)
        function.expires_s = self._updated_s + timeout_s if timeout_s else inf
        waits_for_enable = "needs_enable" in self.faults and function.enable not in written
        latched = "latched_limit" in self.faults and function.quantity == "p" and function.target is not None
        if not (waits_for_enable or latched or written == {function.timer}):
            function.target = self._setting(function)

    def _setting(self, function: _Function) -> float:
        def get(name: str) -> float:
            return self.map.get(function.model, name) or 0.0

        if function.quantity == "p":
            return get("WMaxLimPct") / 100 * self._w
        mode = get(function.mode)
        if function.model == 704 and mode == 4:
            return get("VarSet")
        pct = get("VarSetPct" if function.model == 704 else "VArMaxPct" if mode == 2 else "VArWMaxPct")
        var_max = self._var if pct >= 0 else self._var_absorb
        bases = {0: self._w, 1: var_max, 3: self._va} if function.model == 704 else {1: self._w, 2: var_max}
        return pct / 100 * bases.get(int(mode), 0.0)

    def _advance(self) -> None:
        now_s = max(self.clock(), self._updated_s)
        if self.faults.take("reboot"):
            self.map.registers[:] = self._factory
            for function in self._functions:
                function.target, function.expires_s = None, inf
        for function in sorted(self._functions, key=lambda function: function.expires_s):
            if function.expires_s <= now_s and "stuck_timer" not in self.faults:
                self._respond(max(function.expires_s, self._updated_s))
                self._revert(function)
        self._respond(now_s)

    def _revert(self, function: _Function) -> None:
        model, stays_on = function.model, 0.0
        if model == 704:
            stays_on = self.map.get(704, f"{function.enable}Rvrt") or 0.0
            for name in function.values:
                if (fallback := self.map.get(704, f"{name}Rvrt")) is not None:
                    self.map.update(704, name, fallback)
        self.map.update(model, function.enable, stays_on)
        function.target, function.expires_s = self._setting(function) if stays_on else None, inf

    def _respond(self, until_s: float) -> None:
        asked = {f.quantity: self._gain * f.target for f in self._functions if f.target is not None}
        q_var = asked.get("q", 0.0) * (-1 if "reversed_q_command" in self.faults else 1)
        q_var = min(max(q_var, -self._var_absorb, -self._va), self._var, self._va)
        p_w = min(asked.get("p", inf), self.sun * self._w, sqrt(self._va**2 - q_var**2))
        left = exp((self._updated_s - until_s) / self._lag_s) if self._lag_s else 0.0
        self._p_w, self._q_var = p_w + left * (self._p_w - p_w), q_var + left * (self._q_var - q_var)
        self._updated_s = until_s

    def _shown(self, address: int, until_address: int) -> RegisterMap:
        """The map as a client sees it: with the measurements, and through the faults."""
        shown = RegisterMap(self.map.base, list(self.map.registers))
        self._reads += 1
        for meter in _METERS:
            model = shown.models.get(meter)
            if model and model.address + 2 < until_address and address < model.address + 2 + model.length:
                self._show_measurements(shown, meter)
        for function in self._functions:
            if function.model == 704 and not self._replaying:
                left_s = max(function.expires_s - self._updated_s, 0)
                shown.update(704, function.timer.replace("Tms", "Rem"), 0 if left_s == inf else ceil(left_s))
            for name in function.values if "hidden_setpoints" in self.faults else ():
                shown.put_raw(function.model, name, None)
        if "no_marker" in self.faults:
            shown.registers[:2] = [0, 0]
        tails = {"short_end": [0], "no_end": [], "broken_model": _BROKEN_MODEL}
        tails["zero_tail"] = [0] * (until_address - shown.end) if "zero_tail" in self.faults else []
        for kind, tail in tails.items():
            if kind in self.faults:
                shown.registers[shown.end - shown.base :] = tail
        return shown

    def _show_measurements(self, shown: RegisterMap, meter: int) -> None:
        q_name, state, fault_state = ("Var", "InvSt", 6) if meter == 701 else ("VAr", "St", 7)
        if not self._replaying:
            q_var = self._q_var * (-1 if "reversed_q_reading" in self.faults else 1)
            va = hypot(self._p_w, self._q_var)
            for name, value in (("W", self._p_w), (q_name, q_var), ("VA", va)):
                scale_factor = layout(meter)[name].scale_factor
                if scale_factor and "shifting_scale" in self.faults:
                    shown.put_raw(meter, scale_factor, ceil(log10(self._va / 30000)) + self._reads % 3 // 2)
                shown.update(meter, name, value)
            for name in ("LNV", "PhVphA", "PhVphB", "PhVphC"):
                nominal_v = self.map.get(meter, name) or NOMINAL_V
                shown.update(meter, name, nominal_v * (1 + _REACTANCE_PU * self._q_var / self._va))
            for name, phases in (("A", 1), ("AphA", 3), ("AphB", 3), ("AphC", 3)):
                shown.update(meter, name, va / NOMINAL_V / phases)
        if "zero_frames" in self.faults:
            model = shown.models[meter]
            at = model.address - shown.base + 2
            shown.registers[at : at + model.length] = [0] * model.length
            shown.put_raw(meter, state, fault_state)
        for name in ("W", q_name, state) if "no_measurement" in self.faults else ():
            shown.put_raw(meter, name, None)
