"""Control beside automatic regulators and capacitors, with OpenDSS moving them."""

from pathlib import Path

import numpy as np
import pytest

IEEE13 = Path(__file__).parents[4] / "configs" / "ieee13.yaml"
CHANGING = {"synthetic": "gaussian", "mean": 0.5, "relative_std": 0.6}


def closed_loop(bench, steps, controlled=True):
    results, errors = [], []
    for step in range(steps):
        problem = bench.problem(step)
        dispatch = bench.solve(step)
        setpoints = (dispatch.p_kw, dispatch.q_kvar) if controlled else (problem.p_max_kw, 0 * problem.p_max_kw)
        results.append(bench.apply(*setpoints, step))
        errors.append(np.abs(np.sqrt(dispatch.v2) - results[-1]["v_pu"]).max())
        bench.observe(results[-1])
    columns = {name: np.array([result[name] for result in results]) for name in results[0]}
    moves = sum(np.count_nonzero(np.diff(columns[name], axis=0)) for name in ("taps", "capacitors"))
    return columns | {"moves": moves, "model_error": np.array(errors)}


def test_the_controller_does_not_hunt_against_line_drop_compensation(rig):
    dem, none = (closed_loop(rig(IEEE13, **{"controller.policy": "dem"}), 120, on) for on in (True, False))
    assert none["v_pu"].max() > 1.055
    assert 0 < dem["moves"] <= none["moves"]
    assert np.mean(dem["v_pu"].max(axis=1) > 1.041) < 0.03
    # Holding the regulators back by curtailing, instead of letting them act, would waste most of the sun.
    assert dem["p_kw"].sum() > 0.95 * dem["available_kw"].sum()
    assert dem["model_error"].max() < 1e-4


@pytest.mark.parametrize("commands", [[], ["edit capcontrol.bank type=kvar terminal=1 ctratio=1 on=150 off=-250"]])
def test_switching_within_a_step_is_foreseen(rig, awkward, commands):
    changes = {
        "feeder.controls": "auto",
        "feeder.commands": ["edit regcontrol.reg r=5 x=5", *commands],
        "profiles.pv": CHANGING,
        "profiles.load": CHANGING,
    }
    dem, none = (closed_loop(rig(awkward, **changes), 40, on) for on in (True, False))
    assert 0 < dem["moves"] <= none["moves"]
    assert dem["model_error"].max() < 1e-4


def test_a_kvar_relay_reads_what_opendss_measures(rig, awkward):
    command = "edit capcontrol.bank type=kvar terminal=1 ctratio=1 on=4000 off=-2000"
    bench = rig(awkward, **{"feeder.controls": "auto", "feeder.commands": [command, "regcontrol.reg.enabled=no"]})
    p_kw, q_kvar = np.array([900.0, 0, 0, 0]), np.array([-700.0, 0, 0, 0])
    load_kw = bench.apply(p_kw, q_kvar)["load_kw"]
    bench.plant.dss.Circuit.SetActiveElement("line.cd")
    measured_kvar = sum(bench.plant.dss.CktElement.Powers()[1:6:2])
    reading2 = bench.model.linearise(load_kw, p_kw, q_kvar).outputs[bench.model.relays.rows[0]]
    # The squared reading is 1 midway between the settings, and falls by twice the half band towards switching on.
    assert 1000 + 3000 * (1 - reading2) / (2 * bench.model.relays.settings.half_band[0]) == pytest.approx(
        measured_kvar, abs=0.5
    )
