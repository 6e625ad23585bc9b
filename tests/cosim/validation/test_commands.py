"""The commands, on sound runs and on every kind of broken one."""

import csv
import errno
import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import cosim
from cosim.postprocessing import postprocess
from cosim.results.export import as_text
from cosim.validation.outcome import TITLES


def written(folder):
    content = json.loads((folder / "validation.json").read_text())
    return content | {check["name"]: check for check in content["checks"]}


def test_validate_prints_each_check_and_exits_by_the_verdict(good, command):
    code, text = command("validate", good.folder)
    assert code == 0 and written(good.folder)["passed"]
    assert len(text.splitlines()) == len(written(good.folder)["checks"]) + 1
    good.change("voltages", [3], "end.1", float("nan"))
    code, text = command("validate", good.folder)
    assert code == 1 and not written(good.folder)["passed"]
    assert "end.1 (phase A) at 12:03:00: no value" in text


@pytest.mark.parametrize("killed", [False, True])
def test_a_run_that_ended_early_after_an_unconverged_step(broken_run, copy_of, command, killed):
    run = copy_of(broken_run)
    if killed:
        run.edit_summary(status="interrupted", cause="the run was killed", tables_written=False)
        for table in run.folder.glob("*.parquet"):
            table.unlink()
    assert [command(name, run.folder)[0] for name in ("validate", "report", "export")] == [1, 0, 0]
    found = written(run.folder)
    assert "9 of 24 steps" in found["completion"]["message"]
    assert found["completion"]["status"] == found["convergence"]["status"] == "failed"
    assert (found["replay"]["status"], found["replay"]["figures"]["steps_judged"]) == ("passed", 8)
    assert (found["summary"]["status"], found["model"]["status"]) == ("passed", "not_checked")
    assert "in only 8 of 24 steps" in (run.folder / "report.html").read_text(encoding="utf-8")


def test_a_run_with_no_steps_passes_nothing_about_them(broken_run, copy_of, command):
    run = copy_of(broken_run)
    journal = run.folder / "journal.bin"
    journal.write_bytes(journal.read_bytes().partition(b"\n")[0] + b"\n")
    run.edit_summary(tables_written=False)
    assert [command(name, run.folder)[0] for name in ("validate", "report", "export")] == [1, 0, 0]
    assert run.validate().titles("passed") == ["Feeder files", "Profile files", TITLES["compiled"], "Summary figures"]


@pytest.mark.parametrize("name", ["validate", "report", "export"])
def test_a_read_only_folder_gives_a_clear_message(good, command, monkeypatch, tmp_path, name):
    """Permissions do not bind the superuser, so the refusal is put where the system would give it."""
    path_open = Path.open

    def refusing(path, mode="r", *arguments, **options):
        if "w" in mode and good.folder in path.parents:
            raise OSError(errno.EROFS, "Read-only file system")
        return path_open(path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", refusing)
    code, text = command(name, good.folder, *["--overwrite"] * (name == "export"))
    assert code == 2 and "Read-only file system; choose another folder with --out" in text
    assert "NOT written" in postprocess(cosim.load(good.folder))
    assert command(name, good.folder, "--out", tmp_path / "elsewhere")[0] == 0
    assert list((tmp_path / "elsewhere").iterdir())


@pytest.mark.parametrize("name", ["validate", "report", "export"])
def test_a_folder_that_is_not_a_run(command, tmp_path, name):
    code, text = command(name, tmp_path)
    assert code == 2 and "not a run folder" in text


@pytest.mark.parametrize(("old", "new", "cause"), [("0.95", "0.94", "not those"), ("seed: 0", "seed: x", "seed")])
def test_an_edited_scenario_is_not_silently_ignored(good, command, old, new, cause):
    good.edit_scenario(old, new)
    code, text = command("validate", good.folder)
    assert code == 2 and cause in text


def test_postprocessing_imports_nothing_heavy(good):
    script = (
        "import sys, cosim, cosim.postprocessing; print(cosim.postprocessing.postprocess(cosim.load(sys.argv[1])));"
        "print([name for name in ('pandas', 'plotly', 'matplotlib', 'scipy') if name in sys.modules])"
    )
    output = subprocess.check_output([sys.executable, "-c", script, good.folder], cwd=Path(cosim.__file__).parents[1])
    verdict, heavy = output.decode().splitlines()
    assert verdict.startswith("Validation passed") and heavy == "[]"


def test_export_keeps_every_digit_and_no_name_is_a_formula(good, command):
    assert command("export", good.folder)[0] == 0
    for table in ("steps", "voltages", "loads"):
        frame = good.table(table)
        exact = dict.fromkeys(frame.select_dtypes("number"), lambda cell: float(cell or "nan"))
        exported = pd.read_csv(good.folder / "csv" / f"{table}.csv", converters=exact)
        pd.testing.assert_frame_equal(exported, frame, check_exact=True, check_dtype=False)
    with (good.folder / "csv" / "inverters.csv").open(encoding="utf-8-sig", newline="") as file:
        assert {row["inverter"] for row in csv.DictReader(file)} == {"'=1+1", "<a href='//x'>b</a></script>"}
    code, text = command("export", good.folder)
    assert code == 2 and "already exists" in text
    assert command("export", good.folder, "--overwrite")[0] == 0


@pytest.mark.parametrize(
    ("name", "cell"),
    [("@a", "'@a"), ("+1", "'+1"), ("-x", "'-x"), (" =1", "' =1"), ("a;=1", "a;'=1"), ("799.1-2", "799.1-2")],
)
def test_formulas_become_text(name, cell):
    assert as_text(name) == cell
