"""The benchmarks run from a clone alone. Their times are not judged here."""

import sys

import pytest

from benchmarks import cases, control, speed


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


@pytest.mark.parametrize(("feeder", "fleet"), [("ieee13", "roofs"), ("ieee123", "plants"), ("sce56", "plants")])
def test_a_quick_part_of_the_control_benchmark_keeps_the_limits(feeder, fleet):
    for case in control.cases(feeder, fleet, seed=7, steps=20):
        field, ideal = (control.outcome(case, controller) for controller in ("field", "ideal"))
        assert field["windows out"] == ideal["windows out"] == ideal["steps out"] == 0, case.name
        assert field["steps out"] <= 1, case.name


def test_the_control_benchmark_counts_a_broken_limit():
    (case,) = control.cases("sce56", "plants", seed=7, steps=20)
    sunny = case.scenario | {"profiles": case.scenario["profiles"] | {"pv": 1}}
    sunny["limits"] = sunny["limits"] | {"average": [0.9, 1.0], "instant": [0.9, 1.0]}
    found = control.outcome(control.Case("sunny", sunny), "volt_var")
    assert (found["windows out"], found["steps out"]) == (1, 20)
