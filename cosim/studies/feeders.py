"""Run the feeders of one federation on this host, and set their costs and verdicts side by side."""

import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import Any

from cosim.errors import RunFolderError
from cosim.packages import ROOT
from cosim.postprocessing import VALIDATION
from cosim.results.folder import SUMMARY, read_json
from cosim.results.result import load
from cosim.studies.folder import write_rows
from cosim.studies.measures import text_table
from cosim.supervision import interrupts
from cosim.supervision.feeder_group import Feeder, joining_overrides
from cosim.supervision.outcome import STOPPED_BECAUSE
from feeders.names import listing

FEEDERS = "feeders.csv"
_FIGURES = ("steps", "steps_planned", "cost", "curtailed_kwh", "v_min_pu", "v_max_pu", "steps_out", "windows_out")
_POLL_S = 0.1
# For the others to hear of a failure through HELICS. They cannot, if it came before the federation had started.
_GRACE_S = 15.0
_INTERRUPTED = "the run was interrupted"  # by us, after another's failure
_PROGRAM = "import sys; sys.path.insert(0, sys.argv.pop(1)); from cosim.__main__ import main; main()"


@dataclass(frozen=True)
class Row:
    feeder: str
    status: str
    cause: str
    verdict: str  # passed, warnings or failed; empty if it was not validated
    figures: dict[str, Any]


def check_folder(feeders: Sequence[Feeder], folder: Path, *, overwrite: bool) -> None:
    """Before any starts, as the others would wait for one that is refused. Raises RunFolderError."""
    for feeder in feeders:
        if (folder / feeder.name / SUMMARY).exists() and not overwrite:
            cause = f"{folder / feeder.name} already holds a run"
            raise RunFolderError(f"{cause}; choose another folder, or add --overwrite")


def run_feeders(feeders: Sequence[Feeder], overrides: Sequence[str], folder: Path, *, overwrite: bool) -> list[Row]:
    """Each is a whole ``eem-cosim run``, and has ended on return. Call it with interrupts held. Raises OSError."""
    began = time.time()
    with ExitStack() as stack:
        processes = []
        for feeder in feeders:
            settings = [f"--set={text}" for text in (*overrides, *joining_overrides(feeder, feeders))]
            words = [
                "run",
                str(feeder.source),
                f"--out={folder / feeder.name}",
                *settings,
                *["--overwrite"] * overwrite,
            ]
            with (folder / f"{feeder.name}.log").open("wb") as log:
                command = [sys.executable, "-P", "-c", _PROGRAM, str(ROOT), *words]
                processes.append(subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log))
            stack.callback(processes[-1].wait)
            stack.callback(processes[-1].terminate)  # which a run takes as Ctrl-C
        _await_ends(processes)
    return [_row(feeder.name, folder, began) for feeder in feeders]


def _await_ends(processes: Sequence["subprocess.Popen[bytes]"]) -> None:
    deadline = inf
    while None in (codes := [process.poll() for process in processes]) and not interrupts.pending():
        if any(codes):
            deadline = min(deadline, time.monotonic() + _GRACE_S)
        if time.monotonic() > deadline:
            return
        time.sleep(_POLL_S)


def _row(name: str, folder: Path, began: float) -> Row:
    with suppress(RunFolderError, OSError):
        if (folder / name / SUMMARY).stat().st_mtime > began - 2:  # or it is an earlier run's
            summary = load(folder / name).summary
            figures = {key: summary[key] for key in _FIGURES}
            return Row(name, summary["status"], summary["cause"] or "", _verdict(folder / name), figures)
    return Row(name, "failed", f"it did not start; {name}.log says why", "", dict.fromkeys(_FIGURES))


def _verdict(run_folder: Path) -> str:
    if not (run_folder / VALIDATION).exists():
        return ""
    statuses = {check["status"] for check in read_json(run_folder / VALIDATION)["checks"]}
    return "failed" if "failed" in statuses else "warnings" if "warning" in statuses else "passed"


def failure(rows: Sequence[Row]) -> str:
    """Empty if all are complete. It names those that failed by themselves, apart from those that stopped with them."""
    unfinished = [row for row in rows if row.status != "complete"]
    broken = [row for row in unfinished if not row.cause.startswith((STOPPED_BECAUSE, _INTERRUPTED))]
    by_cause = defaultdict(list)
    for row in broken or unfinished:
        by_cause[row.cause].append(repr(row.feeder))
    lines = [f"the feeder {listing(names)} failed: {cause}" for cause, names in by_cause.items()]
    if broken and (others := [row.feeder for row in unfinished if row not in broken]):
        lines.append(f"Stopped with it, keeping their steps: {listing(others)}")
    return "\n".join(lines)


def save_rows(rows: Sequence[Row], folder: Path) -> None:
    cells = [
        {"feeder": row.feeder, "status": row.status, "validation": row.verdict, **row.figures, "cause": row.cause}
        for row in rows
    ]
    write_rows(folder / FEEDERS, cells)


def table(rows: Sequence[Row]) -> str:
    shown = {
        "steps": ("Steps", ",d"),
        "cost": ("Cost", ",.2f"),
        "curtailed_kwh": ("Curtailed kWh", ",.1f"),
        "v_min_pu": ("Lowest pu", ".4f"),
        "v_max_pu": ("Highest pu", ".4f"),
        "windows_out": ("Windows out", ",d"),
    }
    lines = []
    for row in rows:
        cells = [
            "-" if row.figures[key] is None else format(row.figures[key], form) for key, (_, form) in shown.items()
        ]
        lines.append([row.feeder, row.status, *cells, row.verdict or "-"])
    columns = ["Feeder", "Status", *(title for title, _ in shown.values()), "Validation"]
    return text_table(columns, lines, range(2, len(columns) - 1))
