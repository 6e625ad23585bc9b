"""``run``, ``resume``, ``check`` and ``examples``."""

from pathlib import Path
from typing import Annotated

import typer

from cosim.cli.console import closing_summary, progress_bar, say
from cosim.cli.options import Arm, Out, Overrides, Overwrite, RunArgument, ScenarioArgument
from cosim.errors import RunFolderError
from cosim.scenario.errors import Problem, ScenarioError
from cosim.simulation import drafts
from feeders.names import suggestion


def run(
    scenario: ScenarioArgument,
    out: Out = None,
    overrides: Overrides = None,
    arm: Arm = False,
    overwrite: Overwrite = False,
) -> None:
    """Run one co-simulation."""
    from cosim.runner import start

    draft = drafts.read(scenario, overrides or ())
    with progress_bar(draft.scenario.name) as on_progress:
        result = start(draft, out, arm=arm, overwrite=overwrite, on_progress=on_progress)
    say(closing_summary(result))


def resume(run_dir: RunArgument, arm: Arm = False) -> None:
    """Carry on with a run that failed or was interrupted."""
    from cosim.runner import carry_on

    with progress_bar(run_dir.name) as on_progress:
        result = carry_on(run_dir.absolute(), arm=arm, on_progress=on_progress)
    say(closing_summary(result))


def check(scenario: ScenarioArgument, overrides: Overrides = None) -> None:
    """List every problem with a scenario and its files, without running it or contacting a device."""
    draft = drafts.read(scenario, overrides or ())
    case = draft.prepare()
    layout = case.layout
    say(
        f"{draft.scenario.name} is ready: {case.steps} steps, {len(layout.inverters)} inverters, "
        f"{len(layout.loads)} loads, {len(layout.voltages)} monitored voltages."
    )
    for note in case.notes:
        say(f"Note: {note}")


def examples(
    name: Annotated[str | None, typer.Argument(help="The scenario to copy out for editing.")] = None,
    out: Annotated[Path | None, typer.Option("--out", help="The file to write; NAME.yaml by default.")] = None,
) -> None:
    """List the bundled scenarios, or copy one out."""
    bundled = {key: path.read_text(encoding="utf-8") for key, path in drafts.bundled().items()}
    if name is None:
        for key, text in bundled.items():
            say(f"{key:<{max(map(len, bundled))}}  {text.splitlines()[0].lstrip('# ')}")
        return
    if name not in bundled:
        raise ScenarioError(
            [Problem("examples", f"there is no bundled scenario {name!r}; {suggestion(name, bundled)}")]
        )
    target = out / f"{name}.yaml" if out and out.is_dir() else out or Path(f"{name}.yaml")
    try:
        with target.open("x", encoding="utf-8") as file:
            file.write(bundled[name])
    except OSError as error:
        raise RunFolderError(f"cannot write {target}: {error.strerror}; choose another file with --out") from None
    say(f"Wrote {target}")
