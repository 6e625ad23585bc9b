"""Modbus TCP and RTU servers for emulated inverters, on a thread of their own."""

import asyncio
import os
import threading
import time
from collections.abc import Callable, Coroutine, Mapping
from contextlib import suppress
from math import inf
from typing import Any, Self, TypeVar

from pymodbus import FramerType
from pymodbus.constants import ExcCodes
from pymodbus.exceptions import NoSuchIdException
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.server.base import ModbusBaseServer
from pymodbus.server.requesthandler import ServerRequestHandler
from pymodbus.simulator import SimData, SimDevice

from hil.emulator.inverter import EmulatedInverter, ModbusFault
from hil.errors import BenchRefusal

T = TypeVar("T")
Units = Mapping[int, EmulatedInverter]

_BYTES_PER_S = 960  # 9600 baud, with a start bit and a stop bit
_FRAME_GAPS = 7  # the silence after a request and after its reply, in bytes


class _Silence(NoSuchIdException):
    """The one exception to which a pymodbus server can be told not to reply."""


class _Datastore:
    """Stands in for pymodbus's register store, and adds the faults of the wire."""

    def __init__(self, units: Units, hang_up: Callable[[], None]) -> None:
        self._units = units
        self._hang_up = hang_up
        self._asked_at = -inf
        self._written_at: dict[int, float] = {}
        self._echoes: dict[int, list[int]] = {}

    def device_ids(self) -> list[int]:
        return list(self._units)

    async def async_getValues(self, unit: int, function: int, address: int, count: int = 1) -> list[int] | ExcCodes:
        if function == 6:  # pymodbus reads back what it echoes
            return self._echoes[unit]
        inverter = self._hear(unit)
        deaf = inverter.faults.active("deaf_after_write")
        if deaf and inverter.clock() < self._written_at.get(unit, -inf) + deaf.delay_s:
            raise _Silence
        if function != 3:
            return ExcCodes.ILLEGAL_FUNCTION
        return await self._answer(inverter, lambda: inverter.read(address, count), 13 + 2 * count)

    async def async_setValues(self, unit: int, function: int, address: int, values: list[int]) -> ExcCodes | None:
        inverter = self._hear(unit)
        if function not in (6, 16):
            return ExcCodes.ILLEGAL_FUNCTION
        self._written_at[unit] = inverter.clock()
        result = await self._answer(inverter, lambda: inverter.write(address, values, function), 17 + 2 * len(values))
        self._echoes[unit] = values
        return result

    def _hear(self, unit: int) -> EmulatedInverter:
        inverter = self._units.get(unit)
        if inverter is None:
            raise _Silence
        if "disconnect" in inverter.faults:
            self._hang_up()
            raise _Silence
        gap = inverter.faults.active("needs_gap")
        asked_before, self._asked_at = self._asked_at, time.monotonic()
        if gap and self._asked_at - asked_before < gap.delay_s:
            raise _Silence
        return inverter

    @staticmethod
    async def _answer(inverter: EmulatedInverter, act: Callable[[], T], frame_bytes: int) -> T | ExcCodes:
        result: T | ExcCodes
        try:
            result = act()
        except ModbusFault as fault:
            result = ExcCodes(fault.code)
        if late := inverter.faults.active("late_reply"):
            await asyncio.sleep(late.delay_s)
        if "slow_line" in inverter.faults:
            await asyncio.sleep((frame_bytes + _FRAME_GAPS) / _BYTES_PER_S)
        return result


class _Connection(ServerRequestHandler):
    def callback_connected(self) -> None:
        super().callback_connected()
        exclusive = any("single_client" in inverter.faults for inverter in self.server.units.values())
        if exclusive and len(self.server.active_connections) > 1:
            self.close()

    def data_received(self, data: bytes) -> None:
        if self.server.is_rtu and _echoes(self.server.units):
            self.transport.write(data)  # type: ignore[attr-defined]
        super().data_received(data)


def _echoes(units: Units) -> bool:
    return any("echo" in inverter.faults for inverter in units.values())


class _TcpServer(ModbusTcpServer):
    units: Units
    is_rtu: bool

    def callback_new_connection(self) -> ServerRequestHandler:
        return _Connection(self, None, None, None)

    def hang_up(self) -> None:
        for connection in list(self.active_connections.values()):
            connection.close()


def _placeholder() -> SimDevice:
    return SimDevice(0, [SimData(0)])


class EmulatorHost:
    """Runs any number of servers. Each ``serve_`` method returns the address to connect to."""

    def __init__(self) -> None:
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="hil-emulator", daemon=True)
        self._thread.start()
        self._servers: list[ModbusBaseServer] = []
        self._descriptors: list[int] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def serve_tcp(self, units: Units, host: str = "127.0.0.1", port: int = 0, *, rtu: bool = False) -> str:
        """With ``rtu``, as a gateway that passes a serial line's frames on as they are."""

        async def start() -> int:
            framer = FramerType.RTU if rtu else FramerType.SOCKET
            server = _TcpServer(_placeholder(), framer=framer, address=(host, port), ignore_missing_devices=True)
            server.units, server.is_rtu = units, rtu
            await self._listen(server, _Datastore(units, server.hang_up), f"{host}:{port}")
            return int(server.transport.sockets[0].getsockname()[1])  # type: ignore[attr-defined]

        return f"{'rtu+' * rtu}tcp://{f'[{host}]' if ':' in host else host}:{self._call(start())}"

    def serve_rtu(self, units: Units) -> str:
        """Serve on a pair of pseudo-terminals, joined like a null-modem cable."""
        if not hasattr(os, "openpty"):
            raise BenchRefusal("The RTU emulator needs pseudo-terminals, which this system lacks; use TCP")
        import tty

        async def start() -> str:
            (near, server_end), (far, client_end) = os.openpty(), os.openpty()
            self._descriptors += [near, server_end, far, client_end]
            for end, source, sink in ((server_end, near, far), (client_end, far, near)):
                tty.setraw(end)
                os.set_blocking(source, False)
                self._loop.add_reader(source, _relay, source, sink, units if source == far else {})
            server = ModbusSerialServer(_placeholder(), port=os.ttyname(server_end), ignore_missing_devices=True)
            await self._listen(server, _Datastore(units, lambda: None), "a pseudo-terminal")
            return os.ttyname(client_end)

        return f"rtu://{self._call(start())}?baud=19200"

    def close(self) -> None:
        async def stop() -> None:
            for server in self._servers:
                await server.shutdown()
            for task in asyncio.all_tasks() - {asyncio.current_task()}:
                task.cancel()
            await asyncio.sleep(0)
            for descriptor in self._descriptors:
                self._loop.remove_reader(descriptor)
                os.close(descriptor)

        if not self._loop.is_closed():
            self._call(stop())
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    async def _listen(self, server: ModbusBaseServer, store: _Datastore, where: str) -> None:
        server.context = store  # type: ignore[assignment]
        try:
            await server.serve_forever(background=True)
        except RuntimeError as error:
            raise BenchRefusal(f"The emulator cannot listen on {where}; it may be in use") from error
        self._servers.append(server)

    def _call(self, coroutine: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()


def _relay(source: int, sink: int, units: Units) -> None:
    with suppress(OSError):  # a full or closed line drops bytes, as a cable would
        data = os.read(source, 4096)
        if _echoes(units):
            os.write(source, data)
        os.write(sink, data)
