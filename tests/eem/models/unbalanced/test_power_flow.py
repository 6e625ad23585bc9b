"""Each way to the model's voltages and slopes, against OpenDSS and against the closed form of a single line."""

import gc
import weakref

import numpy as np
import pytest

from eem.models.unbalanced import impedance, matrices, sensitivity
from eem.types import SolverError
from tests.eem.closed_loop import CONSTANT_POWER, scenario_on

X_KW = np.array([1500.0, 400, 300, 40, -500, 100, -150, 20])
WAYS = {
    "small": [],
    "large": [(impedance, "_DENSE_LEGS", 0), (sensitivity, "_CORRECTED_ENTRIES", 0)],
    "refactorised": [(matrices, "_MOST_SWITCHED_NODES", 0)],
    "newton": [(impedance._Dense, "SLOWEST_RATE", -1.0)],
}


@pytest.fixture(params=WAYS)
def way(request, monkeypatch):
    for change in WAYS[request.param]:
        monkeypatch.setattr(*change)
    return request.param


@pytest.fixture
def factorisations(monkeypatch):
    sizes, splu = [], impedance.splu
    monkeypatch.setattr(impedance, "splu", lambda matrix, **how: sizes.append(matrix.shape) or splu(matrix, **how))
    return sizes


def move(bench, tap, capacitor):
    bench.plant.set_controls(np.array([tap]), np.array([capacitor]))
    bench.model.set_positions(np.array([tap, capacitor]))


def test_voltages_and_losses_match_at_every_position(rig, awkward, way, factorisations):
    bench = rig(awkward)
    bench.model.linearise(bench.case.inputs.at(0).load_kw, *X_KW.reshape(2, -1))
    factorisations.clear()
    # Higher still, the generator would leave its band, where the model keeps its power constant.
    for tap, capacitor in [(0.9, 0.0), (1.05, 1.0), (1.00625, 0.0), (0.95, 1.0)]:
        move(bench, tap, capacitor)
        truth = bench.apply(*X_KW.reshape(2, -1))
        point = bench.model.linearise(truth["load_kw"], *X_KW.reshape(2, -1))
        np.testing.assert_allclose(np.sqrt(point.v2), truth["v_pu"], atol=2e-5)
        assert point.losses_kw == pytest.approx(truth["losses_kw"], abs=0.05)
    assert bool(factorisations) == (way == "refactorised") or way == "newton"


def test_a_relays_slopes_hold_at_other_taps_than_they_were_taken_at(rig, awkward, way):
    """Line-drop compensation reads the regulator's current, which a slope of other taps would put far out."""
    bench = rig(awkward, **{"feeder.controls": "auto"})
    model, load_kw = bench.model, bench.case.inputs.at(0).load_kw
    relays = model.relays.rows

    def at(x_kw):
        return model.linearise(load_kw, *x_kw.reshape(2, -1))

    at(X_KW).slopes(relays)
    taken = model.library.latest
    model.set_positions(model.positions + np.array([0.00625, 0]))
    point = at(X_KW)
    point.slopes(relays)
    assert model.library.latest is taken and taken.jacobian.setting is not model.flow.setting
    changes = [(at(X_KW + nudge).outputs - at(X_KW - nudge).outputs)[relays] / 0.1 for nudge in 50 * np.eye(8)]
    np.testing.assert_allclose(point.slopes(relays), np.transpose(changes), atol=0.05 * np.abs(changes).max())


def test_a_small_networks_slopes_follow_the_sun_with_no_new_factorisation(rig, tmp_path, factorisations):
    bench = rig(single_line(tmp_path))
    factorisations.clear()
    for x_kw in np.array([[0.0, 0], [3000, -2000], [500, 900]]):
        slopes = bench.model.linearise(np.zeros(1), x_kw[:1], x_kw[1:]).slopes(np.arange(7))
        for column, nudge in enumerate(np.eye(2)):
            up, down = (end_pu(*(x_kw + sign * nudge)) for sign in (1, -1))
            assert slopes[5, column] == pytest.approx((up**2 - down**2) / 2e-3, rel=1e-3)
            assert slopes[6, column] == pytest.approx((up - down) / 2e-3, rel=1e-3)
    assert not factorisations


def test_it_finds_the_upper_solution_up_to_the_nose_and_says_when_there_is_none(rig, tmp_path, way):
    model, nose_kw = rig(single_line(tmp_path)).model, 1000 / (2 * (abs(Z_PU) + Z_PU.real))

    def v_pu(share):
        return np.sqrt(model.linearise(np.zeros(1), np.array([-share * nose_kw]), np.zeros(1)).v2[-1])

    for share in (0.5, 0.9, 0.99, 0.1):
        assert v_pu(share) == pytest.approx(end_pu(-share * nose_kw, 0), abs=1e-4)
    with pytest.raises(SolverError, match="did not converge"):
        v_pu(1.05)
    assert v_pu(0.3) == pytest.approx(end_pu(-0.3 * nose_kw, 0), abs=1e-4)


Z_PU = (6 + 6j) / 12**2


def single_line(folder):
    lines = [
        "new line.a bus1=b0 bus2=b1 r1=6 x1=6 r0=6 x0=6 c1=0 c0=0",
        f"new load.lamp bus1=b1 kv=12 kw=0.001 pf=1 {CONSTANT_POWER}",
    ]
    return scenario_on(folder, lines, [{"name": "pv", "bus": "b1", "kw": 4000}], 2) | {"controller": {"policy": "dem"}}


def end_pu(p_kw, q_kvar):
    """The upper root of the two-bus equation, for an injection behind Z_PU from 1 pu."""
    drop = Z_PU * (p_kw - 1j * q_kvar) / 1000
    half = 0.5 + drop.real
    return np.sqrt(half + np.sqrt(half**2 - abs(drop) ** 2))


def test_a_model_gives_its_memory_back_at_once(rig, awkward):
    bench = rig(awkward, **{"feeder.controls": "auto"})
    bench.solve()
    parts = [weakref.ref(part) for part in (bench.model, bench.model.flow.matrices.first.impedance)]
    gc.disable()
    try:
        del bench
        assert [part() for part in parts] == [None, None]
    finally:
        gc.enable()
