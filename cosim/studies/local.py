"""Run a study's trials on this machine's cores."""

import os
import queue
import threading
import time
from collections.abc import Sequence
from contextlib import suppress

from cosim import interrupts
from cosim.errors import RunFolderError
from cosim.run_folder import read_summary
from cosim.studies.trial import Ending, OnEnding, Trial
from cosim.studies.worker import Answer, Order, Worker

POLL_S = 0.1
_CLOSING_S = 10  # for an interrupted run to close its folder


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def order_for(trial: Trial) -> Order:
    return {
        "scenario": trial.scenario.model_dump(mode="json"),
        "module_folders": trial.variant.module_folders,
        "file_hashes": {str(path): known for path, known in trial.variant.file_hashes.items()},
        "folder": str(trial.folder),
        "report": trial.report,
    }


def ending_of(trial: Trial, answer: Answer) -> Ending:
    if answer["status"] != "complete":
        return Ending(answer["status"], answer["cause"])
    return finished(trial) or Ending("failed", f"{trial.folder} does not hold the run that was asked for")


def finished(trial: Trial) -> Ending | None:
    """If the trial's folder holds a whole run of just this scenario, on just these files."""
    with suppress(RunFolderError):
        summary = read_summary(trial.folder)
        whole = summary.get("status") == "complete" and (trial.folder / "steps.parquet").is_file()
        if whole and summary.get("fingerprint") == trial.fingerprint:
            return Ending("complete", None, summary)
    return None


def run_here(trials: Sequence[Trial], jobs: int | None, on_ending: OnEnding) -> None:
    """The federates of a run take turns, so a run keeps about one core busy. Ends early on an interrupt."""
    waiting: queue.SimpleQueue[Trial] = queue.SimpleQueue()
    answers: queue.SimpleQueue[tuple[Trial, Answer]] = queue.SimpleQueue()
    for trial in trials:
        waiting.put(trial)

    def work(worker: Worker) -> None:
        with suppress(queue.Empty):
            while not interrupts.pending():
                trial = waiting.get_nowait()
                answers.put((trial, worker.carry_out(order_for(trial))))
        worker.close()

    workers = [Worker() for _ in range(min(jobs or cores(), len(trials)))]
    threads = [threading.Thread(target=work, args=(worker,), daemon=True) for worker in workers]
    with interrupts.held(raise_after=False):
        for thread in threads:
            thread.start()
        try:
            while any(thread.is_alive() for thread in threads) and not interrupts.pending():
                with suppress(queue.Empty):
                    trial, answer = answers.get(timeout=POLL_S)
                    on_ending(trial, ending_of(trial, answer))
        finally:
            _stop(workers, threads)
        while not answers.empty():
            trial, answer = answers.get()
            on_ending(trial, ending_of(trial, answer))


def _stop(workers: list[Worker], threads: list[threading.Thread]) -> None:
    deadline = time.monotonic() + _CLOSING_S
    for worker in workers:
        worker.hang_up()
    for worker, thread in zip(workers, threads, strict=True):
        thread.join(max(deadline - time.monotonic(), 0))
        worker.kill()
        thread.join()
