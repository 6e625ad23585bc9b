"""The entry point of each federate's process."""

import importlib
import time
from typing import NoReturn

from cosim import startup
from cosim.simulation.failures import BadInput, PeerGone, describe
from federates.process.supervisor_link import SupervisorLink, log_exception


def main(*arguments: str) -> NoReturn:
    """Takes the modules that the job is known to need, and last the federate's name."""
    *needs, name = arguments
    startup.own_process()
    supervisor = SupervisorLink(outlives_supervisor=name == "bridge")
    try:
        # Imported before the job arrives, while the supervisor is still reading the feeder.
        with startup.importing():
            federate = importlib.import_module(f"federates.{name}")
        startup.import_ahead(needs)
        federate.run(supervisor.receive(), supervisor)
    except BaseException as error:
        kind = "peer" if isinstance(error, PeerGone) else "input" if isinstance(error, BadInput) else "error"
        log_exception()
        supervisor.fail(describe(error), kind)
    supervisor.report("done")
    while True:  # until the supervisor hangs up, as HELICS may still have this federate's frames to deliver
        time.sleep(3600)
