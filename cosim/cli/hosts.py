"""``broker`` and ``federate``: a run whose processes are started by hand, on any hosts."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from cosim.cli.console import closing_summary, progress_bar, say
from cosim.cli.guard import RUN_FAILED
from cosim.cli.options import Arm, Out, Overrides, Overwrite, ScenarioArgument
from cosim.errors import RunFailed, RunFolderError
from cosim.scenario.errors import Problem, ScenarioError
from cosim.simulation import drafts
from cosim.supervision import interrupts
from cosim.supervision.job import Endpoint, Job, resolved

_DEFAULT_PORT = 23500
DEFAULT_ADDRESS = f"127.0.0.1:{_DEFAULT_PORT}"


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
    draft = drafts.read(scenario, overrides or ())
    _run_process("broker", draft, _endpoint("--listen", listen, draft), out)


def federate(
    name: Annotated[FederateName, typer.Argument(metavar="NAME", help="player, controller, bridge or grid.")],
    scenario: ScenarioArgument,
    broker: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help=f"By default helics.broker, or {DEFAULT_ADDRESS}.")
    ] = None,
    out: Out = None,
    overrides: Overrides = None,
    arm: Arm = False,
    overwrite: Overwrite = False,
) -> None:
    """Run one federate. The grid writes the run folder; the others keep only their logs."""
    from cosim.runner import start

    draft = drafts.read(scenario, overrides or ())
    endpoint = _endpoint("--broker", broker or draft.scenario.helics.broker or DEFAULT_ADDRESS, draft)
    if name.value in draft.scenario.helics.guest_names:
        raise ScenarioError([Problem("helics.guests", f"a guest is the {name.value}, so ours must not be started")])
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


def _endpoint(option: str, address: str, draft: drafts.Draft) -> Endpoint:
    from cosim.scenario.helics import host_and_port

    try:
        host, port = host_and_port(address, _DEFAULT_PORT)
    except ValueError as error:
        raise ScenarioError([Problem(option, str(error))]) from None
    helics = draft.scenario.helics
    core = helics.core or ("zmq" if helics.broker else "zmq_ss")  # the second needs one port, and so one tunnel
    return Endpoint(resolved(host, option), port, core, is_open=True, across_hosts=True)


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
            for note in outcome.notes:
                say(f"Note: {note}")
            for message in outcome.unreleased:
                say(f"WARNING: {message}", error=True)
    if outcome.unreleased and name == "bridge" and outcome.status != "failed":
        raise SystemExit(RUN_FAILED)  # which a pending interrupt cannot replace
    if outcome.bad_input:
        raise ScenarioError([Problem(name, outcome.cause or "")])
    if outcome.status == "interrupted":
        raise KeyboardInterrupt
    if outcome.status == "failed":
        raise RunFailed(outcome.cause or "")
    say(f"The {name} is done. Its log is in {folder / LOGS}")
