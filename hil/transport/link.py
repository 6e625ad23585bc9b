"""Modbus over pymodbus: one connection for each endpoint, on which the units take turns."""

import logging
import select
from collections.abc import Callable
from contextlib import suppress
from math import inf
from urllib.parse import parse_qsl, urlsplit

from pymodbus import FramerType
from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusException
from pymodbus.pdu import ModbusPDU

from hil.errors import BenchRefusal, Disconnected, NoReply
from hil.safety import waits

_SILENCES_UNTIL_RECONNECT = 2
_READ_FUNCTION = 3
_MOST_FLUSHES = 64  # a peer that never stops sending must not hold the line

# Every failure is raised and recorded here, so pymodbus's own account of it, frame dumps included, is noise.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
logging.getLogger("pymodbus.logging").setLevel(logging.CRITICAL)


def endpoint(address: str) -> tuple[str, int]:
    """The host and port, or the serial port and 0."""
    if address.startswith("rtu://"):
        return address.removeprefix("rtu://").partition("?")[0], 0
    url = urlsplit(address)
    if url.scheme not in ("tcp", "rtu+tcp") or not url.hostname:
        raise BenchRefusal(f"{address!r} is none of tcp://HOST:PORT, rtu+tcp://HOST:PORT and rtu://PORT")
    return url.hostname, url.port or 502


class _Echo:
    """Drops the copy of each request that some RS-485 adapters send back.

    pymodbus must be told whether there is one. A read shows it, as no reply to a read begins with the whole request.
    """

    def __init__(self) -> None:
        self._echoes = False
        self._awaited = b""

    def sent(self, request: bytes) -> None:
        self._awaited = request if self._echoes or request[1] == _READ_FUNCTION else b""

    def strip(self, receive: Callable[[], bytes]) -> bytes:
        awaited, self._awaited, data = self._awaited, b"", receive()
        if not (awaited and data):
            return data
        while len(data) < len(awaited) and awaited.startswith(data) and (more := receive()):
            data += more
        if awaited[1] == _READ_FUNCTION:
            self._echoes = data.startswith(awaited)
        return (data[len(awaited) :] or receive()) if data.startswith(awaited) else data


class _SerialClient(ModbusSerialClient):
    echo: _Echo

    def send(self, request: bytes, addr: tuple | None = None) -> int:
        self.echo.sent(request)
        return super().send(request, addr)

    def recv(self, size: int | None) -> bytes:
        return self.echo.strip(lambda: ModbusSerialClient.recv(self, size))


class _GatewayClient(ModbusTcpClient):
    """RTU frames through a gateway that passes bytes on as they are."""

    echo: _Echo

    def send(self, request: bytes, addr: tuple | None = None) -> int:
        # RTU has no transaction id, so a late reply that is waiting would pass for this one's.
        for _ in range(_MOST_FLUSHES):
            if not (self.socket and select.select([self.socket], [], [], 0)[0] and self.socket.recv(4096)):
                break
        self.echo.sent(request)
        return super().send(request, addr)

    def recv(self, size: int | None) -> bytes:
        return self.echo.strip(lambda: ModbusTcpClient.recv(self, size))


def _client(address: str) -> ModbusSerialClient | ModbusTcpClient:
    """Without retries, with which pymodbus sends a slow write twice."""
    host, port = endpoint(address)
    if address.startswith("tcp://"):
        return ModbusTcpClient(host, port=port, retries=0)
    options = dict(parse_qsl(address.partition("?")[2]))
    baud, parity, stopbits = int(options.get("baud", 9600)), options.get("parity", "N"), int(options.get("stopbits", 1))
    client = (
        _GatewayClient(host, port=port, framer=FramerType.RTU, retries=0)
        if port
        else _SerialClient(host, baudrate=baud, parity=parity, stopbits=stopbits, retries=0)
    )
    client.echo = _Echo()
    return client


class ModbusLink:
    """A socket or a serial line, shared by the units behind it. Take one of its ``turns`` to use it."""

    def __init__(self, address: str) -> None:
        self.address = address
        self.is_serial = address.startswith("rtu://")
        self.is_rtu = address.startswith("rtu")
        self.client = _client(address)
        self.connections = 0  # so far; a new connection may lead to another device
        self.idle_since = -inf
        self.reading_s: dict[str, float] = {}  # how long each user's reads of one step hold the line
        self._silences = 0
        self.turns = waits.Turns()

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
            raise NoReply(f"no reply within {timeout_s:.3g} s") from error
        finally:
            self.idle_since = waits.now()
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
        with suppress(NoReply), self.turns.take(1, patience_s=0.05):
            self.client.close()


class Links:
    def __init__(self) -> None:
        self._links: dict[tuple[str, int], ModbusLink] = {}

    def to(self, address: str) -> ModbusLink:
        if endpoint(address) not in self._links:
            self._links[endpoint(address)] = ModbusLink(address)
        return self._links[endpoint(address)]

    def close(self) -> None:
        for link in self._links.values():
            link.close()
