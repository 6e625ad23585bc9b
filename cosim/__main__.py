"""Starts the command line, so that Ctrl-C while it is still being imported gives no traceback either."""

import sys


def main() -> None:
    try:
        from cosim.cli import app

        app.main()
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
