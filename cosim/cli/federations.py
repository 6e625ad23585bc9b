"""``runner`` and ``feeders``: one or several scenarios in a federation with others."""

from pathlib import Path
from typing import Annotated

import typer

from cosim.cli.console import say
from cosim.cli.options import Out, Overrides, Overwrite
from cosim.errors import RunFailed, RunFolderError
from cosim.scenario.errors import Problem, ScenarioError
from cosim.simulation import drafts
from cosim.supervision import interrupts

Scenarios = Annotated[list[str], typer.Argument(metavar="SCENARIO...", help="YAML files, or bundled names.")]


def runner(
    scenarios: Scenarios,
    out: Annotated[Path, typer.Option("--out", help="The folder to write.")],
    guest: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=COMMAND", help="Start a guest. {config} stands for its JSON file. Repeatable."),
    ] = None,
    record: Annotated[bool, typer.Option("--record", help="Add helics_recorder, for the scenario's topics.")] = False,
    overrides: Overrides = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace JSON files that are there.")] = False,
) -> None:
    """Write the runner file for `helics run`, and a JSON configuration for each guest."""
    from cosim.files import write_json
    from cosim.supervision.feeder_group import read_feeders
    from cosim.supervision.runner_files import RUNNER, expected_guests, runner_files

    pairs = [text.partition("=") for text in guest or ()]
    commands = {name.strip(): command.strip() for name, _, command in pairs}
    if not all(commands.values()) or len(commands) < len(pairs):
        raise ScenarioError([Problem("--guest", 'give each guest once, as in "depot=python depot.py {config}"')])
    is_group = len(scenarios) > 1
    if is_group:
        cases = [feeder.case for feeder in read_feeders(scenarios, overrides or ())]
    else:
        cases = [drafts.read(scenarios[0], overrides or ()).prepare()]
    folder = out.expanduser().absolute()
    words = ["feeders" if is_group else "run", *(str(drafts.locate(scenario)) for scenario in scenarios)]
    words += [word for text in overrides or () for word in ("--set", text)]
    files = runner_files(cases, words, commands, folder, record=record)
    if not overwrite and (taken := [name for name in files if (folder / name).exists()]):
        raise RunFolderError(f"{folder / taken[0]} already exists; choose another folder, or add --overwrite")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            write_json(folder / name, content)
    except OSError as error:
        raise RunFolderError(f"cannot write to {folder}: {error.strerror}") from None
    # Otherwise a guest that ends on a feeder's failure has the summary killed before it is written.
    flag = " --no-kill-on-error" * is_group
    say(f'Wrote {", ".join(files)}. To start: helics run --path "{folder / RUNNER}"{flag}')
    named, unnamed = expected_guests(cases, commands)
    if (by_hand := len(named) + unnamed - len(commands)) > 0:
        say(f"Note: the runner lacks {by_hand} of helics.guests. Add each with --guest, or start it yourself.")


def feeders(scenarios: Scenarios, out: Out = None, overrides: Overrides = None, overwrite: Overwrite = False) -> None:
    """Run several scenarios in one federation on this host, and set their costs and verdicts side by side."""
    from cosim.studies import feeders as study
    from cosim.studies.folder import study_folder
    from cosim.supervision.feeder_group import read_feeders

    group = read_feeders(scenarios, overrides or ())
    with study_folder(out, "feeders", study.FEEDERS) as folder, interrupts.held():
        study.check_folder(group, folder, overwrite=overwrite)
        say(f"Running {len(group):,} feeders. Each writes its run folder and NAME.log to {folder}", error=True)
        try:
            rows = study.run_feeders(group, overrides or (), folder, overwrite=overwrite)
        except OSError as error:
            raise RunFailed(f"could not start every feeder: {error.strerror}") from None
        say(study.table(rows))
        study.save_rows(rows, folder)
        say(f"Wrote {study.FEEDERS} to {folder}")
    if failure := study.failure(rows):
        raise RunFailed(failure)
