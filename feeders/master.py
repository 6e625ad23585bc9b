"""Open an OpenDSS model in a private engine."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from feeders.errors import FeederError

BUNDLED = ("sce56", "ieee13", "ieee123")
_MODELS = Path(__file__).parent / "models"


@dataclass(frozen=True)
class Feeder:
    dss: Any
    files: dict[str, Path]
    notes: list[str]


def open_feeder(model: str, commands: Sequence[str] = ()) -> Feeder:
    """Build a bundled feeder, or the master file at an absolute path, and then run the commands."""
    import opendssdirect

    master = _MODELS / model / "master.dss" if model in BUNDLED else Path(model)
    opendssdirect.Basic.AllowChangeDir(False)
    opendssdirect.Basic.AllowEditor(False)
    dss = opendssdirect.NewContext()
    steps = [("feeder.model", f'compile "{master}"')]
    steps += [(f"feeder.commands[{i}]", command) for i, command in enumerate(commands)]
    for key, command in steps:
        try:
            dss.Text.Command(command)
        except opendssdirect.DSSException as error:
            raise FeederError(str(error), key) from None
    return Feeder(dss, {master.name: master}, [])
