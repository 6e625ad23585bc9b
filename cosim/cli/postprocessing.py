"""``validate``, ``report`` and ``export``."""

from pathlib import Path
from typing import Annotated

import typer

from cosim.cli.console import say
from cosim.cli.options import RunArgument

VALIDATION_FAILED = 1
_FINDINGS_SHOWN = 3
_KEPT = "Without the feeder, {} is left as it was. Choose another folder with --out to write a new one."

Elsewhere = Annotated[Path | None, typer.Option("--out", help="The folder to write; by default the run's own.")]


def validate(run_dir: RunArgument, out: Elsewhere = None) -> None:
    """Replay a run in OpenDSS and check its limits. Exits 1 if a check fails."""
    from cosim.postprocessing import VALIDATION, is_kept, write_validation
    from cosim.results.result import load
    from cosim.validation import verdict

    result = load(run_dir)
    validation = verdict.validate(result)
    width = max(len(check.title) for check in validation.checks) + 2
    for check in validation.checks:
        status = check.status.upper() if check.status == "failed" else check.status.replace("_", " ")
        say(f"{status:<12}{check.title:<{width}}{check.message}")
        for finding in check.findings[1:_FINDINGS_SHOWN]:
            say(f"{'':<{12 + width}}Also {finding}.")
    say(validation.verdict)
    folder = out.expanduser() if out else result.folder
    if is_kept(folder / VALIDATION, validation):
        say(_KEPT.format(folder / VALIDATION))
    write_validation(validation, folder)
    if not validation.passed:
        raise typer.Exit(VALIDATION_FAILED)


def report(run_dir: RunArgument, out: Elsewhere = None) -> None:
    """Validate a run again, and write its report.html."""
    from cosim.postprocessing import REPORT, is_kept, write_both
    from cosim.results.result import load

    result = load(run_dir)
    folder = out.expanduser() if out else result.folder
    existed, validation = (folder / REPORT).exists(), write_both(result, folder)
    say(validation.verdict)
    say((_KEPT if existed and is_kept(folder / REPORT, validation) else "Wrote {}").format(folder / REPORT))


def export(
    run_dir: RunArgument,
    out: Annotated[Path | None, typer.Option("--out", help="The folder to write; RUN/csv by default.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace CSV files that are there.")] = False,
) -> None:
    """Write a run's tables as CSV files."""
    from cosim.results.export import export_tables
    from cosim.results.result import load

    result = load(run_dir)
    paths = export_tables(result, out.expanduser() if out else result.folder / "csv", overwrite=overwrite)
    say(f"Wrote {', '.join(path.name for path in paths)} to {paths[0].parent}")
