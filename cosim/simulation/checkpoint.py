"""Bring a controller back to where a broken run left it.

The journal holds all that the controller was ever told, and which of its answers came too late, so replaying it
restores any controller exactly. A checkpoint only shortens that replay, and one that cannot be used is passed over.
"""

import time
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from cosim.files import replacing
from cosim.packages import code_digest
from cosim.results.journal import CHECKPOINT
from cosim.simulation.case import Case
from cosim.simulation.control_loop import ControlLoop
from cosim.simulation.recorded_steps import recorded_steps
from eem.policies.custom import Custom
from eem.state import State

INTERVAL_S = 2.0


def _code_version() -> str:
    """A state is only good for the code that wrote it."""
    return code_digest("eem", "feeders", "cosim/simulation")


def write_state(path: Path, next_step: int, state: State) -> None:
    # The journal reports a full disk, and a missing checkpoint loses nothing.
    with suppress(OSError), replacing(path, durable=False) as partial, partial.open("wb") as file:
        np.savez(file, allow_pickle=False, next_step=next_step, code=_code_version(), **state)


def read_state(path: Path, latest_step: int) -> State | None:
    """None unless it is whole, of this code, and from no later than the start of ``latest_step``."""
    try:
        with np.load(path) as file:
            state = dict(file)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None
    return state if str(state.get("code")) == _code_version() and int(state["next_step"]) <= latest_step else None


class Checkpoints:
    def __init__(self, folder: Path, loop: ControlLoop) -> None:
        self._path, self._loop = folder / CHECKPOINT, loop
        self._due = time.monotonic() + INTERVAL_S

    def save_if_due(self, next_step: int) -> None:
        if time.monotonic() < self._due or isinstance(self._loop.policy, Custom) or not self._loop.is_due(next_step):
            return
        if next_step <= 0:  # a warm-up that is broken off begins anew
            return
        write_state(self._path, next_step, self._loop.snapshot())
        self._due = time.monotonic() + INTERVAL_S

    def catch_up(self, case: Case, first_step: int, on_step: Callable[[int], None]) -> None:
        if not first_step:
            return
        folder = self._path.parent
        start = self._restore(first_step) or case.start
        true = case.metered(next(recorded_steps(folder, start - 1, start))[1]) if start > 0 else None
        for step, row in recorded_steps(folder, start, first_step):
            on_step(step)
            self._loop.step_again(case.forecast(case.inputs.at(step)), true, row)
            true = case.metered(row)

    def _restore(self, first_step: int) -> int:
        if (state := read_state(self._path, first_step)) is None:
            return 0
        self._loop.restore(state)
        return int(state["next_step"])
