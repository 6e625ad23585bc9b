"""``init``."""

from pathlib import Path
from typing import Annotated

import typer

from cosim.cli.console import say


def init(
    feeder: Annotated[
        str, typer.Option("--feeder", metavar="MASTER.dss", help="An OpenDSS master file, or a bundled feeder.")
    ],
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help="The new file.")] = Path("scenario.yaml"),
) -> None:
    """Write a commented scenario that runs on a feeder."""
    from cosim.init.writing import write_scenario

    for line in write_scenario(feeder, out.expanduser()):
        say(line)
    say(f'Wrote {out}. To run it: eem-cosim run "{out}"')
