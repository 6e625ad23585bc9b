"""The Python examples of docs/run-folder.md."""

import re
from pathlib import Path

import pytest

PAGE = (Path(__file__).parents[2] / "docs" / "run-folder.md").read_text(encoding="utf-8")


def test_the_example_that_steps_a_run(capsys):
    example, names = re.search(r"### Stepping a run.*?```python\n(.*?)```", PAGE, re.DOTALL)[1], {}
    exec(example, names)
    assert len(capsys.readouterr().out.splitlines()) == 11
    assert names["result"].grid.p_kw == pytest.approx(0.8 * names["forecast"].available_kw, rel=1e-4)
