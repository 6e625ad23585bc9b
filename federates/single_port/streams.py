"""What the gateway and a relay have in common."""

import json
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

LOOPBACK = "127.0.0.1"

# The first byte of a connection to the gateway says what it is for.
JOIN = b"J"  # agrees on the core's port, and then carries the broker's connection to that port
TO_BROKER = (b"0", b"1")  # a core's connection to the first, or the second, of the broker's ports
ZEROMQ = b"\xff"  # how ZeroMQ greets, at either end

_CHUNK = 1 << 16


def listen(port: int = 0) -> socket.socket:
    return socket.create_server((LOOPBACK, port))


def port_of(listener: socket.socket) -> int:
    return listener.getsockname()[1]


def serve(listener: socket.socket, handle: Callable[[socket.socket], None]) -> None:
    """From now on, each connection in a thread of its own. One that breaks is only closed: the silence is noticed."""

    def attend(connection: socket.socket) -> None:
        with suppress(OSError, ValueError), connection:
            handle(connection)

    def accept() -> None:
        while True:
            with suppress(ConnectionError):
                threading.Thread(target=attend, args=(listener.accept()[0],), daemon=True).start()

    threading.Thread(target=accept, daemon=True).start()


def splice(one: socket.socket, other: socket.socket) -> None:
    """Copies both ways, until both have ended."""
    for each in (one, other):
        each.settimeout(None)
        each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    back = threading.Thread(target=_copy, args=(other, one), daemon=True)
    back.start()
    _copy(one, other)
    back.join()


def _copy(source: socket.socket, sink: socket.socket) -> None:
    with suppress(OSError):
        while data := source.recv(_CHUNK):
            sink.sendall(data)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_WR)


def send_line(connection: socket.socket, value: Any) -> None:
    connection.sendall(json.dumps(value).encode() + b"\n")


def read_line(connection: socket.socket) -> Any:
    """Takes nothing that comes after it. Raises ValueError for what is no line of JSON."""
    with connection.makefile("rb", buffering=0) as stream:
        return json.loads(stream.readline(_CHUNK))
