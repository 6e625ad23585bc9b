"""The tutorial, followed from top to bottom in an empty folder, as a reader would."""

import re
import shlex
from pathlib import Path

import pytest

import cosim
from cosim.cli.app import main

TUTORIAL = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text(encoding="utf-8")
BLOCK = re.compile(r"(?:as `(?P<file>[\w.]+)`:\n\n)?```(?P<language>\w+)\n(?P<text>.*?)```", re.DOTALL)


def words_of(line):
    return [float(word) if re.fullmatch(r"-?\d+\.\d+", word) else word for word in line.split()]


def expected(line):
    """Numbers may differ by 1%, as solvers round differently from machine to machine."""
    return [pytest.approx(word, rel=0.01) if isinstance(word, float) else word for word in words_of(line)]


def test_its_commands_run_and_print_what_it_shows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)  # the program's handlers must not outlive the test
    blocks, printed = list(BLOCK.finditer(TUTORIAL)), ""
    assert 2 * len(blocks) == TUTORIAL.count("```")
    for file, language, text in (block.groups() for block in blocks):
        if file:
            Path(file).write_text(text, encoding="utf-8")
        elif language == "python":
            exec(text, {})
            assert capsys.readouterr().out
        elif language == "sh":
            for program, *words in map(shlex.split, text.replace("\\\n", "").splitlines()):
                with pytest.raises(SystemExit) as stop:
                    main(words)
                printed = "".join(capsys.readouterr())
                assert (program, stop.value.code) == ("eem-cosim", 0), printed
        else:
            assert language == "text"
            for shown in map(expected, text.splitlines()):
                assert shown in [words_of(line)[: len(shown)] for line in printed.splitlines()], printed

    (plant,) = cosim.load("measured").layout["inverters"]
    assert (plant["name"], plant["kw"]) == ("pv_farm", 1500)
    assert cosim.load("measured").inverters.available_kw[0] == pytest.approx(0.88 * 1500, rel=0.01)
    assert cosim.load("policies/integral-Integral").summary["windows_overloaded"]
    assert "EMULATED" in Path("bench/report.html").read_text(encoding="utf-8")
    assert cosim.load("bench").devices.q_measured_kvar.min() < -100
