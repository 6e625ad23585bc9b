import re
from pathlib import Path

import pytest

PAGE = Path(__file__).resolve().parents[2] / "docs" / "python.md"


def test_the_examples_run(tmp_path, monkeypatch):
    pytest.importorskip("gymnasium")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for code in re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL):
        exec(code, names)
    assert names["result"].inverters.q_kvar[0] == pytest.approx(-500, abs=0.01)
    assert set(re.findall(r"`(\w+)`", PAGE.read_text(encoding="utf-8"))) >= {
        *names["observation"],
        *names["info"]["totals"],
    }
