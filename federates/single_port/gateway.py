"""The broker's end of the single port."""

import random
import socket
import threading
import time
from collections import deque
from contextlib import ExitStack, suppress

from federates.single_port import streams
from federates.single_port.guest_adapter import GuestAdapter
from federates.single_port.streams import JOIN, LOOPBACK, TO_BROKER, ZEROMQ

_CORE_PORTS = range(15_000, 20_000)  # below the brokers' blocks, and every system's ephemeral range
_OFFERED = 8  # so many random ports are never all taken on another host
_GREETING_S = 30.0  # after which a caller that says nothing is dropped
_FAREWELL_S = 1.0  # for the broker's last words to reach the guests


class Gateway:
    """Serves ``listener`` for a ``zmq`` broker that is at ``broker_port`` on loopback."""

    def __init__(self, listener: socket.socket, broker_port: int) -> None:
        self._broker_port, self._choosing = broker_port, threading.Lock()
        # Taken in turn, because the broker goes on calling the port of a core that has died.
        self._ports = deque(random.SystemRandom().sample(_CORE_PORTS, len(_CORE_PORTS)))
        self._adapter, self._guests = GuestAdapter(broker_port), set[socket.socket]()
        streams.serve(listener, self._admit)

    def see_guests_off(self) -> None:
        """Once the broker has ended."""
        deadline = time.monotonic() + _FAREWELL_S
        while self._guests and time.monotonic() < deadline:
            time.sleep(_FAREWELL_S / 50)

    def _admit(self, caller: socket.socket) -> None:
        caller.settimeout(_GREETING_S)
        if caller.recv(1, socket.MSG_PEEK) == ZEROMQ:
            self._attend_guest(caller)
        elif (purpose := caller.recv(1)) == JOIN:
            self._call_back(caller)
        elif purpose in TO_BROKER:
            with socket.create_connection((LOOPBACK, self._broker_port + TO_BROKER.index(purpose))) as broker:
                streams.splice(caller, broker)

    def _attend_guest(self, guest: socket.socket) -> None:
        self._guests.add(guest)
        try:
            with socket.create_connection((LOOPBACK, self._adapter.port)) as adapter:
                streams.splice(guest, adapter)
        finally:
            self._guests.remove(guest)

    def _call_back(self, relay: socket.socket) -> None:
        """The broker calls a core on the loopback port that the core listens on, so both hosts need that port.

        A relay that finds none free of those that are held here is on this very host, where nothing need be carried.
        """
        with ExitStack() as held:
            offered = {
                streams.port_of(each): each for each in (held.enter_context(self._hold()) for _ in range(_OFFERED))
            }
            streams.send_line(relay, {"ports": list(offered)})
            chosen = streams.read_line(relay)
            stand_in = next((each.dup() for port, each in offered.items() if port == chosen), None)
        if stand_in is None:
            streams.send_line(relay, next(iter(offered)))
            return
        with stand_in:
            streams.send_line(relay, chosen)
            broker, _ = stand_in.accept()
        with broker:
            streams.splice(relay, broker)

    def _hold(self) -> socket.socket:
        with self._choosing:
            for _ in _CORE_PORTS:
                self._ports.rotate()
                with suppress(OSError):
                    return streams.listen(self._ports[0])
        raise OSError(f"no port is free between {_CORE_PORTS.start} and {_CORE_PORTS.stop}")
