"""Starts the command line, so that Ctrl-C while it is still being imported gives no traceback either."""

import os
import sys

from cosim import startup


def main() -> None:
    try:
        # Starting BLAS threads costs more than they could save on matrices of this size. NumPy reads this on import.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        startup.own_process()
        with startup.importing():
            from cosim.cli import app

        app.main()
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
