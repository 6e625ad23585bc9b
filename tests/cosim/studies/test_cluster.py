"""Against a real scheduler and worker processes on loopback."""

import json
import re
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import psutil
import pytest

import cosim
from cosim.studies.remote_job import run_remote_job
from cosim.validation.verdict import validate

distributed = pytest.importorskip("distributed")

CAPPED = ["--set", "controller.policy=mine:Capped"]


def documented(program):
    """The options of the manual's command, but for its thread count."""
    manual = (Path(__file__).parents[3] / "docs" / "studies.md").read_text(encoding="utf-8")
    options = re.search(rf"dask {program} .*?(--.*)", manual)[1]
    # Before anything is started: without it, a status page listens on every interface.
    assert "--dashboard-address 127.0.0.1:0" in options
    return re.sub(r"--nthreads \d+", "", options).split()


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
    command += [*documented("worker"), f"--local-directory={folder}"]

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


def test_a_hosting_search_asks_the_cluster_for_one_size_after_another(project, scheduler, start_workers, tmp_path):
    start_workers()
    words = ["hosting", "--policies", "none", "--tolerance-pct", "50", "--max-kw", "1200", "--out", tmp_path / "out"]
    code, output = project.call(*words, "--scheduler", scheduler.address)
    trials = pd.read_csv(tmp_path / "out" / "trials.csv")
    assert code == 0 and len(trials) > 2 and trials.passed.any(), output
    assert list(trials.passed) == [validate(cosim.load(tmp_path / "out" / run)).passed for run in trials.folder]


def test_a_worker_of_another_release_refuses():
    answer, packed = run_remote_job(json.dumps({"version": "0.0.1"}), b"", lambda: False)
    assert answer["status"] == "failed" and "0.0.1" in answer["cause"] and not packed


def test_the_documented_commands_listen_on_loopback_only(scheduler, start_workers, project, tmp_path):
    command = [sys.executable, "-m", "distributed.cli.dask_scheduler", *documented("scheduler"), "--port=0"]
    process = psutil.Popen([*command, f"--scheduler-file={tmp_path / 'up'}"], cwd=tmp_path, stderr=subprocess.DEVNULL)
    try:
        workers = [psutil.Process(worker.pid) for worker in start_workers()]
        project.wait_for(lambda: (tmp_path / "up").exists() and len(scheduler.workers) == 2)
        for each in (process, *workers):
            assert {item.laddr.ip for item in each.net_connections() if item.status == "LISTEN"} == {"127.0.0.1"}
    finally:
        process.kill()
        process.wait()
