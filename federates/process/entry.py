"""The entry point of each federate's process."""

import importlib
import time
from typing import NoReturn

from cosim import startup
from federates.process.supervisor_link import SupervisorLink


def main(*arguments: str) -> NoReturn:
    """Takes the modules that the job is known to need, and last the federate's name."""
    *needs, name = arguments
    startup.own_process()
    supervisor = SupervisorLink(outlives_supervisor=name == "bridge")

    def work() -> None:
        # Imported before the job arrives, while the supervisor is still reading the feeder.
        with startup.importing():
            federate = importlib.import_module(f"federates.{name}")
        startup.import_ahead(needs)
        federate.run(supervisor.receive(), supervisor)

    supervisor.conclude(work)
    while True:  # until the supervisor hangs up, as HELICS may still have this federate's frames to deliver
        time.sleep(3600)
