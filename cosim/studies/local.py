"""Run a study's runs on this machine's cores."""

import os
import queue
import threading
import time
from collections.abc import Sequence
from contextlib import suppress

from cosim.errors import RunFolderError
from cosim.results.folder import read_summary
from cosim.studies.study_run import Ending, OnEnding, StudyRun
from cosim.studies.sun_lost import with_fairness
from cosim.studies.worker import Answer, Order, Worker
from cosim.supervision import interrupts

POLL_S = 0.1
_CLOSING_S = 10  # for an interrupted run to close its folder


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def order_for(study_run: StudyRun) -> Order:
    return {
        "scenario": study_run.scenario.model_dump(mode="json"),
        "module_folders": study_run.variant.module_folders,
        "file_hashes": {str(path): known for path, known in study_run.variant.file_hashes.items()},
        "folder": str(study_run.folder),
        "report": study_run.report,
    }


def ending_of(study_run: StudyRun, answer: Answer) -> Ending:
    if answer["status"] != "complete":
        return Ending(answer["status"], answer["cause"])
    return finished(study_run) or Ending("failed", f"{study_run.folder} does not hold the run that was asked for")


def finished(study_run: StudyRun) -> Ending | None:
    """If the run's folder holds a whole run of just this scenario, on just these files."""
    with suppress(RunFolderError):
        summary = read_summary(study_run.folder)
        whole = summary.get("status") == "complete" and (study_run.folder / "steps.parquet").is_file()
        if whole and summary.get("fingerprint") == study_run.fingerprint:
            return Ending("complete", None, summary if "worst_share" in summary else with_fairness(study_run.folder))
    return None


def run_here(study_runs: Sequence[StudyRun], jobs: int | None, on_ending: OnEnding) -> None:
    """A run keeps about one core busy, on either engine. Ends early on an interrupt."""
    waiting: queue.SimpleQueue[StudyRun] = queue.SimpleQueue()
    answers: queue.SimpleQueue[tuple[StudyRun, Answer]] = queue.SimpleQueue()
    for study_run in study_runs:
        waiting.put(study_run)

    def work(worker: Worker) -> None:
        with suppress(queue.Empty):
            while not interrupts.pending():
                study_run = waiting.get_nowait()
                answers.put((study_run, worker.carry_out(order_for(study_run))))
        worker.close()

    workers = [Worker() for _ in range(min(jobs or cores(), len(study_runs)))]
    threads = [threading.Thread(target=work, args=(worker,), daemon=True) for worker in workers]
    with interrupts.held(raise_after=False):
        for thread in threads:
            thread.start()
        try:
            while any(thread.is_alive() for thread in threads) and not interrupts.pending():
                with suppress(queue.Empty):
                    study_run, answer = answers.get(timeout=POLL_S)
                    on_ending(study_run, ending_of(study_run, answer))
        finally:
            _stop(workers, threads)
        while not answers.empty():
            study_run, answer = answers.get()
            on_ending(study_run, ending_of(study_run, answer))


def _stop(workers: list[Worker], threads: list[threading.Thread]) -> None:
    deadline = time.monotonic() + _CLOSING_S
    for worker in workers:
        worker.hang_up()
    for worker, thread in zip(workers, threads, strict=True):
        thread.join(max(deadline - time.monotonic(), 0))
        worker.kill()
        thread.join()
