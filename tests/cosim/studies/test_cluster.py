"""Against a real scheduler and worker processes on loopback."""

import json
import signal
import subprocess
import sys

import pandas as pd
import psutil
import pytest

import cosim
from cosim.studies.remote_job import run_remote_job
from cosim.validation.verdict import validate

distributed = pytest.importorskip("distributed")

CAPPED = ["--set", "controller.policy=mine:Capped"]


@pytest.fixture(scope="module")
def scheduler():
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with distributed.LocalCluster(n_workers=0, scheduler_kwargs={"dashboard": False}, **options) as cluster:
        yield cluster.scheduler


@pytest.fixture(scope="module")
def start_workers(scheduler, tmp_path_factory):
    """Two, when first asked for."""
    folder, workers = tmp_path_factory.mktemp("workers"), []
    command = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler.address, "--nthreads=1", "--no-nanny"]
    command += ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0", f"--local-directory={folder}"]

    def start():
        while len(workers) < 2:
            workers.append(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL))
        return workers

    yield start
    for worker in workers:
        worker.kill()
        worker.wait()


def test_workers_that_cannot_see_the_files_send_back_runs_that_validate_here(
    project, scheduler, start_workers, tmp_path
):
    out = tmp_path / "out"
    words = ["sweep", *CAPPED, "--out", out, "--vary"]
    process = project.start(*words, "controller.options.share=0.25,-1", "--scheduler", scheduler.address)
    project.wait_for(lambda: len(scheduler.tasks) == 3 or process.poll() is not None)  # the files, and two runs
    hidden = project.folder.rename(tmp_path / "hidden")
    start_workers()
    output = process.communicate(timeout=240)[0]
    hidden.rename(project.folder)

    table = pd.read_parquet(out / "sweep.parquet")
    assert process.returncode == 3 and list(table.status) == ["complete", "failed"], output
    assert "a negative share" in table.cause[1]
    assert "a negative share" in (out / table.folder[1] / "logs" / "controller.log").read_text()
    run = cosim.load(out / table.folder[0])
    assert list(run.inverters.p_kw) == pytest.approx([750] * 4, rel=1e-4)
    validation = validate(run)
    assert validation.passed and validation["replay"].status == validation["feeder_files"].status == "passed"
    code, output = project.call(*words, "controller.options.share=0.25")
    assert code == 0 and "1 had already finished" in output


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_the_runs_on_the_workers(project, scheduler, start_workers, tmp_path):
    workers = [psutil.Process(worker.pid) for worker in start_workers()]

    def family():
        return [child for worker in workers for child in worker.children(recursive=True)]

    stuck = ["--set", "controller.options.share=2", "--set", "run.engine=helics", "--scheduler", scheduler.address]
    process = project.start("sweep", *CAPPED, *stuck, "--out", tmp_path / "out")
    project.wait_for(lambda: len(family()) >= 5)
    running = family()
    process.send_signal(signal.SIGINT)
    process.communicate(timeout=60)
    assert process.returncode == 130
    project.wait_for(lambda: not project.alive(running))
    assert len(project.alive(workers)) == 2


def test_a_worker_of_another_release_refuses():
    answer, packed = run_remote_job(json.dumps({"version": "0.0.1"}), b"", lambda: False)
    assert answer["status"] == "failed" and "0.0.1" in answer["cause"] and not packed
