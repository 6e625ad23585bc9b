"""The settled volt-var answer, against a root finder and against OpenDSS's own inverter control."""

import numpy as np
import opendssdirect
import pytest
from scipy.optimize import brentq

from eem.devices.curves import settle
from feeders.flow import Flow
from tests.eem.closed_loop import random_radial, run, weak_line

VOLT_VAR = "controller.policy=volt_var"


@pytest.mark.parametrize("gain", [0.1, 3, 100])
def test_settles_however_steep_the_loop(gain):
    tried = []

    def respond(v_pu):
        tried.append(v_pu)
        return 1.1 - gain * np.clip(v_pu - 1.02, 0, 0.06)

    assert settle(respond, np.ones(1))
    assert tried[-1][0] == pytest.approx(brentq(lambda v: respond(v) - v, 0.9, 1.2), abs=1e-5)


def test_says_when_there_is_no_answer():
    assert not settle(lambda v_pu: np.where(v_pu > 1.02, 1.0, 1.04), np.ones(1))


@pytest.mark.parametrize("sun", [0.3, 0.6, 0.9])
def test_agrees_with_invcontrol(tmp_path, sun):
    scenario = weak_line(tmp_path, pv=[sun, sun])
    result = run(scenario, VOLT_VAR, "controller.curves.volt_watt=null")
    dss = opendssdirect.NewContext()
    dss.Text.Commands(
        (tmp_path / "master.dss").read_text()
        + f"""new pvsystem.pv bus1=b2 kv=12 kva=3000 pmpp=3000 irradiance={sun} %cutin=0 %cutout=0 vmaxpu=1.5
        new xycurve.c npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] yarray=[0.44 0.44 0 0 -0.44 -0.44]
        new invcontrol.i mode=voltvar vvc_curve1=c refreactivepower=varmax deltaq_factor=0.2
        edit invcontrol.i varchangetolerance=1e-5 voltagechangetolerance=1e-6
        set maxcontroliter=1000 tolerance=1e-8
        solve"""
    )
    dss.Circuit.SetActiveElement("pvsystem.pv")
    p_kw, q_kvar = -np.array(dss.CktElement.TotalPowers())
    assert q_kvar < -10
    assert (result["p_kw"][0, 0], result["q_kvar"][0, 0]) == pytest.approx((p_kw, q_kvar), abs=1)


def test_volt_watt_curtails_on_its_curve(tmp_path):
    result = run(weak_line(tmp_path, steps=1), VOLT_VAR)
    v_pu = result["v_pu"].max()
    assert 1.06 < v_pu < 1.08
    assert result["p_kw"][0, 0] == pytest.approx(3000 * (1 - 0.8 * (v_pu - 1.06) / 0.04), abs=1)
    assert result["q_kvar"][0, 0] == pytest.approx(-3000 * 0.44 * (v_pu - 1.02) / 0.06, abs=1)


@pytest.mark.parametrize("seed", range(4))
def test_steep_curves_settle_on_random_feeders(tmp_path, seed):
    curve = "controller.curves.volt_var=[[0.99,0.44],[1.0,0],[1.01,-0.44]]"
    result = run(random_radial(tmp_path, seed, steps=8), VOLT_VAR, curve)
    assert (result["flow_status"] == Flow.CONVERGED).all()
    on_curve = np.clip(44 * (1 - result["inverter_v_pu"]), -0.44, 0.44)
    assert result["q_kvar"] / result.fleet.kva == pytest.approx(on_curve, abs=1e-3)


def test_volt_watt_is_a_share_of_the_rated_kw_and_not_of_the_kva(tmp_path):
    """IEEE 1547-2018 gives the curve in shares of the rated active power: 1 at 1.06 pu, down to 0.2 at 1.10."""
    result = run(weak_line(tmp_path, steps=1), VOLT_VAR, "inverters.pv.kva=4000")
    v_pu = result["v_pu"].max()
    assert 1.06 < v_pu < 1.08
    assert result["p_set_kw"][0, 0] == pytest.approx(3000 * (1 - 0.8 * (v_pu - 1.06) / 0.04), abs=1)
    assert result["q_kvar"][0, 0] == pytest.approx(-4000 * 0.44 * (v_pu - 1.02) / 0.06, abs=1)


def test_a_steep_and_a_nearly_flat_curve_on_one_bus_settle():
    """No plain step lessens the gap at first, and at the least damping the flat one would take thousands."""
    slopes, trials = np.array([8.0, 0.04]), []

    def caused_pu(v_pu):
        trials.append(v_pu)
        return np.full(2, 1.015 - slopes @ (v_pu - [1.01, 1.0]))

    assert settle(caused_pu, np.array([1.0101, 1.0]), damping=0.2)
    assert trials[-1] == pytest.approx((1.015 + slopes @ [1.01, 1.0]) / (1 + slopes.sum()), abs=1e-5)
