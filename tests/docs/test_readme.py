"""The README's figures for the paper's hour, read from the README itself."""

import re
from pathlib import Path

import pytest

import cosim

README = " ".join((Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8").split())


@pytest.mark.parametrize(
    ("policy", "words", "published", "windows_out"), [("dem", "deterministic", -565, 0), ("eem", "ergodic", -589, 6)]
)
def test_the_papers_hour_costs_what_the_readme_says(tmp_path, policy, words, published, windows_out):
    found = re.search(rf"{words} [a-z ]+ (-\d+\.\d) \((?:paper: )?(-\d+)\)", README)
    assert found, f"the README no longer gives the {words} policy's cost as '-123.4 (paper: -123)'"
    ours, theirs = map(float, found.groups())
    overrides = {"controller.policy": policy, "run.engine": "local"}
    summary = cosim.run("paper_gaussian", out=tmp_path, overrides=overrides, report=False).summary
    assert summary["cost"] == pytest.approx(ours, abs=0.05)
    assert theirs == published == pytest.approx(summary["cost"], rel=0.01)  # its random draws are not known
    assert (summary["windows_out"], summary["windows"]) == (windows_out, 6)
