"""The benchmarks run from a clone alone. What they measure is not judged here."""

import sys

from benchmarks import cases, speed


def test_the_ieee123_cases_need_no_shared_folder(tmp_path, monkeypatch, capsys):
    whole = cases.ieee123
    monkeypatch.setattr(cases, "SHARED", tmp_path / "absent")
    monkeypatch.setattr(cases, "ieee123", lambda plants: whole(plants) | {"time": {"start": "12:00", "steps": 4}})
    monkeypatch.setattr(speed, "_BARE_REPEATS", 1)
    monkeypatch.setattr(sys, "argv", ["speed", "--cases", "field", "8500_100"])
    speed.main()
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].startswith("Skipped 8500_100")
    row = dict(zip(*(line.strip("| ").split(" | ") for line in (lines[-3], lines[-1])), strict=True))
    assert (row["Case"], row["Policy"], row["Engine"]) == ("field", "eem_window", "helics")
    assert abs(float(row["Step ms"]) / float(row["Bare ms"]) / float(row["x bare"]) - 1) < 0.02
