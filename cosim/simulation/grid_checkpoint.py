"""Bring the grid back to where a broken run left it, to the last digit.

Solving the journal's steps again always does that. From a checkpoint, only the steps after it are solved, and it is
trusted only if they then give the journal's own digits.
"""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from cosim.results.journal import GRID_CHECKPOINT, JOURNAL, JournalReader
from cosim.results.signals import GridResult
from cosim.simulation import checkpoint
from cosim.simulation.case import Case
from cosim.simulation.failures import BadInput
from cosim.simulation.grid_loop import GridLoop
from cosim.simulation.recorded_steps import recorded_steps
from eem.state import State

_REPLAY_TOLERANCE_PU = 1e-6
_COMPARED = ("v_pu", "inverter_v_pu", "p_kw", "q_kvar", "substation_kw", "substation_kvar", "losses_kw")


class GridCheckpoints:
    def __init__(self, folder: Path) -> None:
        self._path = folder / GRID_CHECKPOINT
        self._due = time.monotonic() + checkpoint.INTERVAL_S
        self._held: tuple[int, State] | None = None

    def save_if_due(self, loop: GridLoop, next_step: int) -> None:
        """Between steps. A state is written a step late, so that the journal has a step to test it on."""
        if self._held:
            checkpoint.write_state(self._path, *self._held)
            self._held, self._due = None, time.monotonic() + checkpoint.INTERVAL_S
        elif next_step > 0 and time.monotonic() >= self._due and loop.simulator.can_snapshot:
            self._held = next_step, loop.snapshot()

    def catch_up(
        self, case: Case, first_step: int, on_step: Callable[[int], None]
    ) -> tuple[GridLoop, GridResult | None]:
        """The grid before ``first_step``, and its last result."""
        if not first_step:
            return GridLoop(case), None
        journal, last = JournalReader(self._path.with_name(JOURNAL)), None
        if state := checkpoint.read_state(self._path, first_step - 1):
            loop, start = GridLoop(case), int(state["next_step"])
            loop.solve_again(0, next(journal.rows(0, 1)))  # The engine sets much up in its first solution.
            loop.restore(state)
            for step, row in enumerate(journal.rows(start, first_step), start):
                on_step(step)
                last = loop.solve_again(step, row)
                solved = ((np.ravel(getattr(last, name)), row[name]) for name in _COMPARED)
                if not all(np.array_equal(*pair) for pair in solved):
                    break
            else:
                return loop, last
        for exact_trials in (False, True):
            loop = GridLoop(case, exact_trials=exact_trials)
            for step, row in recorded_steps(self._path.parent, case.start, first_step):
                on_step(step)
                last = loop.solve_again(step, row)
                if not np.allclose(last.v_pu, row["v_pu"], rtol=0, atol=_REPLAY_TOLERANCE_PU, equal_nan=True):
                    break
            else:
                return loop, last
        raise BadInput(f"cannot resume, because step {step} no longer solves to its recorded voltages")
