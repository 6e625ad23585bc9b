"""What each device was found like, kept on the disk from before the first write until it has been put back."""

import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from hil.errors import BenchRefusal
from hil.safety.lock import device_key


@dataclass
class FoundFunction:
    """The P limit or the Q setpoint. Amounts are in W or var."""

    points: dict[str, float | None]  # in their own units; None where they cannot be read
    output: float | None
    throttled: bool = False
    enable_reads: bool = False  # it has been seen at 1, so a 0 that was found was true
    # By these two, a later run tells what was left behind from what somebody has set since.
    own_timers_s: list[int] = field(default_factory=list)
    own_amounts: list[float] = field(default_factory=list)


@dataclass
class FoundCurves:
    spare: int  # the curve that is written to
    points: dict[str, int]  # raw
    own_points: dict[str, int]


@dataclass
class Record:
    """Functions are keyed as 123.WMaxLimPct is, and curves by their model."""

    identity: dict[str, str]
    settings: dict[str, Any]  # the device's entry in the scenario
    writer: str
    found: dict[str, FoundFunction] = field(default_factory=dict)  # not yet released
    parked: dict[str, FoundFunction] = field(default_factory=dict)  # released, but to a safe value
    curves: dict[int, FoundCurves] = field(default_factory=dict)


def default_folder() -> Path:
    if chosen := os.environ.get("EEM_COSIM_STATE"):
        return Path(chosen)
    base = os.environ.get("LOCALAPPDATA") or os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
    return Path(base) / "eem-cosim" / "devices"


class Records:
    """``write_json`` must write a file whole or not at all. ``writer`` names the run's folder, or the command."""

    def __init__(self, write_json: Callable[[Path, Any], None], writer: str) -> None:
        self.writer = writer
        self.folder = default_folder()
        self._write_json = write_json

    def load(self, identity: Mapping[str, str]) -> Record | None:
        return _read(self._path(identity))

    def all(self) -> list[Record]:
        return [record for path in sorted(self.folder.glob("*.json")) if (record := _read(path))]

    def save(self, record: Record) -> None:
        path = self._path(record.identity)
        try:
            if record.found or record.parked:
                self.folder.mkdir(parents=True, exist_ok=True)
                self._write_json(path, asdict(record))
            else:
                path.unlink(missing_ok=True)
        except OSError as error:
            raise BenchRefusal(
                f"what was found cannot be kept in {path}: {error.strerror}; set EEM_COSIM_STATE to another folder"
            ) from error

    def _path(self, identity: Mapping[str, str]) -> Path:
        return self.folder / f"{device_key(identity)}.json"


def _read(path: Path) -> Record | None:
    try:
        content = path.read_bytes()
        return TypeAdapter(Record).validate_json(content)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, ValueError) as error:
        raise BenchRefusal(
            f"the record {path} cannot be read; check that device by hand, and delete the file"
        ) from error
