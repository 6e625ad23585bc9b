"""The controller with wrong forecasts, a poor channel and sluggish devices; its snapshots; and users' controllers."""

import io
from pathlib import Path

import numpy as np
import pytest

from cosim.simulation.control_loop import ControlLoop
from eem.devices.device import Command
from eem.types import Status
from tests.eem.closed_loop import Run, broken_cloud, make_case, random_radial, run, weak_line

PERSISTENCE = "controller.forecast=persistence"


@pytest.mark.parametrize(("policy", "least_pu"), [("dem", 1.028), ("eem", 1.028), ("eem_window", 1.025)])
def test_the_ceiling_is_what_the_grid_can_take(tmp_path, policy, least_pu):
    """For a sun that rises more than fivefold, the ceiling counts on no help from a curve."""
    result = run(weak_line(tmp_path, pv=[0.1, 0.1, 0.25, 0.1, 0.9]), PERSISTENCE, f"controller.policy={policy}")
    assert result["p_kw"][2] == pytest.approx(750)
    assert least_pu < result["v_pu"][4].max() < 1.0301


@pytest.mark.parametrize("policy", ["dem", "eem"])
def test_the_feed_in_rule_holds_for_the_true_sun(tmp_path, policy):
    """At a negative price the forecast says to curtail to nothing, but a cloud leaves less sun than the load."""
    result = run(
        weak_line(tmp_path, pv=[0.3, 0.3, 0.08, 0.02, 0.09]),
        PERSISTENCE,
        "prices.grid=-0.1",
        f"controller.policy={policy}",
    )
    assert result["p_kw"][2:, 0] == pytest.approx([240, 60, 270])


@pytest.mark.parametrize(
    "setting",
    [
        PERSISTENCE,
        "controller.forecast=noisy",
        "channel.voltage_noise_pu=0.002",
        "channel.power_noise=0.03",
        "channel.delay_steps=2",
        "channel.loss=0.2",
    ],
)
def test_windows_stay_in_limits(tmp_path, setting):
    result = run(weak_line(tmp_path, pv=broken_cloud(60, seed=1)), "limits.window_s=600", setting)
    assert result.windows_out() == 0
    assert result.window_rms(result["v_pu"]).max() > 1.01


def test_setpoints_are_delayed_and_lost(tmp_path):
    scenario = weak_line(tmp_path, pv=broken_cloud(40))
    late = run(scenario, "controller.policy=dem", "channel.delay_steps=3")
    assert np.array_equal(late["q_set_kvar"][3:], late["q_sent_kvar"][:-3])
    assert not late["q_set_kvar"][:3].any()
    lossy = run(scenario, "controller.policy=dem", "channel.loss=0.3")
    held, sent = lossy["q_set_kvar"][:, 0], lossy["q_sent_kvar"][:, 0]
    lost = np.flatnonzero(held[1:] != sent[1:]) + 1
    assert 5 <= len(lost) <= 20
    assert np.array_equal(held[lost], held[lost - 1])


@pytest.mark.parametrize(("lag", "q_share"), [(0.4, 1.0), (0.0, 0.8)])
def test_devices_that_lag_or_give_less_than_asked(tmp_path, lag, q_share):
    state = np.zeros((2, 1))

    def devices(sent):
        state[:] = lag * state + (1 - lag) * np.array([sent.p_set_kw, q_share * sent.q_set_kvar])
        return Command(*state.copy())

    result = run(weak_line(tmp_path, pv=broken_cloud(60)), "limits.window_s=600", devices=devices)
    assert np.abs(result["q_kvar"] - result["q_sent_kvar"]).max() > 100
    assert result.windows_out() == 0


@pytest.mark.parametrize(
    ("inverters", "settings"),
    [
        (4, ["controller.policy=eem", PERSISTENCE]),
        (4, ["controller.policy=hindsight"]),
        (4, ["controller.model=lindistflow", "controller.feedback=model"]),
        (4, ["controller.forecast=noisy", "channel={delay_steps: 2, loss: 0.1, voltage_noise_pu: 0.001}"]),
        (20, [PERSISTENCE]),
    ],
)
def test_a_restored_controller_continues_bit_for_bit(tmp_path, inverters, settings):
    case = make_case(random_radial(tmp_path, seed=2, steps=18, inverters=inverters), *settings)
    loops, saved = [], {}

    def save(step, found):
        if step + 1 in (1, 7, 10):
            np.savez(saved.setdefault(step + 1, io.BytesIO()), **loops[0].snapshot())
        return found

    whole = Run(case, meter=save, prepare_controller=loops.append)
    assert whole["v2_dual"].any()
    for first, file in saved.items():
        loop = ControlLoop(case)
        loop.restore(dict(np.load(io.BytesIO(file.getvalue()))))
        for step in range(first, case.steps):
            command, result = loop.step(case.forecast(case.inputs.at(step)), case.metered(whole.rows[step - 1]))
            sent = vars(result) | {"command": command.as_table().ravel()}
            for name in ("command", "v2_dual", "predicted_v_pu"):
                assert np.array_equal(sent[name], whole.rows[step][name], equal_nan=True)


def test_twelve_plants_on_persistence(shared):
    scenario = shared / "scenarios" / "ieee123_twelve_plants.yaml"
    result = run(scenario, "controller.policy=eem_window", PERSISTENCE, 'time.start="12:30"', "time.steps=120")
    sun_kw = result["available_kw"]
    capped_kwh = np.maximum(np.diff(sun_kw, axis=0), 0).sum() / 120
    assert result.curtailed_kwh < 0.55 * capped_kwh
    assert result["v_pu"].max() < 1.035
    assert result.windows_out() == 0


@pytest.fixture
def own_controller(tmp_path):

    def run_answering(answer):
        text = f"import numpy as np\nclass C:\n def __init__(s, setup): pass\n def decide(s, f, m): return {answer}\n"
        (tmp_path / "answering.py").write_text(text)
        scenario = weak_line(tmp_path, steps=2)
        scenario["inverters"].append({"name": "second", "bus": "b1", "kw": 100})
        return Run(make_case(scenario, "controller.policy=answering:C", folders=[tmp_path]))

    return run_answering


def test_a_users_setpoints_are_held_to_the_ratings(own_controller):
    result = own_controller("[500, -5], -200")
    assert result["p_kw"][0] == pytest.approx([500, 0], abs=1e-3)
    assert result["q_kvar"][0] == pytest.approx([-200, -100])


def test_a_users_nan_falls_back(own_controller):
    result = own_controller("np.nan, 0")
    assert (result["solver_status"] == Status.FALLBACK).all()
    assert result["p_kw"][0] == pytest.approx([300, 0], abs=1e-3)


@pytest.mark.parametrize("answer", ["None", "[1, 2, 3], 0", "1, 2, 3", "'p', 'q'", "f.available_kw"])
def test_a_users_malformed_answer_is_explained(own_controller, answer):
    with pytest.raises(ValueError, match=r"C.decide must return \(p_set_kw, q_set_kvar\), each a number or 2 numbers"):
        own_controller(answer)


def test_the_documented_example(tmp_path):
    settings = "controller.policy=back_off:BackOff", "controller.options={gain: 5}"
    examples = Path(__file__).parents[3] / "docs" / "examples"
    highest_pu = Run(make_case(weak_line(tmp_path, steps=25), *settings, folders=[examples]))["v_pu"].max(axis=1)
    assert highest_pu[0] > 1.08
    assert highest_pu[-1] == pytest.approx(1.02, abs=1e-3)
