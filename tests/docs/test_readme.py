"""The README's results, read from the README itself."""

import json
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


@pytest.mark.parametrize(
    ("policy", "taps"), [("volt_var", "fixed"), ("volt_var", "auto"), ("eem_window", "dispatched")]
)
def test_the_field_scenario_gives_the_readmes_row(tmp_path, policy, taps):
    found = re.search(rf"\| `{taps}` \| `{policy}` \| ([\d.]+) \| ([\d.]+)% \| \S+ \| (\d+) \| (\d+) \|", README)
    assert found, f"the README's table has no row for {policy} with {taps} taps"
    cost, curtailed_pct, steps_out, windows_out = map(float, found.groups())
    overrides = {"controller.policy": policy, "feeder.controls": taps, "run.engine": "local"}
    result = cosim.run("ieee123_field", out=tmp_path, overrides=overrides, report=policy == "eem_window")
    summary = result.summary
    assert summary["cost"] == pytest.approx(cost, rel=0.01)
    assert 100 * summary["curtailed_kwh"] / summary["available_kwh"] == pytest.approx(curtailed_pct, abs=0.2)
    assert (summary["steps_out"], summary["windows_out"]) == (steps_out, windows_out)
    if policy == "eem_window":
        checks = json.loads((tmp_path / "validation.json").read_text())["checks"]
        assert "failed" not in {check["status"] for check in checks}
