"""The ``eem-cosim`` command line."""

import io
import os
import signal
import sys
from collections.abc import Sequence

import typer

from cosim.cli import hil, hosting, hosts, init, postprocessing, runs, studies
from cosim.cli.guard import guarded
from cosim.supervision.console_window import interrupt_on_close

_COMMANDS = (
    runs.run,
    runs.check,
    init.init,
    runs.examples,
    runs.resume,
    studies.compare,
    studies.sweep,
    hosting.hosting,
    postprocessing.validate,
    postprocessing.report,
    postprocessing.export,
    hosts.broker,
    hosts.federate,
    hosts.runner,
)

app = typer.Typer(
    help="Closed-loop co-simulation of inverter control on OpenDSS feeders. `run` may be left out.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in _COMMANDS:
    app.command()(guarded(command))
app.add_typer(hil.app, name="hil", help="Probe, dump, commission, restore and emulate SunSpec inverters.")


def main(arguments: Sequence[str] | None = None) -> None:
    words = list(sys.argv[1:] if arguments is None else arguments)
    if words and words[0] not in ("hil", "--help", *(command.__name__ for command in _COMMANDS)):
        words.insert(0, "run")
    for stream in (sys.stdout, sys.stderr):  # a controller may print on import, to a code page that lacks its letters
        if isinstance(stream, io.TextIOWrapper) and stream.errors == "strict":
            stream.reconfigure(errors="backslashreplace")
    # Starting BLAS threads costs more than they could save on matrices of this size.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Being told to end is like Ctrl-C: devices are released, and the run folder is closed.
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:
            signal.signal(getattr(signal, name), signal.default_int_handler)
    interrupt_on_close()
    app(words, prog_name="eem-cosim")
