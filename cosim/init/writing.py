"""Write a feeder's first scenario to a new file."""

import os
from contextlib import suppress
from pathlib import Path

from cosim.errors import RunFolderError, ScenarioError
from cosim.init.closed_loop_check import keeps_limits
from cosim.init.proposal import Proposal, propose
from cosim.init.text import need_for_control, scenario_text
from cosim.scenario.errors import Problem
from cosim.scenario.feeder import BUNDLED_FEEDERS
from cosim.scenario.fields import absolute_path
from cosim.scenario.yaml_text import parse_yaml
from cosim.simulation import drafts
from feeders.errors import FeederError


def write_scenario(feeder: str, out: Path) -> list[str]:
    """Returns what the user should be told. The file is left only if it passes ``check``."""
    if os.path.lexists(out):
        raise RunFolderError(f"{out} already exists, and is never replaced; name a new file with --out")
    bundled = feeder.lower() in BUNDLED_FEEDERS
    model = feeder.lower() if bundled else str(absolute_path(feeder, Path.cwd()))
    try:
        proposal = propose(model, _check_closed_loop)
    except FeederError as error:
        raise ScenarioError([Problem("--feeder", str(error))]) from None
    name = "".join(filter(str.isprintable, out.stem)).strip() or "scenario"
    _write_new(out, scenario_text(proposal, name, model if bundled else _portable(Path(model), out.parent.resolve())))
    try:
        case = drafts.read(out).prepare()
    except BaseException:
        out.unlink()
        raise
    total_kw = sum(unit.kw for unit in proposal.inverters)
    low, high = proposal.average_pu
    origin = "the model's own" if proposal.from_feeder else "proposed"
    mended = ["Note: The model's voltage bases are missing or wrong, so feeder.commands sets them; check that list."]
    return [
        f"Inverters: {len(proposal.inverters)} ({origin}), {total_kw:,.6g} kW in all. "
        f"Controls: {case.scenario.feeder.controls}. Limits: {low:g}-{high:g} pu.",
        need_for_control(proposal),
        *(f"Warning: {fault}" for fault in proposal.faults),
        *(mended if proposal.setting.bases else []),
        *(f"Note: {note}" for note in case.notes),
    ]


def _check_closed_loop(proposal: Proposal) -> bool:
    scenario = parse_yaml(scenario_text(proposal, "check", "model"))[0]
    return keeps_limits(drafts.read(scenario, {"feeder.model": proposal.setting.model}).prepare())


def _portable(model: Path, folder: Path) -> str:
    """Relative, so that the two can move together, unless they have only the root or not even a drive in common."""
    with suppress(ValueError):
        if len(Path(os.path.commonpath([model, folder])).parts) > 1:
            relative = Path(os.path.relpath(model, folder)).as_posix()
            misread = relative.lower() in BUNDLED_FEEDERS or relative.startswith(" ") or not relative.isprintable()
            return "./" * misread + relative
    return model.as_posix()


def _write_new(out: Path, text: str) -> None:
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        file = out.open("x", encoding="utf-8")
        try:
            with file:
                file.write(text)
        except BaseException:
            out.unlink()
            raise
    except OSError as error:
        raise RunFolderError(f"cannot write {out}: {error.strerror}; choose another file with --out") from None
