"""Emulated devices in the closed loop, in one process."""

import numpy as np
import pytest

import cosim
from cosim.simulation import drafts
from cosim.simulation.failures import BadInput
from cosim.simulation.lab_voltages import lab_voltages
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
    result = run(
        tmp_path / "boastful", {"hil.on_fault": "continue"}, meter={}, emulator={"faults": [{"kind": "over_reports"}]}
    )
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


class Absorbs:
    def __init__(self, setup):
        self.kva = setup.inverters.kva

    def decide(self, forecast, measurement):
        return self.kva, -0.8 * self.kva


class SendsACurve(Absorbs):
    def decide(self, forecast, measurement):
        volt_var = np.array([[(1.035, 1100.0), (1.045, 0.0), (1.045, 0.0), (1.055, -1100.0)]])
        return cosim.Command(self.kva, np.zeros(1), cosim.LocalCurves(volt_var))


def run_with(controller, out, overrides, in_lab):
    devices = {"hil.devices": [{"inverter": "big", "address": "emulated"}]} if in_lab else {}
    return cosim.run(SCENARIO, out=out, overrides=overrides | devices, controller=controller, report=False)


@pytest.mark.parametrize(
    ("keys", "sun", "q_kvar"),
    [({"q_min_kvar": -100, "q_max_kvar": 0}, 0.8, -100), ({"standard": "ieee1547"}, 0.1, -0.44 * 2500 / 2)],
)
def test_a_users_controller_cannot_write_more_q_than_the_scenario_allows(tmp_path, keys, sun, q_kvar):
    overrides = {"inverters": [{"name": "big", "bus": "675", "kw": 2500, **keys}], "profiles.pv": sun, "time.steps": 2}
    result = run_with(Absorbs, tmp_path, overrides, in_lab=True)
    np.testing.assert_allclose(result.devices.q_written_kvar, q_kvar, atol=0.5)


def test_a_users_curve_is_damped_and_settles_where_a_simulated_inverter_does(tmp_path):
    settled = run_with(SendsACurve, tmp_path / "simulated", {"time.steps": 1}, in_lab=False).inverters.iloc[0]
    result = run_with(SendsACurve, tmp_path / "device", {"time.steps": 25}, in_lab=True)
    assert 0 < abs(settled.q_kvar) < 1000 and "to stay stable" in result.summary["devices"][0]["warnings"][-1]
    np.testing.assert_allclose(result.inverters.q_kvar[-5:], settled.q_kvar, atol=5)
    assert validate(result).passed


def test_a_device_that_is_not_released_fails_the_run(tmp_path):
    with pytest.raises(cosim.RunFailed, match=r"big .* was not released.*lifts the limit"):
        run(tmp_path, {"time.steps": 1}, safe={"p_pct": 0}, emulator={"faults": [{"kind": "keeps_timer"}]})


def test_a_device_that_is_not_released_outranks_an_interrupt(tmp_path):
    class Interrupted(Absorbs):
        def decide(self, forecast, measurement):
            if forecast.step:
                raise KeyboardInterrupt
            return super().decide(forecast, measurement)

    device = {"inverter": "big", "address": "emulated", "safe": {"p_pct": 0}}
    device["emulator"] = {"faults": [{"kind": "ignore_limit"}]}
    with pytest.raises(cosim.RunFailed, match=r"(?s)interrupted.*full available power"):
        run_with(Interrupted, tmp_path, {"hil.devices": [device]}, in_lab=False)


def test_a_grid_simulator_is_given_the_voltage_of_each_phase():
    source = {"inverter": "big", "address": "tcp://127.0.0.1:5025", "quantity": "voltage", "command": "V {a},{b},{c}"}
    source |= {"scale": 1, "minimum": 0, "maximum": 2, "safe": 1}
    hil = {"devices": [{"inverter": "big", "address": "emulated"}], "instruments": [source]}
    scenario = SCENARIO | {"hil": hil, "run": {}}
    simulation = cosim.Simulation(SCENARIO)
    grid = simulation.step().grid
    case = drafts.read(scenario).prepare()
    by_name = dict(zip((voltage.name for voltage in case.layout.voltages), grid.v_pu, strict=True))
    phases_pu = [by_name[f"675.{phase}"] for phase in (1, 2, 3)]
    np.testing.assert_allclose(lab_voltages(case, vars(grid)), [[np.mean(phases_pu), *phases_pu]])
    with pytest.raises(BadInput, match="must be a three-phase inverter"):
        lab_voltages(
            drafts.read(scenario, {"inverters": [{"name": "big", "bus": "675.1", "kw": 9}]}).prepare(), vars(grid)
        )
