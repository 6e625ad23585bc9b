"""One unit on a Modbus link, and the only gate that a write can pass."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import groupby
from math import inf
from typing import Any

from pymodbus.pdu import ModbusPDU

from hil.errors import BenchError, DeviceError, Disconnected, MapChanged, NoReply, Rejected, WriteRefused
from hil.safety import waits
from hil.sunspec.controls import is_writable
from hil.sunspec.points import Model, ModelBlock, to_bytes
from hil.transport.link import ModbusLink
from hil.transport.traffic import TrafficLog

MAX_READ = 125
_EXCEPTIONS = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure", 6: "busy"}
_GATEWAY_EXCEPTIONS = (10, 11)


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
        stopped: waits.Flag | None = None,
    ) -> None:
        self.link = link
        self.unit = unit
        self.name = name
        self.armed = armed
        self.traffic = traffic
        self.stopped = stopped or waits.Flag()
        self.timeout_s = timeout_s
        self.gap_s = 0.0
        self.deadline = inf  # by which the line must be free again, whatever the timeout
        self.writes = 0  # sent, whether or not they were answered
        self.replies = 0
        self.busy_s = 0.0
        self.line_s = 0.0  # the same, with the gaps between requests
        self.unreadable: dict[Model, frozenset[str]] = {}
        self._releasing_thread: int | None = None
        self._last_connection = 0
        self._trusted_connection: int | None = None
        self._quiet_until = 0.0

    @property
    def longest_request_s(self) -> float:
        """To connect, to hear an echo and to hear the reply, with time to spare for a busy host."""
        return self.gap_s + 3 * self.timeout_s + 2

    def trust(self) -> None:
        """Declare that the last reply showed the right device. That holds until a silence or a new connection."""
        self._trusted_connection = self._last_connection

    def distrust(self) -> None:
        self._trusted_connection = None

    @property
    def is_trusted(self) -> bool:
        return self._trusted_connection == self.link.connections and self.link.client.connected

    def require_trust(self) -> None:
        if not self.is_trusted:
            raise Disconnected("the connection changed since the device was identified")

    def begin_release(self) -> None:
        """Let the calling thread, and no other, go on after the stop, to send the safe values."""
        self._releasing_thread = waits.this_thread()

    def read(self, address: int, count: int) -> list[int]:
        def send() -> ModbusPDU:
            return self.link.client.read_holding_registers(address, count=count, device_id=self.unit)

        def fits(reply: ModbusPDU) -> bool:
            return reply.function_code == 3 and len(reply.registers) == count

        return list(self._request("read", {"address": address, "count": count}, send, fits).registers)

    def read_block(
        self, model: Model, last_point: str | None = None, *, whole: bool = False, explore: bool = False
    ) -> ModelBlock:
        """As much of a model as one request holds, or the ``whole`` of it, going round its unreadable points.

        One such point makes a device reject the whole request. ``explore`` then finds it by halving.
        """
        points = model.points
        most = min(model.length + 2, points[last_point].end if last_point else 0xFFFF if whole else MAX_READ)
        known = self.unreadable.get(model, frozenset())
        runs, blank = _readable_runs(model, most, known)
        unreadable, registers = set(known), list(blank)

        def fill(run: Sequence[str]) -> None:
            start, end = points[run[0]].offset, points[run[-1]].end
            if end - start <= MAX_READ:
                try:
                    registers[start:end] = self.read(model.address + start, end - start)
                except Rejected as error:
                    if not explore or error.is_busy or (len(run) == 1 and start < 2):
                        raise
                    if len(run) == 1:
                        unreadable.add(run[0])
                        return
                else:
                    if start < 2 <= end and registers[:2] != [model.id, model.length]:
                        raise MapChanged(f"model {model.id} is no longer at register {model.address}")
                    return
            fill(run[: len(run) // 2])
            fill(run[len(run) // 2 :])

        for run in runs:
            fill(run)
        self.unreadable[model] = frozenset(unreadable)
        return ModelBlock(model, registers, self.unreadable[model])

    def write(self, model: Model, name: str, raw: int, function: int = 16) -> None:
        """Write one listed control point of an armed and identified device."""
        if not self.armed:
            raise WriteRefused(f"{self.name} is not armed, so {name} was not written")
        if not is_writable(model.id, name):
            raise WriteRefused(f"{model.id}.{name} is not a listed control point")
        point = model.points[name]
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
        address = model.address + model.points[name].offset
        self.traffic.record(self.name, "would_write", point=f"{model.id}.{name}", address=address, raw=raw)

    def _request(
        self, event: str, details: dict[str, Any], send: Callable[[], ModbusPDU], fits: Callable[[ModbusPDU], bool]
    ) -> ModbusPDU:
        waits.sleep(min(self._quiet_until, self.deadline) - waits.now())
        with self.link.turns.take(self.longest_request_s, self.deadline - waits.now()):
            waits.sleep(self.link.idle_since + self.gap_s - waits.now())
            # Checked in its turn, so that no setpoint can follow a safe value.
            if self.stopped.is_set() and waits.this_thread() != self._releasing_thread:
                raise (WriteRefused if event == "write" else BenchError)(f"{self.name} has been released")
            if event == "write":
                self.require_trust()
            began = waits.now()
            if began >= self.deadline:
                raise NoReply("the step left no time to ask it")
            try:
                request = partial(self.link.request, send, min(self.timeout_s, self.deadline - began))
                reply = self.link.turns.call(request, self.longest_request_s)
                self.replies += not (reply.isError() and reply.exception_code in _GATEWAY_EXCEPTIONS)
                _check(reply, fits, details.get("point") or f"a read at {details['address']}")
                self._last_connection = self.link.connections
                if event == "read":
                    details["registers"] = to_bytes(reply.registers).hex()
                return reply
            except DeviceError as error:
                details["error"] = str(error)
                if isinstance(error, NoReply):
                    self.distrust()
                    if self.link.is_rtu:  # RTU has no transaction id: let a late reply come, to be flushed
                        self._quiet_until = waits.now() + self.timeout_s
                raise
            finally:
                took_s = waits.now() - began
                self.busy_s += took_s
                self.line_s += took_s + self.gap_s
                self.traffic.record(self.name, event, **details, ms=round(1e3 * took_s, 2))


@cache
def _readable_runs(model: Model, end: int, unreadable: frozenset[str]) -> tuple[list[list[str]], list[int]]:
    """The points up to ``end`` that can be read together, and the registers with nothing read."""
    points = {name: point for name, point in model.points.items() if point.end <= end}
    runs = [list(run) for skipped, run in groupby(points, unreadable.__contains__) if not skipped]
    return runs, [register for point in points.values() for register in point.encode(None)]


def _check(reply: ModbusPDU, fits: Callable[[ModbusPDU], bool], what: str) -> None:
    if reply.isError():
        code = reply.exception_code
        if code in _GATEWAY_EXCEPTIONS:
            raise NoReply("the gateway has no reply from this unit")
        raise Rejected(f"the device rejected {what} ({_EXCEPTIONS.get(code, f'exception {code}')})", code)
    if not fits(reply):
        raise NoReply("the reply belongs to another request")
