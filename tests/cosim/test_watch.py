import json
import shutil

import numpy as np
import pytest

import cosim
from cosim.cli.app import main
from cosim.results.folder import this_process
from cosim.results.journal import JournalReader
from cosim.results.live import RECENT_STEPS, LiveView

FAULT = {"kind": "trip", "at_s": 30 * 120, "for_s": 60}
SCENARIO = {
    "time": {"step_s": 30, "steps": 125},
    "run": {"engine": "local"},
    "feeder": {"model": "ieee13", "controls": "fixed"},
    "inverters": [{"name": "big", "bus": "675", "kw": 1000}],
    "profiles": {"load": 0.5, "pv": 0.8},
    "limits": {"average": [0.9, 1.1], "instant": [0.8, 1.2], "window_s": 600},
    "controller": {"policy": "none"},
    "hil": {"devices": [{"inverter": "big", "address": "emulated", "emulator": {"faults": [FAULT]}}]},
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """A complete run, and its folder as it was before it was closed."""
    from cosim.supervision import recording

    folder = tmp_path_factory.mktemp("watch")
    close = recording.close_folder
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            recording, "close_folder", lambda *keys: (shutil.copytree(keys[0], folder / "open"), close(*keys))
        )
        return cosim.run(SCENARIO, out=folder / "run", report=False), folder / "open"


def own(folder, **changes):
    summary = json.loads((folder / "summary.json").read_text())
    (folder / "summary.json").write_text(json.dumps(summary | {"owner": this_process() | changes}))


def watch(capsys, *words):
    with pytest.raises(SystemExit) as ending:
        main(["watch", *map(str, words)])
    return ending.value.code, "".join(capsys.readouterr())


def test_a_running_run_is_shown_and_left_as_it_is(runs, capsys):
    result, folder = runs
    own(folder)
    before = {path: path.stat().st_mtime_ns for path in (folder, *folder.rglob("*"))}
    code, text = watch(capsys, folder, "--once")
    assert code == 0 and "running, 125 of 125 steps" in text and "2 tripped at big" in text
    assert text.splitlines()[-1].split() == [
        "big",
        *text.splitlines()[-1].split()[1:5],
        "800.0",
        "0.0",
        "-",
        "-",
        "good",
    ]
    v_pu = result.voltages[[voltage["name"] for voltage in result.layout["voltages"]]].to_numpy()
    highest_pu = np.sqrt((20 * 1.1**2 - (v_pu[120:] ** 2).sum(axis=0).max()) / 15)
    assert f"{v_pu[-1].max():.4f} pu at" in text and "step 5 of 20" in text and f"-{highest_pu:.4f} pu" in text
    assert before == {path: path.stat().st_mtime_ns for path in (folder, *folder.rglob("*"))}


def test_it_reads_only_the_last_steps(runs, monkeypatch):
    firsts = []
    read = JournalReader._read
    monkeypatch.setattr(JournalReader, "_read", lambda self, first, n: (firsts.append(first), read(self, first, n))[1])
    LiveView(runs[1]).text()
    assert min(firsts) == 125 - RECENT_STEPS


def test_it_ends_on_a_dead_run_a_closed_one_and_no_run(runs, capsys, tmp_path):
    result, folder = runs
    own(folder, created=0)
    code, text = watch(capsys, folder)
    assert code == 0 and "DEAD" in text and "hil restore" in text
    assert "complete, 125 of 125 steps" in watch(capsys, result.folder)[1]
    code, text = watch(capsys, tmp_path)
    assert code == 2 and "not a run folder" in text
