"""Each check passes on a sound run, and fails for the fault that it is there to find."""

import shutil

import numpy as np
import pytest

import cosim
from cosim.validation import blocks
from cosim.validation.outcome import TITLES

PV = "=1+1"


def failed(validation):
    return {check.name for check in validation.checks if check.status == "failed"}


def test_a_sound_run_with_moving_taps_and_capacitors_passes(good):
    summary, validation = cosim.load(good.folder).summary, good.validate()
    assert summary["tap_moves"] and summary["capacitor_moves"]
    assert validation.passed and not validation.titles("not_checked")
    assert validation["replay"].figures["steps_judged"] == 24
    assert validation["replay"].figures["max_error_pu"] < 1e-6
    assert validation.hardware == ""


@pytest.mark.parametrize("step", [0, 11, 23])
@pytest.mark.parametrize("change_pu", [0.002, -0.00015])
def test_one_changed_voltage_fails_the_replay(good, step, change_pu):
    good.change("voltages", [step], "mid.2", lambda v_pu: v_pu + change_pu)
    (found,) = good.validate()["replay"].findings
    assert (found.where, found.phase, found.step, found.time) == ("mid.2", "B", step, f"12:{step:02}:00")
    assert found.size == pytest.approx(abs(change_pu), abs=1e-6)


@pytest.mark.parametrize(
    ("table", "column", "change", "check"),
    [
        ("voltages", "end.1", np.nan, "replay"),
        ("loads", "farm", lambda kw: kw + 20, "replay"),
        ("loads", "farm", np.nan, "replay"),
        ("loads", "shop", 1e6, "replay"),
        ("controls", "tap.reg.2", lambda tap: tap + 0.00625, "replay"),
        ("controls", "tap.reg.2", 0.0, "replay"),
        ("controls", "capacitor.bank", lambda state: 1 - state, "replay"),
        ("inverters", "q_kvar", lambda kvar: kvar + 20, "replay"),
        ("steps", "substation_kw", lambda kw: kw + 2, "power_balance"),
        ("steps", "substation_kvar", lambda kvar: kvar + 2, "power_balance"),
        ("steps", "losses_kw", lambda kw: kw + 2, "power_balance"),
        ("steps", "cost", lambda cost: cost + 0.001, "cost"),
        ("steps", "feed_in_price", 0.5, "cost"),
        ("steps", "curtailed_kw", 5.0, "cost"),
        ("inverters", "p_set_kw", 100.0, "delivery"),
        ("inverters", "q_set_kvar", lambda kvar: kvar + 2, "delivery"),
    ],
)
def test_a_changed_record_fails_in_that_step_alone(good, table, column, change, check):
    good.change(table, [15], column, change)
    found = good.validate()[check]
    assert (found.status, found.figures["steps_out"], found.findings[0].step) == ("failed", 1, 15)


def test_the_balance_counts_the_recorded_inverter_power(good):
    good.change("steps", [2], "losses_kw", lambda kw: kw + 3)
    sizes = {found.where: found.size for found in good.validate()["power_balance"].findings}
    assert sizes == pytest.approx({"losses_kw": 3, "supply less demand": 3}, abs=0.01)


@pytest.mark.parametrize("key", ["cost", "curtailed_kwh", "v_max_pu", "windows_out", "tap_moves", "infeasible_steps"])
def test_a_changed_summary_fails(good, key):
    good.edit_summary(**{key: cosim.load(good.folder).summary[key] + 1})
    validation = good.validate()
    assert failed(validation) == {"summary"}
    assert validation["summary"].figures["wrong"] == [key]


@pytest.mark.parametrize(("v_pu", "status"), [(1.0709, "passed"), (1.0712, "failed"), (0.9288, "failed")])
def test_instant_limits(good, v_pu, status):
    good.change("voltages", [7], "end.3", v_pu)
    check = good.validate()["instant_voltage"]
    assert check.status == status
    assert status == "passed" or f"end.3 (phase C) at 12:07:00: {v_pu} pu, 0.0012 pu" in check.message


def test_a_window_is_judged_by_its_rms_and_not_its_mean(good):
    good.change("voltages", range(6, 12), "end.1", [0.9, 1.19] * 3)
    validation = good.validate()
    (found,) = validation["window_voltage"].findings
    assert (found.step, found.limit, found.value) == (6, 1.05, pytest.approx(((0.9**2 + 1.19**2) / 2) ** 0.5))
    assert validation["run_voltage"].status == "passed"


def test_the_rms_of_the_whole_run(good):
    good.change("voltages", range(24), "end.1", 0.94)
    (found,) = good.validate()["run_voltage"].findings
    assert (found.where, found.size) == ("end.1", pytest.approx(0.01))


@pytest.mark.parametrize(
    ("steps", "kvar", "expected"),
    [([13], 180.0, set()), ([13], 190.0, {"instant_overload"}), (range(12, 18), 100.0, {"window_overload"})],
)
def test_overload(good, steps, kvar, expected):
    """The inverter has 400 kVA, and may give 440 for a moment."""
    good.change("inverters", range(12, 18), "p_kw", 300.0, PV)
    good.change("inverters", steps, "p_kw", 400.0, PV)
    good.change("inverters", steps, "q_kvar", kvar, PV)
    assert failed(good.validate()) & {"instant_overload", "window_overload"} == expected


def test_only_a_site_that_is_short_of_sun_must_not_be_curtailed(good):
    good.change("inverters", [4, 20], "p_kw", 100.0, PV)
    (found,) = good.validate()["feed_in"].findings
    assert (found.where, found.step, found.count, found.size) == ("bus end", 4, 1, pytest.approx(20))


@pytest.mark.parametrize("name", ["unbalance", "line_loading", "transformer_loading"])
def test_stress_is_reported_until_it_has_a_limit(good, name):
    reported = good.validate()[name]
    assert reported.status == "reported"
    highest = reported.figures["max_percent"]
    good.edit_scenario(f"{name}_percent: null", f"{name}_percent: {1.01 * highest}")
    assert good.validate()[name].status == "passed"
    good.edit_scenario(str(1.01 * highest), str(0.99 * highest))
    validation = good.validate()
    assert failed(validation) == {name}
    assert validation[name].findings[0].where == reported.figures["where"]


@pytest.mark.parametrize(("amps", "status"), [(300, "passed"), (10, "failed")])
def test_line_currents(good, amps, status):
    good.edit_scenario("line_amps: {}", f"line_amps: {{Trunk: {amps}}}")
    assert good.validate()["line_amps"].status == status


@pytest.mark.parametrize(
    ("column", "label", "check", "status"),
    [
        ("solver_status", "infeasible", "solver", "failed"),
        ("solver_status", "fallback", "solver", "failed"),
        ("solver_status", "inexact", "solver", "warning"),
        ("flow_status", "unconverged", "convergence", "failed"),
        ("flow_status", "controls_unsettled", "convergence", "warning"),
    ],
)
def test_troubled_steps(good, column, label, check, status):
    good.change("steps", [5, 9], column, label)
    found = good.validate()[check]
    assert found.status == status
    assert found.message.startswith("2 steps") and "12:05:00" in found.message


def test_an_overrun_is_a_warning(good):
    good.change("timing", range(24), "overrun", [0.0] * 23 + [1.0])
    good.edit_summary(overruns=1)
    validation = good.validate()
    assert validation.passed and validation["pacing"].status == "warning"


def test_model_error_is_given_by_phase_and_fails_nothing(good):
    predicted = good.table("voltages")
    predicted.loc[8, "end.2"] -= 0.02
    good.save("predicted_voltages", predicted)
    validation = good.validate()
    phases = validation["model"].figures["phases"]
    assert validation.passed and validation["model"].status == "warning"
    assert phases["A"]["max_pu"] == phases["C"]["max_pu"] == 0
    count = 24 * 4
    expected = {"mean_pu": -0.02 / count, "rms_pu": 0.02 / count**0.5, "max_pu": 0.02}
    assert phases["B"] == pytest.approx(expected | {"where": "end.2", "time": "12:08:00"})


@pytest.fixture
def inputs(good, good_run, tmp_path):
    """The copy's own feeder and profiles."""
    folder = shutil.copytree(good_run.parent, tmp_path / "inputs", ignore=shutil.ignore_patterns("run"))
    good.edit_scenario(str(good_run.parent), str(folder))
    return folder


def test_a_changed_feeder_file_is_named(good, inputs):
    with (inputs / "loads.dss").open("a") as file:
        file.write("! only a comment\n")
    validation = good.validate()
    assert failed(validation) == {"feeder_files"}
    assert validation["feeder_files"].figures["changed"] == ["loads.dss"]


def test_a_feeder_that_lost_a_load_cannot_be_replayed(good, inputs):
    (inputs / "loads.dss").write_text((inputs / "loads.dss").read_text().replace("load.farm", "load.barn"))
    validation = good.validate()
    assert failed(validation) == {"feeder_files", "replay"}
    assert "no longer has load.farm" in validation["replay"].message


def test_without_the_feeder_nothing_that_needs_it_passes(good, inputs, command):
    (inputs / "master.dss").unlink()
    validation = good.validate()
    assert "there is no file" in validation["feeder_files"].message and not validation.passed
    assert {validation[name].status for name in ("replay", "power_balance", "unbalance")} == {"not_checked"}
    assert validation["window_voltage"].status == "passed"
    assert command("report", good.folder)[0] == 0


def test_a_changed_profile_is_a_warning(good, inputs):
    (inputs / "sun.csv").unlink()
    validation = good.validate()
    assert validation.passed and validation["profile_files"].figures["changed"] == ["sun.csv"]


@pytest.mark.parametrize(
    ("table", "damage", "cause"),
    [
        ("voltages", lambda frame: frame[:-1], "fewer than the 24"),
        ("loads", lambda frame: frame.iloc[[*range(24), 23]], "more than the 24"),
        ("steps", lambda frame: frame[::-1], "in order"),
        ("steps", lambda frame: frame.drop(columns="cost"), "no column steps.cost"),
        ("steps", lambda frame: frame.astype({"cost": str}), "cost"),
        ("voltages", lambda frame: frame.drop(columns="mid.1"), "no column mid.1"),
        ("voltages", lambda frame: frame.astype({"mid.1": str}), "voltages.parquet"),
        ("inverters", lambda frame: frame.sort_values(["step", "inverter"]), "not those of the run"),
        ("controls", None, "cannot read"),
    ],
)
def test_a_damaged_table_fails_and_nothing_that_needs_it_passes(good, command, table, damage, cause):
    if damage:
        good.save(table, damage(good.table(table)))
    else:
        (good.folder / f"{table}.parquet").write_bytes(b"PAR1")
    validation = good.validate()
    assert failed(validation) == {"tables"} and cause in validation["tables"].message
    assert validation.titles("passed") == ["Completion", "Feeder files", "Profile files", TITLES["compiled"]]
    assert command("report", good.folder)[0] == 0


def test_the_size_of_the_blocks_changes_nothing(good, monkeypatch):
    good.change("voltages", [4, 5, 17], "end.3", [1.08, 1.3, 1.2])
    whole = good.validate()
    monkeypatch.setattr(blocks, "_MAX_STEPS_IN_A_BLOCK", 5)
    assert [check.message for check in good.validate().checks] == [check.message for check in whole.checks]
    found = whole["instant_voltage"].findings[0]
    assert (found.count, found.first_time, found.time) == (3, "12:04:00", "12:05:00")


def test_an_emulated_run_is_labelled(device_run, copy_of):
    validation = copy_of(device_run).validate()
    assert "EMULATED: pv114" in validation.verdict
    for name in ("device_tracking", "device_steps", "replay", "delivery", "summary"):
        assert validation[name].status == "passed"


def test_a_device_that_strays_or_misses_steps_fails(device_run, copy_of):
    run = copy_of(device_run)
    run.change("devices", [3], "p_measured_kw", lambda kw: kw - 70)
    run.change("devices", [3, 6, 7], "quality", ["tracking_error", "late", "lost"])
    validation = run.validate()
    assert {"device_tracking", "device_steps"} <= failed(validation)
    assert validation["device_tracking"].figures["pv114"]["max_kw"] == pytest.approx(70, abs=0.5)
    assert validation["device_steps"].figures["pv114"]["missed_steps"] == 2


def test_a_device_that_was_not_released_fails(device_run, copy_of):
    run = copy_of(device_run)
    run.edit_summary(unreleased=["pv114 did not take its safe values."])
    assert run.validate()["device_steps"].status == "failed"


def test_a_dry_run_is_labelled_and_its_tracking_is_not_passed(device_run, copy_of):
    run = copy_of(device_run)
    run.change("devices", range(20), "quality", "dry_run")
    run.edit_summary(devices=[device | {"mode": "dry_run"} for device in cosim.load(device_run).summary["devices"]])
    validation = run.validate()
    assert "DRY RUN" in validation.verdict and validation["device_tracking"].status == "not_checked"
