"""What can befall a run folder after its last step."""

import json
import shutil
import time
from pathlib import Path

import pytest
import yaml

import cosim
from cosim.cli.app import main
from cosim.simulation.pacing import Pacer

FEEDER = Path(cosim.__file__).parents[1] / "feeders" / "models" / "ieee13"
SCENARIO = {
    "time": {"start": "11:00", "step_s": 60, "steps": 4},
    "feeder": {"model": "../model/master.dss"},
    "inverters": [{"name": "a", "bus": "675", "kw": 500}],
    "profiles": {"pv": {"file": "sun.csv"}},
    "limits": {"average": [0.9, 1.1], "instant": [0.9, 1.1]},
    "controller": {"policy": "mine:Mine"},
    "run": {"engine": "local"},
}
MINE = """
class Mine:
    def __init__(self, setup):
        pass

    def decide(self, forecast, measurement):
        assert forecast.step != 2 or not __import__("os").path.exists(__file__ + ".broken")
        return forecast.available_kw, 0
"""


@pytest.fixture
def project(tmp_path):
    folder = tmp_path / "secret client"
    shutil.copytree(FEEDER, folder / "model")
    (folder / "study").mkdir()
    (folder / "study" / "s.yaml").write_text(yaml.safe_dump(SCENARIO))
    (folder / "study" / "sun.csv").write_text("time,sun\n11:00,0.3\n11:10,0.9\n")
    (folder / "study" / "mine.py").write_text(MINE)
    return folder


@pytest.fixture
def command(capsys):
    def call(*words):
        with pytest.raises(SystemExit) as ending:
            main(list(map(str, words)))
        return ending.value.code, "".join(capsys.readouterr())

    return call


def run(project, **options):
    return cosim.run(project / "study" / "s.yaml", out=project / "study" / "runs" / "one", **options)


def test_a_project_that_is_moved_resumes_and_validates_and_its_report_names_no_folder(project, tmp_path, command):
    (project / "study" / "mine.py.broken").touch()
    with pytest.raises(cosim.RunFailed):
        run(project, report=False)
    (project / "study" / "mine.py.broken").unlink()
    moved = project.rename(tmp_path / "archive")
    folder = moved / "study" / "runs" / "one"
    assert command("resume", folder)[0] == 0
    verdict, page = (folder / "validation.json").read_bytes(), (folder / "report.html").read_text(encoding="utf-8")
    statuses = {check["name"]: check["status"] for check in json.loads(verdict)["checks"]}
    assert json.loads(verdict)["passed"] and statuses["replay"] == statuses["profile_files"] == "passed"
    assert "sun.csv" in page and "secret client" not in page and tmp_path.name not in page

    shutil.rmtree(moved / "model")
    code, text = command("validate", folder)
    assert code == 1 and "left as it was" in text and (folder / "validation.json").read_bytes() == verdict
    assert command("report", folder, "--out", tmp_path / "again")[0] == 0
    page = (tmp_path / "again" / "report.html").read_text(encoding="utf-8")
    assert "there is no file master.dss" in page and "secret client" not in page


def test_resume_writes_the_report_that_a_kill_cut_short(project, command):
    folder = run(project, report=False).folder
    (folder / "report.html.77.partial").touch()
    code, text = command("resume", folder)
    assert code == 0 and "Validation passed" in text
    assert [path.name for path in folder.glob("report*")] == ["report.html"]


def test_no_key_of_the_summary_can_go_missing_with_a_traceback(project, command):
    folder = run(project, report=False).folder
    summary = json.loads((folder / "summary.json").read_text())
    released = json.loads((Path(__file__).parents[1] / "format_1" / "complete" / "summary.json").read_text())
    for key in released:
        (folder / "summary.json").write_text(json.dumps({name: summary[name] for name in summary.keys() - {key}}))
        code, text = command("validate", folder)
        assert code == 2 and f"no {key}" in text
    (folder / "summary.json").write_text(json.dumps(summary | {"cost": "much"}))
    assert "its cost cannot be 'much'" in command("report", folder)[1]
    (folder / "summary.json").write_text(json.dumps({key: summary[key] for key in released}))
    assert command("resume", folder)[0] == 0


@pytest.mark.parametrize("refusals", [2, 99])
def test_a_summary_that_a_reader_holds_open_as_on_windows(project, monkeypatch, refusals):
    replace, refused = Path.replace, []

    def held_open(partial, path):
        if path.name == "summary.json" and "owner" not in partial.read_text() and len(refused) < refusals:
            refused.append(path)
            raise PermissionError(13, "Access is denied")
        return replace(partial, path)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", held_open)
        patch.setattr("cosim.files._REPLACE_WAITS_S", (0,) * 5)
        if refusals == 2:
            assert run(project, report=False).summary["status"] == "complete" and len(refused) == 2
            return
        with pytest.raises(cosim.RunFailed, match=r"summary\.json could not be replaced: Access is denied"):
            run(project, report=False)
    assert cosim.resume(refused[0].parent, report=False).summary["status"] == "complete"


def test_pacing_does_not_go_by_a_clock_that_ticks_as_on_windows(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    monkeypatch.setattr(time, "monotonic", lambda: now[0] // (1 / 64) / 64)
    monkeypatch.setattr(time, "sleep", lambda seconds: now.append(now.pop() + seconds))
    pacer = Pacer(0.01, lambda *_: None)
    for step in range(10):
        pacer.wait(step)
        assert now[0] == pytest.approx(step / 100)
