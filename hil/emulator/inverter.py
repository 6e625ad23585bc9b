"""An inverter in full sun, with a lag, ramps, limits, revert timers and curves, behind SunSpec registers.

It shares no table with the bridge's control code, so that a mistake there shows against it.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import ceil, exp, inf, isfinite, sqrt
from pathlib import Path
from typing import Any

from hil.emulator import curves, readings
from hil.emulator.dumps import load_dump
from hil.emulator.faults import Faults
from hil.server.line import DEVICE_FAILURE, ILLEGAL_ADDRESS, ILLEGAL_FUNCTION, ILLEGAL_VALUE, ModbusFault, Unheard
from hil.server.models import build_map
from hil.server.registers import RegisterMap
from hil.sunspec.points import Model

_MAINS_REACTANCE_PU = 0.02  # injecting Q raises the terminal voltage
_IDLE_Q = 0.036  # of the rating
_RAMP_POINTS = {123: ("WMaxLimPct_RmpTms", "VArPct_RmpTms"), 704: ("WRmp", "VarRmp")}
_UNUSED_POINTS = {123: "WMaxLimPct_WinTms", 704: "WSetRvrt"}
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
    period_s: float = 0.0  # the revert time in force, which a faulty device's register may not show
    cleared_s: float = inf  # when that register was set to 0


def _functions() -> list[_Function]:
    return [
        _Function(123, "p", ("WMaxLimPct",), "WMaxLim_Ena", "WMaxLimPct_RvrtTms"),
        _Function(123, "q", ("VArWMaxPct", "VArMaxPct"), "VArPct_Ena", "VArPct_RvrtTms", "VArPct_Mod"),
        _Function(704, "p", ("WMaxLimPct",), "WMaxLimPctEna", "WMaxLimPctRvrtTms"),
        _Function(704, "q", ("VarSetPct", "VarSet"), "VarSetEna", "VarSetRvrtTms", "VarSetMod"),
    ]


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
        self._ramp_s = 100 / ceil(100 / ramp_s) if (ramp_s := options["ramp_s"]) and 704 in self.map.models else ramp_s
        self._site_limit_pct = options["site_limit_pct"]
        self._source_pu: tuple[float, ...] | None = None  # of a grid simulator, by phase; None on the lab's mains
        self._state = readings.RUNNING
        self._last_metered: readings.Terminals | None = None
        self._unshown: deque[tuple[float, list[int]]] = deque()  # when a write will show, and the registers before it
        self._functions = [function for function in _functions() if function.model in self.map.models]
        self._replaying = bool(options["dump"])
        self._reads = 0
        self._encoded: tuple[object, list[int]] | None = None
        self._curve_overrides = False
        self._updated_s = self.clock()
        self._w = self._rating((702, "WMax"), (702, "WMaxRtg"), (121, "WMax"), (120, "WRtg")) or 1e3 * options["kw"]
        self._va = self._rating((702, "VAMax"), (702, "VAMaxRtg"), (121, "VAMax"), (120, "VARtg")) or self._w
        self._var = self._rating((702, "VarMaxInj"), (702, "VarMaxInjRtg"), (121, "VArMaxQ1"), (120, "VArRtgQ1"))
        self._var_absorb = self._rating((702, "VarMaxAbs"), (121, "VArMaxQ4")) or self._var
        self._standing = {"p": options["standing_p_pct"], "q": options["standing_q_pct"]}
        self._factory = list(self.map.registers)
        self._power_up()
        self._p_w, self._q_var = self._steady()

    def set_grid(self, *v_pu: float) -> None:
        """What a grid simulator would do, with one voltage or one for each phase. NaN changes nothing."""
        with self._lock:
            self._advance()
            if all(map(isfinite, v_pu)):
                self._source_pu = (v_pu * 3)[:3]

    def set_sun(self, sun: float) -> None:
        """What a PV simulator would do."""
        with self._lock:
            self._advance()
            self.sun = sun

    @property
    def setpoints(self) -> tuple[float | None, float | None]:
        """The ceiling in W and the Q in var that are in force."""
        with self._lock:
            self._advance()
            targets = {f.quantity: f.target for f in self._functions if f.target is not None}
            return targets.get("p"), targets.get("q")

    @property
    def phases_pu(self) -> tuple[float, ...]:
        """The true voltages at its terminals."""
        return self._source_pu or (1 + _MAINS_REACTANCE_PU * self._q_var / self._va,) * 3

    @property
    def output(self) -> tuple[float, float]:
        """The true W and var, as an outside meter would read them."""
        with self._lock:
            self._advance()
            return self._p_w, self._q_var

    def read(self, address: int, count: int) -> list[int]:
        with self._lock:
            self._advance()
            meter = self.map.models.get(readings.METER_MODEL)
            if meter and "meter_silent" in self.faults and meter.address <= address < self.map.end and count > 2:
                raise Unheard
            self._hear()
            shown = self._shown(address, address + count)
            if any(address < span.stop and span.start < address + count for span in self._unreadable()):
                raise ModbusFault(ILLEGAL_ADDRESS)
            if "broken_model" in self.faults and address + count > self.map.end + len(_BROKEN_MODEL):
                raise ModbusFault(DEVICE_FAILURE)
            if address < shown.base or address + count > shown.base + len(shown.registers):
                raise ModbusFault(ILLEGAL_ADDRESS)
            return shown.registers[address - shown.base : address - shown.base + count]

    def write(self, address: int, registers: Sequence[int], function_code: int = 16) -> None:
        with self._lock:
            self._advance()
            self._hear()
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
            if lag := self.faults.active("lagging_readback"):
                self._unshown.append((self._updated_s + lag.delay_s, before))
            for name in names:
                if "clamped_timer" in self.faults and name.endswith("RvrtTms") and block.raw(name):
                    self.map.put_raw(model_id, name, 60)
                if name == "AdptCrvReq":
                    curves.adopt(self.map, model_id)
            for function in self._functions:
                if function.model == model_id:
                    self._obey(function, set(names))

    def _power_up(self) -> None:
        self.map.registers[:] = self._factory
        for function in self._functions:
            function.target, function.expires_s = None, inf
            function.period_s = 0.0
            if (pct := self._standing[function.quantity]) is not None:
                self._set(function, pct)

    def _set(self, function: _Function, pct: float) -> None:
        """As another client would, in % of rated P."""
        if function.mode:
            self.map.update(function.model, function.mode, int(function.model == 123))
        self.map.update(function.model, function.values[0], pct)
        self.map.update(function.model, function.enable, 1)
        self._obey(function, {function.values[0], function.enable})

    def _hear(self) -> None:
        for function in self._functions if "reads_feed_timer" in self.faults else ():
            if function.expires_s < inf:
                function.expires_s = self._updated_s + (function.period_s or inf)

    def _unreadable(self) -> list[range]:
        points = [(f.model, name) for f in self._functions for name in f.values if "write_only" in self.faults]
        points += [(f.model, _UNUSED_POINTS[f.model]) for f in self._functions if "unreadable_point" in self.faults]
        return [self.map.span(*point) for point in points]

    def _rating(self, *sources: tuple[int, str]) -> float:
        return next((abs(value) for source in sources if (value := self.map.get(*source))), 0.0)

    def _points_at(self, address: int, count: int) -> tuple[int, list[str]]:
        """Only whole, writable, implemented points may be written."""
        for model in self.map.models.values():
            start = address - model.address
            if not 0 <= start <= model.length + 2 - count:
                continue
            block = self.map.block(model.id)
            points = {n: p for n, p in model.points.items() if start <= p.offset and p.end <= start + count}
            if sum(point.size for point in points.values()) == count:
                setpoints = {name for f in self._functions if f.model == model.id for name in f.values}
                hidden = setpoints if "hidden_setpoints" in self.faults else set()
                if not any(curves.is_read_only(self.map, model.id, name) for name in points) and all(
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
        timer_s = self.map.get(function.model, function.timer) or 0.0
        if timer_s or not ("keeps_timer" in self.faults or "hidden_timer" in self.faults):
            function.period_s = timer_s
        if function.timer in written:
            function.cleared_s = inf if timer_s else self._updated_s
        if not self.map.get(function.model, function.enable):
            function.target, function.expires_s = None, inf
            return
        function.expires_s = self._updated_s + (function.period_s or inf)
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
            self._power_up()
        if self.faults.take("other_writer"):
            self._set(self._functions[0], 30)
        if self.faults.take("own_volt_var"):
            self.map.update(705, "Ena", 1)
            self.map.update(126, "ModEna", 1)
            self._curve_overrides = True
        for function in self._functions if (kept := self.faults.active("keeps_timer")) else ():
            if kept and now_s >= function.cleared_s + kept.delay_s:
                self.map.update(function.model, function.timer, function.period_s)
                function.cleared_s = inf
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

    def _steady(self) -> tuple[float, float]:
        """Where the output is heading. It also sets the state."""
        asked = {f.quantity: self._gain * f.target for f in self._functions if f.target is not None}
        limit_w = asked.get("p", inf if self._site_limit_pct is None else self._site_limit_pct / 100 * self._w)
        limit_w, q_var = inf if "ignore_limit" in self.faults else limit_w, asked.get("q")
        bases = {0: self._w, 1: self._var, 3: self._va}
        grid_pu = sum(self._source_pu) / 3 if self._source_pu else 1.0
        if (watt_w := curves.follow(self.map, 706, grid_pu, bases)) is not None:
            limit_w = min(limit_w, watt_w)
        for model_id in (705, 126):
            curve_var = curves.follow(self.map, model_id, grid_pu, bases)
            if curve_var is not None and (q_var is None or self._curve_overrides):
                q_var = curve_var
        self._state = readings.THROTTLED if limit_w < self.sun * self._w else readings.RUNNING
        if "trip" in self.faults:
            self._state = readings.FAULT
        elif "no_measurement" in self.faults or ("standby_at_zero" in self.faults and limit_w <= 0.01 * self._w):
            self._state = readings.STANDBY
        elif "off_at_low_limit" in self.faults and limit_w < 0.02 * self._w:
            self._state = readings.OFF
        q_var = (q_var or 0.0) * (-1 if "reversed_q_command" in self.faults else 1)
        q_var = min(max(q_var, -self._var_absorb, -self._va), self._var, self._va)
        p_w = min(limit_w, self.sun * self._w, sqrt(self._va**2 - q_var**2))
        return p_w, q_var + _IDLE_Q * self._w * ("idle_q" in self.faults)

    def _respond(self, until_s: float) -> None:
        elapsed_s, self._updated_s = until_s - self._updated_s, until_s
        left = exp(-elapsed_s / self._lag_s) if self._lag_s else 0.0
        reach = self._w * elapsed_s / self._ramp_s if self._ramp_s else inf
        self._p_w, self._q_var = (
            min(max(steady + left * (now - steady), now - reach), now + reach)
            for now, steady in zip((self._p_w, self._q_var), self._steady(), strict=True)
        )
        if self._state not in (readings.RUNNING, readings.THROTTLED):
            self._p_w = self._q_var = 0.0

    def _show_inverter(self, shown: RegisterMap, model: Model, true: readings.Terminals | None) -> None:
        """Encoding is most of a read's cost, and a steady output encodes as it did before."""
        span = slice(model.address - shown.base, model.address - shown.base + 2 + model.length)
        faults = [kind for kind in readings.FAULTS if kind in self.faults]
        state = (true, faults, "shifting_scale" in faults and self._reads, shown.registers[span])
        if self._encoded is None or self._encoded[0] != state:
            readings.show_inverter(shown, model.id, true, self.faults, self._reads)
            self._encoded = (state, shown.registers[span])
        shown.registers[span] = self._encoded[1]

    def _shown(self, address: int, until_address: int) -> RegisterMap:
        """The map as a client sees it: with the measurements, and through the faults."""
        while self._unshown and self._unshown[0][0] <= self._updated_s:
            self._unshown.popleft()
        shown = self.map.holding(self._unshown[0][1] if self._unshown else self.map.registers)
        self._reads += 1
        true = readings.Terminals(self._p_w, self._q_var, self._va, self.phases_pu, self._state)
        for model in shown.models.values():
            if model.address + 2 < until_address and address < model.address + 2 + model.length:
                if model.id in readings.INVERTER_MODELS:
                    self._show_inverter(shown, model, None if self._replaying else true)
                elif model.id == readings.METER_MODEL and not self._replaying:
                    if self._last_metered is None or "meter_frozen" not in self.faults:
                        self._last_metered = true
                    readings.show_meter(shown, self._last_metered, self.faults)
        for function in self._functions:
            if function.model == 704 and not self._replaying:
                left_s = max(function.expires_s - self._updated_s, 0)
                shown.update(704, function.timer.replace("Tms", "Rem"), 0 if left_s == inf else ceil(left_s))
            for name in function.values if "hidden_setpoints" in self.faults else ():
                shown.put_raw(function.model, name, None)
            for name in _RAMP_POINTS[function.model] if "hidden_ramp" in self.faults else ():
                shown.put_raw(function.model, name, None)
            if "enable_reads_0" in self.faults:
                shown.put_raw(function.model, function.enable, 0)
        if "no_marker" in self.faults:
            shown.registers[:2] = [0, 0]
        tails = {"short_end": [0], "no_end": [], "broken_model": _BROKEN_MODEL}
        tails["zero_tail"] = [0] * (until_address - shown.end) if "zero_tail" in self.faults else []
        for kind, tail in tails.items():
            if kind in self.faults:
                shown.registers[shown.end - shown.base :] = tail
        return shown
