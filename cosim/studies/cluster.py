"""Run a study's runs on the workers of a Dask scheduler."""

import logging
import queue
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from cosim.errors import RunFolderError, ScenarioError
from cosim.scenario.errors import Problem
from cosim.studies.local import POLL_S, ending_of
from cosim.studies.remote_job import pack_inputs, pack_order, unpack_run
from cosim.studies.study_run import Ending, OnEnding, StudyRun
from cosim.supervision import interrupts

_CONNECT_S = 10


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """A client. Raises ScenarioError."""
    try:
        from distributed import Client
    except ImportError:
        message = 'this needs Dask, which is an extra; in a clone, run: pip install ".[cluster]"'
        raise ScenarioError([Problem("--scheduler", message)]) from None
    for name in ("distributed", "distributed.client"):  # each failure is told once, as a run's cause
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        if not address.strip():
            raise ValueError("the address is empty")  # Dask would start a cluster of its own
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except Exception as error:
        message = f"no Dask scheduler answers at {address} ({error}); give the address that `dask scheduler` prints"
        raise ScenarioError([Problem("--scheduler", message)]) from None
    try:
        yield client
    finally:
        with suppress(Exception):
            client.close()


def run_on_cluster(
    client: Any, study_runs: Sequence[StudyRun], on_ending: OnEnding, remark: Callable[[str], None]
) -> None:
    """Ends early on an interrupt. Closing the client then stops the runs that have begun."""
    done: queue.SimpleQueue[Any] = queue.SimpleQueue()
    waiting = {}
    sent_inputs: dict[tuple[Any, ...], Any] = {}
    task = _task()

    def submit(further: Sequence[StudyRun]) -> None:
        with warnings.catch_warnings(action="ignore"):  # of large tasks; scattered data would be lost with its worker
            for study_run in further:
                if interrupts.pending():
                    return
                files = tuple(study_run.variant.file_hashes)
                if files not in sent_inputs:
                    try:
                        sent_inputs[files] = client.submit(bytes, pack_inputs(study_run.variant), pure=False)
                    except OSError as error:
                        raise ScenarioError([Problem("scenario", f"{error.filename}: {error.strerror}")]) from None
                future = client.submit(task, pack_order(study_run), sent_inputs[files], pure=False)
                waiting[future] = study_run
                future.add_done_callback(done.put)

    submit(study_runs)
    if waiting and not client.nthreads():
        remark("The scheduler has no worker yet; waiting for one.")
    with interrupts.held(raise_after=False):
        while waiting and not interrupts.pending():
            with suppress(queue.Empty):
                future = done.get(timeout=POLL_S)
                study_run = waiting.pop(future)
                submit(on_ending(study_run, _fetch(study_run, future)) or ())
                future.release()


def _fetch(study_run: StudyRun, future: Any) -> Ending:
    try:
        answer, packed = future.result()
    except Exception as error:
        return Ending("failed", f"the cluster gave no result: {type(error).__name__}: {error}")
    try:
        unpack_run(study_run, packed)
    except (OSError, RunFolderError) as error:
        return Ending("failed", f"the run could not be saved: {error}")
    return ending_of(study_run, answer)


def _task() -> Callable[[str, bytes], Any]:
    """A nested function travels by value, so the scheduler needs no eem-cosim."""

    def eem_cosim_run(order: str, inputs: bytes) -> Any:
        from distributed import get_worker

        try:
            from cosim.studies.remote_job import run_remote_job
        except ImportError as error:
            return {"status": "failed", "cause": f"eem-cosim is not installed on the worker ({error})"}, b""
        worker = get_worker()
        key = worker.get_current_task()
        # Dask cannot stop a running task; it only marks it, as it does when the client has gone.
        return run_remote_job(order, inputs, lambda: getattr(worker.state.tasks.get(key), "state", "") != "executing")

    return eem_cosim_run
