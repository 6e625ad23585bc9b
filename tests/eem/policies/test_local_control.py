"""Curves under central dispatch, judged by OpenDSS and by OpenDER's model of a standard inverter."""

import numpy as np
import opendssdirect
import pytest

from cosim.packages import ROOT
from tests.eem.closed_loop import broken_cloud, random_radial, run, weak_line

PERSISTENCE = "controller.forecast=persistence"


def volt_var_points(result):
    """(pu, kvar) by step, inverter and point."""
    return result["command"].reshape(len(result.rows), -1, 14)[:, :, 2:10].reshape(len(result.rows), -1, 4, 2)


def test_curves_take_the_place_of_a_forecast(tmp_path):
    scenario = weak_line(tmp_path, pv=broken_cloud(40, seed=1))
    curves, bare = run(scenario, PERSISTENCE), run(scenario, PERSISTENCE, "controller.local_control=false")
    assert min(bare["v_pu"].min(), curves["v_pu"].min()) > 0.969
    assert curves["v_pu"].max() < 1.031 and curves.windows_out() == 0
    assert curves.curtailed_kwh < bare.curtailed_kwh


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ((), False),
        ((PERSISTENCE,), True),
        (("meters=inverters",), True),
        (("controller.impedance_error=0.1",), True),
        (("controller.period_s=60",), True),
        ((PERSISTENCE, "controller.policy=dem"), False),
        ((PERSISTENCE, "controller.policy=eem"), False),
        (("controller.policy=eem", "controller.local_control=true"), True),
    ],
)
def test_who_sends_curves(tmp_path, settings, expected):
    assert np.isfinite(volt_var_points(run(weak_line(tmp_path, steps=1), *settings))).all() == expected


@pytest.mark.parametrize("seed", range(3))
def test_each_curve_can_be_set_under_ieee_1547_and_is_followed(tmp_path, seed):
    result = run(
        random_radial(tmp_path, seed, steps=12), PERSISTENCE, "limits={average: [0.9, 1.07], instant: [0.9, 1.1]}"
    )
    points, kva = volt_var_points(result), result.fleet.kva
    (v1, v2, v3, v4), (q1, q2, q3, q4) = np.moveaxis(points, (3, 2), (0, 1))
    assert (v2 == v3).all() and (v2 >= 0.95).all() and (v2 <= 1.05).all()
    for span in (v2 - v1, v4 - v3):
        assert (span > 0.02 - 1e-9).all() and (span < 0.18 + 1e-9).all()
    assert (q1 >= 0).all() and (q4 <= 0).all() and (q1 >= q2).all() and (q3 >= q4).all()
    assert (np.maximum(q1, -q4) <= np.maximum(kva, np.abs(q2)) + 1e-9).all()
    for curves, v_pu, q_kvar in zip(points, result["inverter_v_pu"], result["q_kvar"], strict=True):
        due = [np.interp(v, *curve.T) for v, curve in zip(v_pu, curves, strict=True)]
        assert q_kvar == pytest.approx(due, abs=1e-3 * kva.max())


def test_an_inverter_whose_link_is_lost_keeps_its_curve(tmp_path):
    result = run(weak_line(tmp_path, pv=broken_cloud(20)), PERSISTENCE, "channel.loss=0.5")
    points = volt_var_points(result)[:, 0]
    kept = 1 + np.flatnonzero((points[1:] == points[:-1]).all(axis=(1, 2)))
    assert len(kept) >= 5 and np.abs(result["q_kvar"][kept] - result["q_kvar"][kept - 1]).max() > 500


def test_a_dispatch_every_period_keeps_the_windows_of_the_steps_between(tmp_path):
    result = run(weak_line(tmp_path, pv=broken_cloud(48, seed=2)), "controller.period_s=90", "limits.window_s=720")
    assert (np.flatnonzero(np.diff(result["q_sent_kvar"][:, 0])) % 3 == 2).all()
    assert len(np.unique(result["q_sent_kvar"])) > 10 and len(np.unique(result["q_kvar"].round())) > 20
    assert result.windows_out() == 0 and result.window_rms(result["v_pu"]).max() > 1.01


def test_the_curves_are_stable_together_with_a_real_response_time():
    """The grid settles the curves within a step, which hides a swing. Here each unit sees a voltage 0.2 s old."""
    opender = pytest.importorskip("opender")
    sun = ["profiles.pv=0.7", "profiles.load=0.4", "time.steps=1", "feeder.controls=fixed"]
    result = run(ROOT / "configs" / "ieee123_field.yaml", *sun)
    points, layout = volt_var_points(result)[0], result.case.layout
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss(f'redirect "{ROOT / "feeders/models/ieee123/master.dss"}"\nset controlmode=off loadmult=0.4 tolerance=1e-8')
    opender.DER.t_s, units = 0.2, []
    for unit, curve in zip(layout.inverters, points, strict=True):
        size = "phases=1 kv=2.402" if "." in unit.bus else "phases=3 kv=4.16"
        dss(f"new generator.{unit.name} bus1={unit.bus} {size} kw=1 model=1 vminpu=0.5 vmaxpu=1.5")
        settings = opender.DERCommonFileFormat(NP_Q_MAX_INJ=1e5, NP_Q_MAX_ABS=1e5, QV_MODE_ENABLE=True, QV_OLRT=5)
        for number, (v_pu, q_kvar) in enumerate(curve, start=1):
            setattr(settings, f"QV_CURVE_V{number}", v_pu)
            setattr(settings, f"QV_CURVE_Q{number}", q_kvar / unit.kva * 1e5 / settings.NP_VA_MAX)
        units.append(opender.DER_PV(settings))
    q_kvar, history = np.zeros(len(units)), []
    for tick in range(150):
        for unit, q in zip(layout.inverters, q_kvar, strict=True):
            dss(f"edit generator.{unit.name} kw={unit.kw * (0.7 if tick < 75 else 0.3)} kvar={q}")
        dss.Solution.Solve()
        for number, (unit, der) in enumerate(zip(layout.inverters, units, strict=True)):
            dss.Circuit.SetActiveElement(f"generator.{unit.name}")
            v_pu = np.mean(dss.CktElement.VoltagesMagAng()[: 2 * len(unit.legs) : 2]) / 2401.8
            der.update_der_input(v_pu=v_pu if tick else points[number, 1, 0], f=60, p_dc_pu=0.3)
            der.run()
            q_kvar[number] = der.q_out_var / 1e5 * unit.kva
        history.append(q_kvar / result.fleet.kva)
    moves = np.abs(np.diff(history[74:], axis=0))
    net = np.abs(history[-1] - history[74])
    assert net.max() > 0.1 and moves[-25:].max() < 1e-3
    assert moves.sum() < 1.3 * net.sum()


def test_absorption_does_not_ratchet_the_regulators_up(shared):
    """At fixed taps each dispatch absorbs a little more, and reg4b answers until it stays at its last step."""
    result = run(shared / "cases/control/field.yaml", "feeder.controls=auto", "time={start: '11:35', steps: 40}")
    assert result.windows_out() == 0 and (result["flow_status"] == 0).all()
    highest = result["taps"].max(axis=1)  # a cloud that meets absorbing inverters may lift it for one step
    assert highest.max() < 1.099 and (highest > 1.08).sum() <= 1 and result["q_kvar"].sum(axis=1).min() > -2700
