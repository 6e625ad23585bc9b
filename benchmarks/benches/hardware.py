"""An emulated SCPI source, and wires that lead to it and to emulated inverters with no socket."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from math import inf
from types import SimpleNamespace
from typing import Any
from unittest import mock

from pymodbus.exceptions import ConnectionException, ModbusIOException

from hil.emulator.inverter import EmulatedInverter
from hil.emulator.server import FaultyLine
from hil.safety import waits
from hil.server.line import ModbusFault, Unheard

NOMINAL_V = 230.0
FULL_SUN = 1000.0
_REQUEST_S = 0.002
_FOR_EVER_S = 1e9


@dataclass
class Source:
    """A grid and PV simulator that feeds one inverter. It takes VOLT, IRR and OUTP OFF."""

    inverter: EmulatedInverter
    fault: str | None = None  # from ``fault_at_s`` on it rejects or ignores a voltage
    fault_at_s: float = 0.0
    has_error_queue: bool = True
    feeds_modbus_card: bool = False
    volts: Sequence[float] = (NOMINAL_V,)
    switched_off: list[tuple[float, float]] = field(default_factory=list)  # when, and at how many W
    _errors: list[str] = field(default_factory=list)

    def answer(self, text: str) -> str | None:
        word, _, argument = text.partition(" ")
        fault = self.fault if self.inverter.clock() >= self.fault_at_s else None
        if word == "SYST:ERR?":
            return (self._errors.pop() if self._errors else '+0,"No error"') if self.has_error_queue else None
        if word == "VOLT" and fault:
            self._errors += ['-222,"Data out of range"'] * (fault == "rejects")
        elif word == "VOLT":
            self.volts = [float(part) for part in argument.split(",")]
            self.inverter.set_grid(*(volts / NOMINAL_V for volts in self.volts))
        elif word == "IRR":
            self.inverter.set_sun(float(argument) / FULL_SUN)
        elif word == "OUTP":
            self.switched_off.append((self.inverter.clock(), self.inverter.output[0]))
            if self.feeds_modbus_card:
                self.inverter.faults.add("disconnect")
        return "1" if word.endswith("?") else None


@dataclass
class Wires:
    """By address."""

    lines: dict[str, FaultyLine] = field(default_factory=dict)
    sources: dict[str, Source] = field(default_factory=dict)
    hangs_at_s: float = inf  # from then on, one request never returns, as in a stuck driver
    is_cut: bool = False
    on_write: Callable[[EmulatedInverter], None] = lambda _: None

    @contextmanager
    def installed(self) -> Iterator[None]:
        with (
            mock.patch("hil.transport.link._client", lambda address: _ModbusClient(self, self.lines[address])),
            mock.patch("hil.transport.instruments._SocketWire", lambda *keys: _ScpiWire(self, *keys)),
        ):
            yield

    def carry(self) -> None:
        if self.is_cut:
            raise ConnectionError("the process has ended")
        if waits.now() >= self.hangs_at_s:
            self.hangs_at_s = inf
            waits.sleep(_FOR_EVER_S)
        waits.sleep(_REQUEST_S)


class _ScpiWire:
    def __init__(self, wires: Wires, address: str, timeout_s: float) -> None:
        self._wires = wires
        self._source = wires.sources[address]
        self._timeout_s = timeout_s
        self._reply: str | None = None

    def write(self, text: str) -> None:
        self._wires.carry()
        self._reply = self._source.answer(text)

    def read(self) -> str:
        if self._reply is None:
            waits.sleep(self._timeout_s)
            raise TimeoutError("timed out")
        return self._reply

    def close(self) -> None:
        self._reply = None


class _ModbusClient:
    """As much of pymodbus's client as a link uses."""

    def __init__(self, wires: Wires, line: FaultyLine) -> None:
        self.connected = False
        self.comm_params = SimpleNamespace(timeout_connect=1.0)
        self.transaction = self
        self._wires = wires
        self._line = line

    def connect(self) -> bool:
        self.connected = True
        return True

    def close(self) -> None:
        self.connected = False

    def read_holding_registers(self, address: int, count: int, device_id: int) -> Any:
        return self._request(device_id, 3, address, lambda inverter: inverter.read(address, count))

    def write_registers(self, address: int, values: list[int], device_id: int, function: int = 16) -> Any:
        def write(inverter: EmulatedInverter) -> None:
            inverter.write(address, values, function)
            self._wires.on_write(inverter)

        return self._request(device_id, function, address, write)

    def write_register(self, address: int, value: int, device_id: int) -> Any:
        return self.write_registers(address, [value], device_id, 6)

    def _request(self, unit: int, function: int, address: int, act: Callable[[EmulatedInverter], Any]) -> Any:
        self._wires.carry()
        timeout_s = self.comm_params.timeout_connect
        registers = code = None
        try:
            registers = act(self._line.reach(unit, is_write=function != 3))
        except ModbusFault as fault:
            code = fault.code
        except Unheard as unheard:
            if unheard.hangs_up:
                raise ConnectionException("closed") from None
            waits.sleep(timeout_s)
            raise ModbusIOException("no reply") from None
        delay_s = self._line.reply_delay_s(unit, 0)
        waits.sleep(min(delay_s, timeout_s))
        if delay_s > timeout_s:
            raise ModbusIOException("no reply")
        return SimpleNamespace(
            isError=lambda: code is not None,
            exception_code=code,
            function_code=function,
            address=address,
            registers=registers,
        )
