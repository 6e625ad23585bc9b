"""Open a bundled feeder or a user's OpenDSS model, as it is, in a private engine."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from feeders.errors import FeederError
from feeders.opendss.engine import library, new_engine
from feeders.reader.files import Place, WrittenPath, find
from feeders.reader.opened import disable_opened
from feeders.reader.script import ScriptReader
from feeders.timeseries.switches import set_normal_states

BUNDLED = ("sce56", "ieee13", "ieee123")
_MODELS = Path(__file__).parents[1] / "models"


@dataclass(frozen=True)
class Feeder:
    dss: Any  # an opendssdirect engine of its own
    files: dict[str, Path]  # every file that was read, by a name that is the same on any host
    notes: list[str]  # what was skipped or changed
    paths: list[WrittenPath]
    pq_files: set[Path]  # shapes with a column of P and one of Q
    mode: str  # the last time-series mode that the model asks for, as written
    timed_edits: list[str]  # where it changes the circuit between two time-series solutions


def open_feeder(model: str, commands: Sequence[str] = ()) -> Feeder:
    """Build a bundled feeder, or the master file at an absolute path, and then run the commands.

    The circuit is in snapshot mode, with its bus list and voltage bases. Taps and capacitors are where OpenDSS would
    leave them; setting the mode again would reset the capacitors. Nothing is written beside the model.
    """
    master = _master_file(model)
    dss = new_engine()
    with tempfile.TemporaryDirectory(prefix="eem-feeder-", ignore_cleanup_errors=True) as scratch:
        # Should the engine write after all, it does so here, and fails once this folder has gone.
        dss.Basic.DataPath(scratch)
        reader = ScriptReader(dss, master.folder, Path(scratch))
        reader.run_file(master)
        _need_circuit(dss, f'{master.name} defines no circuit; name the master file, which has "New Circuit"')
        reader.end_model()
        for index, command in enumerate(commands):
            key = f"feeder.commands[{index}]"
            reader.run_command(command, key)
            _need_circuit(dss, "this command leaves no circuit", key)
        try:
            set_normal_states(dss)
            notes = reader.notes + disable_opened(dss)
            dss.Text.Command("makebuslist")
            notes += reader.bases.complete()
        except library().DSSException as error:
            raise FeederError(f"OpenDSS cannot build the circuit: {' '.join(error.args[1].split())}") from None
    return Feeder(dss, reader.files, notes, reader.paths, reader.pq_files, reader.mode, reader.timed_edits)


def _master_file(model: str) -> Place:
    path = _MODELS / model / "master.dss" if model in BUNDLED else Path(model).absolute()
    found = find(str(path), Place(path.parent, ""))
    if found is not None:
        return Place(found.path, found.path.name)
    if find(str(path), Place(path.parent, ""), is_folder=True):
        raise FeederError(f"{model} is a folder; name the master file in it")
    raise FeederError(f"there is no file {model}; name an OpenDSS master file, or one of {', '.join(BUNDLED)}")


def _need_circuit(dss: Any, message: str, key: str = "feeder.model") -> None:
    if dss.Basic.NumCircuits() == 0:
        raise FeederError(message, key)
