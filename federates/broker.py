"""The HELICS broker of one run, on ports of its own."""

import os
import random
import socket

import helics as h

from cosim.simulation.failures import BadInput, Failure
from cosim.supervision.job import BrokerJob, Endpoint
from federates.process.supervisor_link import SupervisorLink
from federates.transport.watch import referee

# A zmq broker takes ports P and P + 1, and gives each core one from P + 5. All lie below the ephemeral range.
_BLOCK = 16
_BLOCKS = range(20_000, 32_000, _BLOCK)


def core_type(endpoint: Endpoint) -> str:
    return "zmq_ss" if endpoint.across_hosts else "zmq"


def common_options(endpoint: Endpoint) -> str:
    # HELICS's own timers miss a dead federate and raise false alarms. The supervisor and federates.watch stand in.
    return "--disable_timer --loglevel=warning" + (f" --brokerkey={endpoint.key}" if endpoint.key else "")


def run(job: BrokerJob, supervisor: SupervisorLink) -> None:
    endpoint = job.endpoint
    if endpoint.port:
        port = endpoint.port
        try:
            _bind(endpoint.host, port).close()
        except OSError as error:
            raise BadInput(f"cannot listen on {endpoint.host}:{port}: {os.strerror(error.errno or 0)}") from None
    else:
        port, claim = _claim_ports(endpoint.host)
        supervisor.before_exit(claim.close)
    options = f"--federates={len(job.federates)} --local_interface=tcp://{endpoint.host} --port={port}"
    if endpoint.across_hosts:
        options += " --dynamic"  # without it, turning a latecomer away also drops the core that joined first
    broker = h.helicsCreateBroker(core_type(endpoint), "", f"{options} {common_options(endpoint)}")
    if not h.helicsBrokerIsConnected(broker):
        raise Failure(f"could not listen on port {port}")
    supervisor.report("listening", port=port)
    supervisor.mark("waiting")
    if endpoint.across_hosts:
        referee(broker, job, supervisor)
    else:
        h.helicsBrokerWaitForDisconnect(broker, -1)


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
