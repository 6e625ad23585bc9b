"""A federate's end of the single port: it stands in for the broker on loopback, and only ever connects outwards.

It is a process of its own, because native code that held the federate's interpreter would silence a thread, and the
federate would be taken for dead.
"""

import json
import os
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from cosim.simulation.failures import Failure
from cosim.supervision.spawn import spawn
from federates.single_port import streams
from federates.single_port.streams import JOIN, LOOPBACK, TO_BROKER, ZEROMQ

_RETRY_S = 0.1  # as ZeroMQ itself retries
_ANSWER_S = 10.0  # far more than any link that could carry a run needs

_kept: list[object] = []  # a relay ends when the pipe to it closes


class Ports(NamedTuple):
    """On loopback, for a ``zmq`` core."""

    broker: int
    core: int


def start_relay(host: str, port: int, on_loss: Callable[[], object] = lambda: None) -> Ports | None:
    """Waits until a broker is there. None if that is not ours, and so must be spoken to in ``zmq_ss``.

    ``on_loss`` is called, in another thread, if the relay ends before this process does.
    """
    process = spawn(__name__, host, str(port), stderr=sys.stderr.fileno(), detached=False)
    _kept.append(process)
    assert process.stdout
    if not (line := process.stdout.readline()):
        raise Failure("could not start its relay to the broker; its log says why")
    ports = json.loads(line)
    if not ports:
        return None

    def watch() -> None:
        process.wait()
        on_loss()

    threading.Thread(target=watch, daemon=True).start()
    return Ports(*ports)


def main(host: str, port: str) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    gateway = (host, int(port))
    joined = _join(gateway)
    if joined is None:
        print("null")
        os._exit(0)
    connection, core_port = joined
    listeners = _adjacent_listeners()
    for listener, purpose in zip(listeners, TO_BROKER, strict=True):
        streams.serve(listener, partial(_carry_out, gateway, purpose))
    print(json.dumps(Ports(streams.port_of(listeners[0]), core_port)))
    with suppress(OSError):
        if connection.recv(1, socket.MSG_PEEK):  # the broker calls back, so the core listens by now
            streams.splice(connection, socket.create_connection((LOOPBACK, core_port)))
    threading.Event().wait()


def _end_with_parent() -> None:
    os.read(0, 1)
    os._exit(0)


def _join(gateway: tuple[str, int]) -> tuple[socket.socket, int] | None:
    """The connection on which the broker will call back, and the port that the core is to listen on."""
    while True:
        # A tunnel accepts at once, and closes if the broker is not there yet.
        with suppress(OSError, ValueError), socket.create_connection(gateway, _ANSWER_S) as connection:
            connection.sendall(JOIN)
            if connection.recv(1, socket.MSG_PEEK) == ZEROMQ:
                return None
            match streams.read_line(connection):
                case {"ports": [*offered]}:
                    streams.send_line(connection, next(filter(_is_free, offered), None))
                    core_port = streams.read_line(connection)
                    connection.settimeout(None)
                    return connection.dup(), core_port
        time.sleep(_RETRY_S)


def _is_free(port: int) -> bool:
    with suppress(OSError), streams.listen(port):
        return True
    return False


def _adjacent_listeners() -> tuple[socket.socket, socket.socket]:
    """A ``zmq`` core looks for its broker on one port and the next."""
    while True:
        first = streams.listen()
        try:
            return first, streams.listen(streams.port_of(first) + 1)
        except (OSError, OverflowError):
            first.close()


def _carry_out(gateway: tuple[str, int], purpose: bytes, from_core: socket.socket) -> None:
    with socket.create_connection(gateway, _ANSWER_S) as connection:
        connection.sendall(purpose)
        streams.splice(from_core, connection)
