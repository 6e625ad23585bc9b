"""Windows are judged against both average limits, to the documented 0.0005 pu."""

import json

import pytest

import cosim
from tests.eem.closed_loop import weak_line


@pytest.mark.parametrize(("source_pu", "out"), [(0.9794, True), (0.9796, False), (1.0204, False), (1.0206, True)])
def test_a_window_is_out_just_beyond_either_limit(tmp_path, source_pu, out):
    """No power flows, so every voltage is the source's. The limits are 0.98-1.02 pu."""
    overrides = {
        "feeder.commands": [f"edit vsource.source pu={source_pu}"],
        "profiles": {"load": 0, "pv": 0},
        "limits.window_s": 60,
        "controller.policy": "none",
        "run.engine": "local",
    }
    result = cosim.run(weak_line(tmp_path, steps=3), out=tmp_path / "run", overrides=overrides)
    assert result.voltages.drop(columns="step").to_numpy() == pytest.approx(source_pu, abs=1e-6)
    assert [result.summary[key] for key in ("windows", "windows_out", "steps_out")] == [2, 2 * out, 0]
    checks = json.loads((result.folder / "validation.json").read_text(encoding="utf-8"))["checks"]
    assert {check["name"] for check in checks if check["status"] == "failed"} == (
        {"window_voltage", "run_voltage"} if out else set()
    )
