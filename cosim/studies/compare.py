"""Several policies on one scenario: the same feeder, starting taps, load, sun, prices and seed."""

import csv
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from cosim import run_folder, sources
from cosim.errors import RunFolderError, ScenarioError
from cosim.evidence import VALIDATION
from cosim.export import as_text
from cosim.studies import measures
from cosim.studies.folder import COMPARISON, write_whole
from cosim.studies.trial import Ending, Trial, Variant, check_variants, safe_name
from scenario.errors import Problem

COLUMNS = ("Policy", *(measure.title for measure in measures.SHOWN), "Lowest pu", "Highest pu", "Validation")
NUMERIC = range(1, len(COLUMNS) - 1)


@dataclass(frozen=True)
class Entry:
    """A policy's run."""

    trial: Trial
    ending: Ending
    passed: bool | None  # None if it was not validated
    verdict: str

    @property
    def policy(self) -> str:
        return self.trial.variant.label

    def cells(self) -> list[str]:
        summary = self.ending.summary
        if not self.ending.complete:
            return [self.policy, *["-"] * len(NUMERIC), f"run {self.ending.status}".replace("run not_", "not ")]
        figures = {measure: measure.text(summary[measure.key]) for measure in measures.SHOWN}
        figures[measures.WINDOWS_OUT] += f" of {summary['windows']:,}"
        voltages = ("" if summary[key] is None else f"{summary[key]:.4f}" for key in ("v_min_pu", "v_max_pu"))
        return [self.policy, *figures.values(), *voltages, {True: "passed", False: "failed", None: "none"}[self.passed]]


def check_policies(source: sources.Source, overrides: Sequence[str], listed: str) -> list[Variant]:
    policies = [policy.strip() for policy in listed.split(",") if policy.strip()]
    problems = [f"{policy} is listed twice" for policy, count in Counter(policies).items() if count > 1]
    if problems or not policies:
        raise ScenarioError(Problem("--policies", text) for text in problems or ["list some, such as none,dem,eem"])
    # Quoted, so that YAML takes each for text.
    changes = {policy: [*overrides, "controller.policy='{}'".format(policy.replace("'", "''"))] for policy in policies}
    return check_variants(source, changes)


def plan_trials(variants: Sequence[Variant], folder: Path, *, overwrite: bool) -> list[Trial]:
    trials: list[Trial] = []
    for variant in variants:
        name = safe_name(variant.label)
        while name.lower() in (trial.folder.name.lower() for trial in trials):  # some file systems ignore the case
            name += "_"
        trials.append(Trial(variant, variant.scenario, folder / name, report=True))
    earlier = [folder / COMPARISON, *(trial.folder / run_folder.SUMMARY for trial in trials)]
    if not overwrite and any(path.exists() for path in earlier):
        raise RunFolderError(f"{folder} already holds a comparison; choose another folder, or add --overwrite")
    return trials


def entry_of(trial: Trial, ending: Ending) -> Entry:
    if ending.complete:
        with suppress(RunFolderError):
            validation = run_folder.read_json(trial.folder / VALIDATION)
            return Entry(trial, ending, validation["passed"], validation["verdict"])
    return Entry(trial, ending, None, ending.cause or "")


def remarks(entries: Sequence[Entry]) -> list[str]:
    complete = [entry for entry in entries if entry.ending.complete]
    lines = [line for entry in complete for line in measures.caveats(entry.policy, [entry.ending.summary])]
    if any(entry.policy == "hindsight" for entry in complete):
        lines.append("hindsight knows each window's load and sun in advance: it is a yardstick, not a controller.")
    return lines + measures.hardware_note([entry.ending.summary for entry in complete])


def save_table(entries: Sequence[Entry], folder: Path) -> None:
    keys = (*measures.SAVED_AMOUNTS, *measures.SAVED_COUNTS)

    def write(path: Path) -> None:
        with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(["policy", "status", *keys, "validation_passed", "folder", "cause"])
            for entry in entries:
                ending = entry.ending
                texts = as_text(entry.trial.folder.name), as_text(ending.cause or "")
                writer.writerow([entry.policy, ending.status, *map(ending.summary.get, keys), entry.passed, *texts])

    write_whole(folder / COMPARISON, write)
