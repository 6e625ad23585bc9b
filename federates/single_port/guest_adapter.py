"""Lets a guest that speaks ``zmq_ss`` join a ``zmq`` broker.

The two cores send the same messages, over other ZeroMQ sockets, and differ only in joining. A ``zmq_ss`` core wants its
greeting acknowledged, and a ``zmq`` broker wants an address that it can call. All else is passed on unread.

HELICS's multi-broker could join them too, but it polls, and as a sub-broker it hides that a guest has left and never
lets a latecomer start.
"""

import struct

import zmq

from federates.process.supervisor_link import in_background
from federates.single_port.streams import LOOPBACK

# A message, as ActionMessage.cpp lays it out for a little-endian host: a mark of that byte order, the payload's length
# in 3 big-endian bytes, the action, the message's id and more, 44 bytes in all. Then come the payload, the number of
# strings in one byte, and each string after its length in 4.
_HEADER_SIZE = 44
_GREETING = struct.pack("<ii", 60_000, 299)  # CMD_PROTOCOL, CONNECTION_INFORMATION
_ACKNOWLEDGEMENT = struct.pack("<B3xii33x", 1, 60_000, 304)  # CMD_PROTOCOL, CONNECTION_ACK
_REGISTRATION = struct.pack("<i", -0x1000_0028)  # CMD_REG_BROKER, whose one string is the sender's address


class GuestAdapter:
    """To the guests it is a ``zmq_ss`` broker at ``port``, on loopback. To the broker it is each guest's core."""

    def __init__(self, broker_port: int) -> None:
        self._context, self._poller = zmq.Context(), zmq.Poller()
        self._context.setsockopt(zmq.SNDHWM, 0)  # at a limit, a message would be dropped or hold up the others
        self._guests, self._broker = self._listen(zmq.ROUTER), self._context.socket(zmq.PUSH)
        self._broker.connect(f"tcp://{LOOPBACK}:{broker_port}")
        self.port = int(self._guests.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2])
        self._inboxes: dict[bytes, zmq.Socket] = {}  # where the broker sends to, by the name of a guest's core
        in_background(self._serve)

    def _listen(self, kind: int) -> zmq.Socket:
        listener = self._context.socket(kind)
        listener.bind(f"tcp://{LOOPBACK}:*")
        self._poller.register(listener, zmq.POLLIN)
        return listener

    def _serve(self) -> None:
        while True:
            ready = dict(self._poller.poll())
            if self._guests in ready:
                core, *_, message = self._guests.recv_multipart()
                self._from_guest(core, message)
            for core, inbox in self._inboxes.items():
                if inbox in ready:
                    self._to_guest(core, inbox.recv())

    def _from_guest(self, core: bytes, message: bytes) -> None:
        if message.startswith(_GREETING, 4):
            self._to_guest(core, _ACKNOWLEDGEMENT)
            return
        if message.startswith(_REGISTRATION, 4):
            if core not in self._inboxes:
                self._inboxes[core] = self._listen(zmq.PULL)
            message = _with_address(message, self._inboxes[core].getsockopt_string(zmq.LAST_ENDPOINT))
        self._broker.send(message)

    def _to_guest(self, core: bytes, message: bytes) -> None:
        self._guests.send_multipart([core, b"", message])


def _with_address(registration: bytes, address: str) -> bytes:
    """In place of its first string. A second may hold the broker's key."""
    start = _HEADER_SIZE + int.from_bytes(registration[1:4], "big") + 1
    end = start + 4 + int.from_bytes(registration[start : start + 4], "little")
    return registration[:start] + struct.pack("<I", len(address)) + address.encode() + registration[end:]
