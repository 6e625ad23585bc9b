"""Bring a controller back to where a broken run left it.

The journal holds all that the controller was ever told, so replaying it restores any controller exactly. A checkpoint
only shortens that replay, and one that cannot be used is passed over.
"""

import hashlib
import time
import zipfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

import eem
from federates.case import Case
from federates.control_loop import ControlLoop
from federates.journal import CHECKPOINT, JOURNAL, JournalReader
from federates.player import forecast_of

_INTERVAL_S = 2.0


@cache
def _code_version() -> str:
    """A state is only good for the code that wrote it."""
    sources = [*sorted(Path(eem.__file__).parent.rglob("*.py")), Path(__file__).with_name("channel.py")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


class Checkpoints:
    def __init__(self, folder: Path, loop: ControlLoop) -> None:
        self._path, self._loop = folder / CHECKPOINT, loop
        self._due = time.monotonic() + _INTERVAL_S

    def save_if_due(self, next_step: int) -> None:
        if time.monotonic() < self._due:
            return
        state = self._loop.snapshot()
        if state is not None:
            partial = self._path.with_suffix(".partial")
            with suppress(OSError):  # the grid reports a full disk; a missing checkpoint loses nothing
                with partial.open("wb") as file:
                    np.savez(file, allow_pickle=False, next_step=next_step, code=_code_version(), **state)
                partial.replace(self._path)
        self._due = time.monotonic() + _INTERVAL_S

    def catch_up(self, case: Case, first_step: int, on_step: Callable[[int], None]) -> None:
        journal = JournalReader(self._path.with_name(JOURNAL))
        start = self._restore(first_step)
        if start == 0 < first_step:
            self._loop.step(forecast_of(case, case.inputs.at(0)), None)
            start = 1
        for step, row in enumerate(journal.rows(start - 1, first_step - 1), start):
            on_step(step)
            self._loop.step(forecast_of(case, case.inputs.at(step)), row)

    def _restore(self, first_step: int) -> int:
        try:
            with np.load(self._path) as file:
                state = dict(file)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return 0
        if str(state.get("code")) != _code_version() or int(state["next_step"]) > first_step:
            return 0
        self._loop.restore(state)
        return int(state["next_step"])
