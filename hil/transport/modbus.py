"""Modbus over pymodbus: one connection for each endpoint, and the only gate that a write can pass."""

import logging
import threading
import time
from collections.abc import Callable
from math import inf
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusException
from pymodbus.pdu import ModbusPDU

from hil.errors import BenchError, BenchRefusal, DeviceError, Disconnected, MapChanged, NoReply, Rejected, WriteRefused
from hil.sunspec.controls import WRITABLE_POINTS
from hil.sunspec.points import Model, ModelBlock, layout, to_bytes
from hil.transport.traffic import TrafficLog

MAX_READ = 125
_EXCEPTIONS = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure", 6: "busy"}
_GATEWAY_EXCEPTIONS = (10, 11)
_SILENCES_UNTIL_RECONNECT = 2

# Every failure is raised and recorded here, so pymodbus's own account of it, frame dumps included, is noise.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
logging.getLogger("pymodbus.logging").setLevel(logging.CRITICAL)


def endpoint(address: str) -> tuple[str, int]:
    """The host and port, or the serial port and 0."""
    if address.startswith("rtu://"):
        return address.removeprefix("rtu://").partition("?")[0], 0
    url = urlsplit(address)
    if url.scheme != "tcp" or not url.hostname:
        raise BenchRefusal(f"{address!r} is neither tcp://HOST:PORT nor rtu://PORT")
    return url.hostname, url.port or 502


class ModbusLink:
    """A socket or a serial line, shared by the units behind it. Hold ``lock`` to use it."""

    def __init__(self, address: str) -> None:
        self.address = address
        self.is_serial = address.startswith("rtu://")
        self.lock = threading.RLock()
        self.connections = 0  # so far; a new connection may lead to another device
        self.idle_since = -inf
        self._silences = 0
        host, port = endpoint(address)
        options = dict(parse_qsl(address.partition("?")[2]))
        # With retries, pymodbus sends a slow write twice.
        self.client: ModbusSerialClient | ModbusTcpClient = (
            ModbusSerialClient(
                host,
                baudrate=int(options.get("baud", 9600)),
                parity=options.get("parity", "N"),
                stopbits=int(options.get("stopbits", 1)),
                retries=0,
            )
            if self.is_serial
            else ModbusTcpClient(host, port=port, retries=0)
        )

    def request(self, send: Callable[[], ModbusPDU], timeout_s: float) -> ModbusPDU:
        self.client.comm_params.timeout_connect = self.client.transaction.comm_params.timeout_connect = timeout_s
        try:
            self._connect()
            reply = send()
        except (ConnectionException, OSError) as error:
            self.client.close()
            raise Disconnected("the connection was closed; some devices take only one client at a time") from error
        except ModbusException as error:
            self._silences += 1
            if self._silences >= _SILENCES_UNTIL_RECONNECT and not self.is_serial:
                self.client.close()  # a peer that lost power never closes its end
            raise NoReply(f"no reply within {timeout_s:g} s") from error
        finally:
            self.idle_since = time.monotonic()
        self._silences = 0
        return reply

    def _connect(self) -> None:
        if self.client.connected:
            return
        if not self.client.connect():
            raise Disconnected(
                "cannot open the serial port; check its name, its settings, your permission, and that it is free"
                if self.is_serial
                else "cannot connect; check the address, that Modbus TCP is on, and that no other client holds it"
            )
        self.connections += 1
        self._silences = 0

    def close(self) -> None:
        """A request that is still waiting keeps the connection."""
        if self.lock.acquire(timeout=0.05):
            try:
                self.client.close()
            finally:
                self.lock.release()


class Session:
    """One unit on a link, used by one thread at a time."""

    def __init__(
        self,
        link: ModbusLink,
        unit: int,
        *,
        name: str,
        timeout_s: float,
        traffic: TrafficLog,
        armed: bool = False,
        stopped: threading.Event | None = None,
    ) -> None:
        self.link = link
        self.unit = unit
        self.name = name
        self.armed = armed
        self.traffic = traffic
        self.stopped = stopped or threading.Event()
        self.timeout_s = timeout_s
        self.gap_s = 0.0
        self.writes = 0  # sent, whether or not they were answered
        self.busy_s = 0.0
        self._releasing_thread: int | None = None
        self._last_connection = 0
        self._trusted_connection: int | None = None
        self._quiet_until = 0.0

    def trust(self) -> None:
        """Declare that the last reply showed the right device. That holds until a silence or a new connection."""
        self._trusted_connection = self._last_connection

    def distrust(self) -> None:
        self._trusted_connection = None

    def require_trust(self) -> None:
        if self._trusted_connection != self.link.connections or not self.link.client.connected:
            raise Disconnected("the connection changed since the device was identified")

    def begin_release(self) -> None:
        """Let the calling thread, and no other, go on after the stop, to send the safe values."""
        self._releasing_thread = threading.get_ident()

    def read(self, address: int, count: int) -> list[int]:
        def send() -> ModbusPDU:
            return self.link.client.read_holding_registers(address, count=count, device_id=self.unit)

        def fits(reply: ModbusPDU) -> bool:
            return reply.function_code == 3 and len(reply.registers) == count

        return list(self._request("read", {"address": address, "count": count}, send, fits).registers)

    def read_block(self, model: Model, last_point: str | None = None) -> ModelBlock:
        """As much of a model as one request holds, ending on a point's boundary."""
        points = layout(model.id)
        most = min(model.length + 2, points[last_point].end if last_point else MAX_READ)
        registers = self.read(model.address, max(point.end for point in points.values() if point.end <= most))
        if registers[:2] != [model.id, model.length]:
            raise MapChanged(f"model {model.id} is no longer at register {model.address}")
        return ModelBlock(model, registers)

    def write(self, model: Model, name: str, raw: int, function: int = 16) -> None:
        """Write one listed control point of an armed and identified device."""
        if not self.armed:
            raise WriteRefused(f"{self.name} is not armed, so {name} was not written")
        if name not in WRITABLE_POINTS.get(model.id, ()):
            raise WriteRefused(f"{model.id}.{name} is not a listed control point")
        point = layout(model.id)[name]
        lowest, highest = point.raw_range
        if point.end > model.length + 2 or not lowest <= raw <= highest:
            raise WriteRefused(f"{model.id}.{name} cannot hold {raw}")
        address, registers = model.address + point.offset, point.encode(raw)
        single = function == 6 and len(registers) == 1

        def send() -> ModbusPDU:
            self.writes += 1
            if single:
                return self.link.client.write_register(address, registers[0], device_id=self.unit)
            return self.link.client.write_registers(address, registers, device_id=self.unit)

        def fits(reply: ModbusPDU) -> bool:
            return reply.function_code == (6 if single else 16) and reply.address == address

        self._request("write", {"point": f"{model.id}.{name}", "address": address, "raw": raw}, send, fits)

    def rehearse(self, model: Model, name: str, raw: int) -> None:
        """Record the write that an armed run would make."""
        address = model.address + layout(model.id)[name].offset
        self.traffic.record(self.name, "would_write", point=f"{model.id}.{name}", address=address, raw=raw)

    def _request(
        self, event: str, details: dict[str, Any], send: Callable[[], ModbusPDU], fits: Callable[[ModbusPDU], bool]
    ) -> ModbusPDU:
        _sleep_until(self._quiet_until)
        with self.link.lock:
            _sleep_until(self.link.idle_since + self.gap_s)
            # Checked under the lock, so that no setpoint can follow a safe value.
            if self.stopped.is_set() and threading.get_ident() != self._releasing_thread:
                raise (WriteRefused if event == "write" else BenchError)(f"{self.name} has been released")
            if event == "write":
                self.require_trust()
            began = time.monotonic()
            try:
                reply = self.link.request(send, self.timeout_s)
                _check(reply, fits, details.get("point") or f"a read at {details['address']}")
                self._last_connection = self.link.connections
                if event == "read":
                    details["registers"] = to_bytes(reply.registers).hex()
                return reply
            except DeviceError as error:
                details["error"] = str(error)
                if isinstance(error, NoReply):
                    self.distrust()
                    if self.link.is_serial:  # RTU has no transaction id: let a late reply come, to be flushed
                        self._quiet_until = time.monotonic() + self.timeout_s
                raise
            finally:
                took_s = time.monotonic() - began
                self.busy_s += took_s
                self.traffic.record(self.name, event, **details, ms=round(1e3 * took_s, 2))


def _check(reply: ModbusPDU, fits: Callable[[ModbusPDU], bool], what: str) -> None:
    if reply.isError():
        code = reply.exception_code
        if code in _GATEWAY_EXCEPTIONS:
            raise NoReply("the gateway has no reply from this unit")
        raise Rejected(f"the device rejected {what} ({_EXCEPTIONS.get(code, f'exception {code}')})", code)
    if not fits(reply):
        raise NoReply("the reply belongs to another request")


def _sleep_until(moment: float) -> None:
    if (left_s := moment - time.monotonic()) > 0:
        time.sleep(left_s)
