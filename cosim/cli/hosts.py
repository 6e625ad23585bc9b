"""``broker`` and ``federate``: one process of a federation that spans several hosts."""

import re
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from cosim.cli.console import closing_summary, progress_bar, say
from cosim.cli.options import Arm, Out, Overrides, Overwrite, ScenarioArgument
from cosim.errors import RunFailed, RunFolderError
from cosim.scenario.errors import Problem, ScenarioError
from cosim.simulation import drafts
from cosim.supervision import interrupts
from cosim.supervision.job import Endpoint, Job

DEFAULT_ADDRESS = "127.0.0.1:23500"
_ADDRESS = re.compile(r"(?:tcp://)?(?P<host>[A-Za-z0-9][A-Za-z0-9.-]*)(?::(?P<port>[0-9]{1,5}))?")


class FederateName(StrEnum):
    PLAYER = "player"
    CONTROLLER = "controller"
    BRIDGE = "bridge"
    GRID = "grid"


def broker(
    scenario: ScenarioArgument,
    listen: Annotated[str, typer.Option(metavar="HOST:PORT", help="The address to listen on.")] = DEFAULT_ADDRESS,
    out: Out = None,
    overrides: Overrides = None,
) -> None:
    """Run the HELICS broker for federates that are started by hand. Its traffic is not encrypted."""
    _run_process("broker", drafts.read(scenario, overrides or ()), _endpoint("--listen", listen), out)


def federate(
    name: Annotated[FederateName, typer.Argument(metavar="NAME", help="player, controller, bridge or grid.")],
    scenario: ScenarioArgument,
    broker: Annotated[str, typer.Option(metavar="HOST:PORT", help="The broker's address.")] = DEFAULT_ADDRESS,
    out: Out = None,
    overrides: Overrides = None,
    arm: Arm = False,
    overwrite: Overwrite = False,
) -> None:
    """Run one federate. The grid writes the run folder; the others keep only their logs."""
    from cosim.runner import start

    draft, endpoint = drafts.read(scenario, overrides or ()), _endpoint("--broker", broker)
    if name is FederateName.BRIDGE and not draft.scenario.hil.devices:
        raise ScenarioError([Problem("hil.devices", "the scenario lists no device, so it needs no bridge")])
    if arm and name is not FederateName.BRIDGE:
        raise ScenarioError([Problem("--arm", "only the bridge writes to devices; give --arm to `federate bridge`")])
    if name is not FederateName.GRID:
        _run_process(name.value, draft, endpoint, out, arm=arm)
        return
    with progress_bar(draft.scenario.name) as on_progress:
        result = start(draft, out, overwrite=overwrite, on_progress=on_progress, broker=endpoint)
    say(closing_summary(result))


def _endpoint(option: str, address: str) -> Endpoint:
    import socket

    match = _ADDRESS.fullmatch(address)
    port = int(match["port"] or DEFAULT_ADDRESS.rpartition(":")[2]) if match else 0
    if not match or not 0 < port < 65536:
        raise ScenarioError(
            [Problem(option, f"{address!r} is not an address; write HOST:PORT, as in {DEFAULT_ADDRESS}")]
        )
    try:
        return Endpoint(socket.gethostbyname(match["host"]), port, across_hosts=True)
    except (OSError, UnicodeError):
        raise ScenarioError([Problem(option, f"the host {match['host']} is not known")]) from None


def _run_process(name: str, draft: drafts.Draft, endpoint: Endpoint, out: Path | None, *, arm: bool = False) -> None:
    from cosim.results.folder import LOGS, new_folder
    from cosim.supervision.supervisor import Federation

    with Federation([name]) as federation:
        case = draft.prepare()
        folder = out.absolute() if out else new_folder(f"{draft.scenario.name}-{name}")
        try:
            (folder / LOGS).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise RunFolderError(f"cannot write to {folder}: {error.strerror}") from None
        say(f"The {name} {'is starting on' if name == 'broker' else 'is joining'} {endpoint.host}:{endpoint.port}")
        if name == "broker" and not endpoint.host.startswith("127."):
            say("Warning: whoever reaches that address can read the run, and join it to send setpoints.", error=True)
        with interrupts.held(raise_after=False), progress_bar(name) as on_progress:
            outcome = federation.run(Job(case, endpoint, folder, armed=arm), on_progress)
            for message in outcome.unreleased:
                say(f"WARNING: {message}", error=True)
    if outcome.bad_input:
        raise ScenarioError([Problem(name, outcome.cause or "")])
    if outcome.status == "interrupted":
        raise KeyboardInterrupt
    if outcome.status == "failed":
        raise RunFailed(outcome.cause or "")
    say(f"The {name} is done. Its log is in {folder / LOGS}")
