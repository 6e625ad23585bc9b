"""The HELICS broker of one run, on ports of its own."""

import os
import random
import socket
import time

import helics as h

from cosim.simulation.failures import BadInput, Failure
from cosim.supervision.job import BrokerJob, Endpoint
from federates.process.supervisor_link import SupervisorLink, within
from federates.transport.queries import POLL_S, Asker, states_in
from federates.transport.watch import BROKER, referee

# A zmq broker takes ports P and P + 1, and gives each core one from P + 5. All lie below the ephemeral range.
_BLOCK = 16
_BLOCKS = range(20_000, 32_000, _BLOCK)
_GUEST_PATIENCE_S = 5.0  # for guests to end by themselves. All that we published has reached them by then


def common_options(endpoint: Endpoint) -> str:
    # HELICS's own timers miss a dead federate and raise false alarms. The supervisor and federates.watch stand in.
    return "--disable_timer --loglevel=warning" + (f" --brokerkey={endpoint.key}" if endpoint.key else "")


def run(job: BrokerJob, supervisor: SupervisorLink) -> None:
    endpoint = job.endpoint
    if endpoint.port:
        port = endpoint.port
        try:
            for own in (port, port + 1) if endpoint.core == "zmq" else (port,):
                _bind(endpoint.host, own).close()
        except OSError as error:
            fix = "" if endpoint.across_hosts else ". Set helics.port, or helics.broker to join a broker that is there"
            raise BadInput(f"cannot listen on {endpoint.host}:{own}: {os.strerror(error.errno or 0)}{fix}") from None
    else:
        port, claim = _claim_ports(endpoint.host)
        supervisor.before_exit(claim.close)
    options = f"--federates={job.members.count} --local_interface=tcp://{endpoint.host} --port={port}"
    if endpoint.is_open:
        options += " --dynamic"  # lets latecomers in. Turning one away would also drop the core that joined first
    broker = h.helicsCreateBroker(endpoint.core, BROKER, f"{options} {common_options(endpoint)}")
    if not h.helicsBrokerIsConnected(broker):
        raise Failure(f"could not listen on port {port}")
    supervisor.report("listening", port=port)
    supervisor.mark("waiting")
    if endpoint.across_hosts:
        referee(broker, job, supervisor)
    elif endpoint.is_open:
        _serve_guests(broker, job, supervisor)
    else:
        h.helicsBrokerWaitForDisconnect(broker, -1)


def _serve_guests(broker: h.HelicsBroker, job: BrokerJob, supervisor: SupervisorLink) -> None:
    """Until all have left, or soon after the grid has. Those that are still there are told that it is over."""
    supervisor.before_exit(lambda: time.sleep(2 * POLL_S))  # for a federate's word of failure to reach the guests
    state = Asker(lambda query: h.helicsQueryBrokerExecute(query, broker)).always("root", "current_state")
    while states_in(state.answer).get("grid") != "disconnected":
        if h.helicsBrokerWaitForDisconnect(broker, int(1000 * POLL_S)):
            return
    state.drop()
    if not h.helicsBrokerWaitForDisconnect(broker, int(1000 * _GUEST_PATIENCE_S)):
        within(_GUEST_PATIENCE_S, h.helicsBrokerDisconnect, broker)


def _bind(host: str, port: int) -> socket.socket:
    return socket.create_server((host, port))


def _claim_ports(host: str) -> tuple[int, socket.socket]:
    """A free block. Holding its last port keeps other runs out of it, also before HELICS has bound the rest."""
    for first in random.SystemRandom().sample(_BLOCKS, 100):
        claim = None
        try:
            claim = _bind(host, first + _BLOCK - 1)
            for port in range(first, first + _BLOCK - 1):
                _bind(host, port).close()
        except OSError:
            if claim:
                claim.close()
            continue
        return first, claim
    raise Failure(f"found no free ports between {_BLOCKS.start} and {_BLOCKS.stop}")
