import signal
import sys

import pandas as pd
import psutil
import pytest
from typer.testing import CliRunner

import cosim
from cosim.cli.app import app
from cosim.studies import sweep
from cosim.studies.grid import read_axes
from cosim.studies.local import run_here

CAPPED = ["--set", "controller.policy=mine:Capped"]


def plan(project, *vary, overrides=("controller.policy=mine:Capped",)):
    cells = sweep.check_cells(project.scenario, overrides, read_axes(vary, None), 1)
    return [run for cell in cells for run in cell.study_runs(project.folder.parent / "out")]


@pytest.mark.parametrize(
    ("typed", "values"),
    [
        ("time.start=09:30, 12:00", ("09:30", "12:00")),
        ("limits.average=[0.98,1.02],[0.95, 1.05]", ("[0.98,1.02]", "[0.95, 1.05]")),
        ("profiles.pv={file: 'a,}.csv', columns: [1, 2]},0.5", ("{file: 'a,}.csv', columns: [1, 2]}", "0.5")),
        ("name=\"a,b\",it's,o'clock", ('"a,b"', "it's", "o'clock")),
    ],
)
def test_values_are_split_at_the_outer_commas(typed, values):
    assert read_axes([typed], None)[0].values == values


def test_only_numbers_are_numbers():
    axes = read_axes(["controller.step_size=1e-3,2", "inverters.0.bus=114.1,114.10", "time.speed=max,2"], None)
    assert [axis.numbers() for axis in axes] == [{"1e-3": 0.001, "2": 2}, None, None]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--vary", "inverters.pv.bus=a,nowhere"], "no bus 'nowhere'"),
        (["--vary", "time.stepz=1,2"], "steps"),
        (["--vary", "time.steps"], "key=a,b"),
        (["--vary", "time.steps=2,2.0"], "same value twice"),
        (["--vary", "time.steps=2,3", "--vary", "time={steps: 4}"], "undo"),
        (["--vary", "seed=1,2", "--seeds", "2"], "not both"),
        (["--vary", "seed=1,-2"], "seed"),
        (["--seeds", "1000000"], "limit"),
        (["--vary", "hil.devices=[],[{inverter: pv, address: 'rtu://no-such-port'}]"], "never contacts real devices"),
        (["--arm"], "--arm"),
    ],
)
def test_every_variant_is_checked_before_any_runs(project, tmp_path, words, cause):
    done = CliRunner().invoke(app, ["sweep", str(project.scenario), "--out", str(tmp_path / "out"), *words])
    assert done.exit_code == 2 and cause in done.output
    assert not (tmp_path / "out").exists()


def test_without_dask_the_message_names_the_extra(project, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    done = CliRunner().invoke(app, ["sweep", str(project.scenario), "--scheduler", "inproc://unused"])
    assert done.exit_code == 2 and ".[cluster]" in done.output


@pytest.mark.parametrize("name", ["sun.csv", "library/loads.dss", "mine.py", "helpers/caps.py"])
def test_a_changed_input_makes_another_run(project, name):
    before = plan(project)[0].folder
    assert plan(project)[0].folder == before
    with (project.folder / name).open("a") as file:
        file.write("\n")
    assert plan(project)[0].folder != before


def test_a_changed_key_makes_another_run(project):
    folders = {plan(project, overrides=[f"prices.grid={price}"])[0].folder for price in (0.2, 0.3)}
    assert len(folders) == 2 and [run.scenario.seed for run in plan(project, "seed=7,3")] == [7, 3]


def test_an_input_that_changes_during_the_study_fails_the_run(project):
    study_runs, endings = plan(project), []
    (project.folder / "sun.csv").write_text("time,pv\n12:00,1\n13:00,1\n")
    run_here(study_runs, 1, lambda _, ending: endings.append(ending))
    assert [(ending.status, ending.cause) for ending in endings] == [
        ("failed", "sun.csv changed after the study began")
    ]


def test_a_sweep_keeps_its_failures_gives_means_and_skips_what_is_finished(project, tmp_path):
    out = tmp_path / "out"
    code, output = project.call("sweep", *CAPPED, "--vary", "controller.options.share=-1,0.25", "--out", out)
    table = pd.read_parquet(out / "sweep.parquet")
    assert code == 3 and "Traceback" not in output
    assert list(table["controller.options.share"]) == [-1, 0.25] and list(table.status) == ["failed", "complete"]
    assert "a negative share" in table.cause[0] and pd.isna(table.cost[0])
    assert "a negative share" in (out / "report.html").read_text(encoding="utf-8")
    summary = out / table.folder[1] / "summary.json"
    written = summary.stat().st_mtime_ns

    code, output = project.call("sweep", *CAPPED, "--vary", "controller.options.share=0.25", "--seeds=2", "--out", out)
    table = pd.read_parquet(out / "sweep.parquet")
    assert code == 0 and summary.stat().st_mtime_ns == written and list(table.seed) == [0, 1]
    assert list(table.cost) == pytest.approx([cosim.load(out / name).steps.cost.sum() for name in table.folder])
    assert table.cost[0] != table.cost[1] and list(table.curtailed_kwh) == pytest.approx([50, 50], rel=1e-4)
    means = f"{table.cost.mean():.2f} \N{PLUS-MINUS SIGN} {table.cost.std():.2f}"
    assert means in output and means in (out / "report.html").read_text(encoding="utf-8")


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_no_process_is_left(project, tmp_path, name):
    out = tmp_path / "out"
    stuck = ["--set", "controller.options.share=2"]
    process = project.start("sweep", *CAPPED, *stuck, "--seeds", "2", "--jobs", "1", "--out", out)
    project.wait_for(lambda: any(out.glob("runs/*/logs/controller.log")))
    family = psutil.Process(process.pid).children(recursive=True)
    assert len(family) == 1  # a study's engine is the local one
    process.send_signal(getattr(signal, name))
    process.communicate(timeout=60)
    if name == "SIGINT":
        assert process.returncode == 130 and not project.alive(family)
        assert list(pd.read_parquet(out / "sweep.parquet").status) == ["interrupted", "not_run"]
    project.wait_for(lambda: not project.alive(family))
