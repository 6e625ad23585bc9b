"""The entry point of each process: ``python -m federates.process NAME``."""

import importlib
import sys
import time
from typing import NoReturn

from federates.errors import BadInput, Failure, PeerGone
from federates.lifeline import Lifeline, log_exception


def main(name: str) -> NoReturn:
    lifeline = Lifeline(outlives_supervisor=name == "bridge")
    try:
        # Imported before the job arrives, while the supervisor is still reading the feeder.
        part = importlib.import_module(f"federates.{name}")
        part.run(lifeline.receive(), lifeline)
    except BaseException as error:
        kind = "peer" if isinstance(error, PeerGone) else "input" if isinstance(error, BadInput) else "error"
        message = str(error) if isinstance(error, Failure) else f"raised {type(error).__name__}: {error}"
        log_exception()
        lifeline.fail(message, kind)
    lifeline.report("done")
    while True:  # until the supervisor hangs up, as HELICS may still have this part's frames to deliver
        time.sleep(3600)


if __name__ == "__main__":
    main(sys.argv[1])
