"""A run's steps on the disk. Those of the warm-up have a journal of their own, which only ``resume`` reads."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cosim.files import sync
from cosim.results.journal import JOURNAL, WARM_UP_JOURNAL, JournalReader, JournalWriter, create_journal
from cosim.results.signals import journal_fields
from cosim.simulation.case import Case
from cosim.simulation.step_result import StepResult


class StepWriter:
    """Takes the steps from ``start`` on. A warm-up is never carried on, but begins anew."""

    def __init__(self, folder: Path, case: Case, start: int) -> None:
        self._folder = folder
        if start < 0:
            create_journal(folder / WARM_UP_JOURNAL, journal_fields(case.layout, case.scenario))
        self._journal = JournalWriter(folder / (WARM_UP_JOURNAL if start < 0 else JOURNAL))

    def append(self, result: StepResult) -> None:
        self._journal.append(result.as_fields())
        if result.step == -1:
            self._journal.close()
            sync(self._folder / WARM_UP_JOURNAL)
            self._journal = JournalWriter(self._folder / JOURNAL)

    def close(self) -> None:
        self._journal.close()


def recorded_steps(folder: Path, start: int, stop: int) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
    """Each step's number and row, from ``start`` to before ``stop``. The warm-up must be whole."""
    if start < 0:
        warm_up = JournalReader(folder / WARM_UP_JOURNAL)
        yield from enumerate(warm_up.rows(warm_up.steps + start, warm_up.steps + min(stop, 0)), start)
    yield from enumerate(JournalReader(folder / JOURNAL).rows(max(start, 0), stop), max(start, 0))
