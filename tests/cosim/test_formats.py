"""Run folders as each released format wrote them, which must open for ever. Never write these fixtures again."""

import json
import shutil
from pathlib import Path

import pytest

import cosim
from cosim.postprocessing import write_both
from cosim.results.folder import TABLES

FORMAT_1 = Path(__file__).with_name("format_1")


@pytest.mark.parametrize(("name", "status"), [("complete", "complete"), ("killed", "interrupted")])
def test_format_1_opens_whole_and_replays(tmp_path, name, status):
    result, complete = cosim.load(FORMAT_1 / name), cosim.load(FORMAT_1 / "complete")
    written = json.loads((FORMAT_1 / "complete" / "summary.json").read_text())
    assert (result.summary["status"], result.summary["steps"]) == (status, 4)
    assert result.summary["cost"] == pytest.approx(written["cost"]) == result.steps.cost.sum()
    for path in (FORMAT_1 / "complete").glob("*.parquet"):
        assert path.stem in TABLES
        assert getattr(result, path.stem).equals(getattr(complete, path.stem))
    checks = {check.name: check.status for check in write_both(result, tmp_path).checks}
    assert checks["replay"] == checks["summary"] == checks["delivery"] == "passed"
    assert (tmp_path / "report.html").is_file()


def test_a_later_format_is_refused_by_name(tmp_path):
    folder = shutil.copytree(FORMAT_1 / "complete", tmp_path / "run")
    (folder / "summary.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(cosim.RunFolderError, match="format 99, from a later release"):
        cosim.load(folder)
