"""``watch``."""

import sys
import time
from typing import Annotated

import typer

from cosim.cli.console import say
from cosim.cli.options import RunArgument

_REFRESH_S = 1.0


def watch(
    run_dir: RunArgument, once: Annotated[bool, typer.Option("--once", help="Show the present state, and end.")] = False
) -> None:
    """Show a run's devices, voltages, window and faults, until it ends. It only reads the run folder."""
    from rich.console import Console

    from cosim.results.live import LiveView

    view = LiveView(run_dir.absolute())
    is_live = sys.stdout.isatty() and not once
    while True:
        text = view.text()
        if is_live:
            Console().clear()
        say(text)
        if once or view.is_over:
            return
        time.sleep(_REFRESH_S)
        if not is_live:
            say()
