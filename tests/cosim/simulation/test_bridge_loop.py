"""Emulated devices in the closed loop, in one process."""

import numpy as np
import pytest

import cosim
from cosim.validation.verdict import validate

SCENARIO = {
    "name": "lab",
    "time": {"start": "12:00", "step_s": 30, "steps": 12},
    "run": {"engine": "local"},
    "feeder": {"model": "ieee13", "controls": "fixed"},
    "inverters": [{"name": "big", "bus": "675", "kw": 2500, "overload": 1.1}],
    "profiles": {"load": 0.5, "pv": 0.8},
    "prices": {"grid": 0.30, "feed_in": 0.15},
    "limits": {"average": [0.8, 1.2], "instant": [0.8, 1.2], "window_s": 60},
    "controller": {"policy": "none"},
}
# So steep that plain repetition swings from one end of the curve to the other.
STEEP = {"controller.policy": "volt_var", "controller.curves.volt_var": [[1.04, 0.44], [1.05, -0.44]]}


def run(out, overrides=None, **device):
    devices = {"hil.devices": [{"inverter": "big", "address": "emulated", **device}]} if device else {}
    return cosim.run(SCENARIO, out=out, overrides={**(overrides or {}), **devices}, report=False)


@pytest.mark.parametrize(
    ("fault", "quality", "state"), [("trip", "tripped", "fault"), ("no_measurement", "asleep", "unknown")]
)
def test_a_trip_or_sleep_feeds_nothing_and_is_no_curtailment(tmp_path, fault, quality, state):
    overrides = {"controller.policy": "dem", "profiles.pv": 0.1}  # so that the site is short of sun
    result = run(tmp_path, overrides, emulator={"faults": [{"kind": fault, "at_s": 90, "for_s": 180}]})
    out = slice(3, 9)
    assert set(result.devices.quality[out]) == {quality} and set(result.devices.state[out]) == {state}
    assert np.abs(result.inverters[["p_kw", "q_kvar"]][out]).to_numpy().max() < 1e-3
    assert result.summary["tripped_kwh"] == pytest.approx(250 * 180 / 3600)
    assert result.steps.curtailed_kw[:9].max() < 1 and result.inverters.p_kw.iloc[-1] == pytest.approx(250, abs=1)
    validation = validate(result)
    assert validation.passed and f"6 steps marked {quality}" in validation["device_tracking"].message
    assert ("AC overvoltage" in validation["device_tracking"].message) == (fault == "trip")


def test_a_device_that_reports_a_tenth_too_much_is_caught_by_its_meter(tmp_path):
    honest = validate(run(tmp_path / "honest", meter={}))
    assert honest["device_meter"].status == "passed"
    result = run(tmp_path / "boastful", meter={}, emulator={"faults": [{"kind": "over_reports"}]})
    np.testing.assert_allclose(result.inverters.p_kw, 2000, rtol=1e-4)
    check = validate(result)["device_meter"]
    assert check.status == "failed" and "It reports 10.0% more energy than was metered" in check.message


def test_the_summary_has_the_timer_as_the_device_holds_it(tmp_path):
    result = run(tmp_path, {"time.steps": 2}, emulator={"faults": [{"kind": "clamped_timer"}]})
    assert result.summary["devices"][0]["revert_s"] == 60


@pytest.mark.parametrize(("curves", "lag_s"), [("bridge", 0), ("bridge", 30), ("device", 0)])
def test_volt_var_settles_where_a_simulated_inverter_does_although_the_loop_gain_is_high(tmp_path, curves, lag_s):
    settled = run(tmp_path / "simulated", STEEP | {"time.steps": 1}).inverters.iloc[0]
    result = run(tmp_path / "device", STEEP | {"time.steps": 40}, curves=curves, emulator={"lag_s": lag_s})
    q_kvar, v_pu = result.inverters.q_kvar.to_numpy(), result.inverters.v_pu.to_numpy()
    assert abs(settled.q_kvar) < 1000  # on the slope
    assert np.polyfit(q_kvar, v_pu, 1)[0] * 0.88 * 2500 / 0.01 > 3
    np.testing.assert_allclose(q_kvar[-8:], settled.q_kvar, atol=5)
    np.testing.assert_allclose(result.inverters.q_set_kvar, result.devices.q_requested_kvar)
    assert validate(result)["device_tracking"].status == ("failed" if lag_s else "passed")
