"""Standard inverters against EPRI's OpenDER, which is given the same voltages and sun."""

import numpy as np
import pytest

from cosim.scenario.inverters import InverterSpec
from cosim.simulation.inverters import fleet_of, listed_inverter
from eem.devices.curves import VoltVarCurves
from eem.devices.device import Command
from eem.devices.standard_inverter import StandardInverters
from feeders.layout import Layout, Voltage

KW = 100.0
VOLT_VAR = [(0.92, 0.44), (0.98, 0), (1.02, 0), (1.08, -0.44)]


def inverter(standard, step_s, base_v=277.0, **keys):
    leg = Voltage("b.1", ("b.1", "0"), base_v)
    unit = listed_inverter(InverterSpec(name="pv", bus="b", kw=KW, standard=standard, **keys), (leg,))
    fleet = fleet_of(Layout((leg,), (unit,), (), (), {}, False, {}, "b", ()))
    return StandardInverters(fleet, step_s), fleet


def play(device, command, v_pu, sun_kw):
    rows = []
    for v, sun in zip(np.c_[v_pu], np.c_[np.broadcast_to(sun_kw, len(v_pu))], strict=True):
        while device.protect(v, v):
            pass
        p_kw, q_kvar = device.respond(command, sun, v)
        rows.append((p_kw.item(), q_kvar.item(), device.tripped_kw(sun).item()))
        device.advance(command, p_kw, q_kvar, v)
    return np.array(rows).T


def ours(v_pu, sun_kw, step_s):
    device, fleet = inverter("ieee1547", step_s)
    return play(device, Command(fleet.kva, np.zeros(1), VoltVarCurves(fleet, VOLT_VAR, None)), v_pu, sun_kw)


def theirs(v_pu, sun_kw, step_s):
    opender = pytest.importorskip("opender")
    opender.DER.t_s = step_s
    der = opender.DER_PV()
    der.der_file.QV_MODE_ENABLE = True
    assert (der.der_file.NP_P_MAX, der.der_file.NP_VA_MAX) == (1000 * KW, 1000 * KW)
    rows = []
    for v, sun in zip(v_pu, np.broadcast_to(sun_kw, len(v_pu)), strict=True):
        der.update_der_input(v_pu=float(v), f=60, p_dc_kw=float(sun))
        der.run()
        rows.append((der.p_out_kw, der.q_out_kvar))
    return np.array(rows).T


def held(step_s, *spells):
    return np.concatenate([np.full(round(seconds / step_s), v_pu) for v_pu, seconds in spells])


@pytest.mark.parametrize("step_s", [1, 30])
@pytest.mark.parametrize(
    ("fault_pu", "fault_s", "trips"),
    [(1.107, 12, False), (1.107, 13, True), (1.25, 1, True), (0.85, 20, False), (0.85, 21, True), (0.4, 2, True)],
)
def test_a_trip_and_a_return_agree_with_opender(step_s, fault_pu, fault_s, trips):
    v_pu = held(step_s, (1, 60), (fault_pu, max(fault_s, step_s)), (1.06, 60), (1.01, 660))
    p_kw, _, tripped_kw = ours(v_pu, 80.0, step_s)
    assert p_kw == pytest.approx(theirs(v_pu, 80.0, step_s)[0], abs=0.01)
    assert (tripped_kw.sum() * step_s > 80 * 300) == (trips or step_s == 30)
    assert p_kw + tripped_kw == pytest.approx(80)


def test_reactive_power_fades_with_the_sun_as_in_opender():
    sun_kw, v_pu = np.array([100, 50, 20, 12, 5.01, 4.9, 1, 0, 0, 30.0]), np.full(10, 0.91)
    p_kw, q_kvar, _ = ours(v_pu, sun_kw, 30)
    assert np.array([p_kw, q_kvar]) == pytest.approx(theirs(v_pu, sun_kw, 30), abs=0.02)
    assert q_kvar[[0, 7]] == pytest.approx([44, 0])


def test_volt_var_takes_five_seconds_as_in_opender():
    v_pu = held(0.1, (1, 1), (1.05, 15))
    q_kvar = ours(v_pu, 50.0, 0.1)[1]
    assert q_kvar[10 + 49] == pytest.approx(0.9 * -22)
    assert q_kvar == pytest.approx(theirs(v_pu, 50.0, 0.1)[1], abs=0.6)  # its trapezoids lag by half a step


@pytest.mark.parametrize("base_v", [230.0, 250.0])
def test_as4777_goes_by_volts_whatever_the_base(base_v):
    def output(*spells):
        device, fleet = inverter("as4777", 10, base_v)
        return play(device, Command(fleet.kva, np.zeros(1)), held(10, *spells) / base_v, KW)[0]

    assert output((257, 1200)).min() == KW
    assert output((259, 700)).tolist() == [KW] * 58 + [0] * 12
    assert output((240, 10), (262, 10), (240, 10)).tolist() == [KW, 0, KW]
    assert output((266, 10), (240, 70)) == pytest.approx([0] * 6 + [KW / 36, KW / 18])


def test_given_limits_replace_the_standards():
    device, fleet = inverter("ieee1547", 30, q_max_kvar=60)
    capability = device.capability(np.array([10.0]), fleet.kva)
    assert np.ravel(capability) == pytest.approx([10, -22, 30])


def test_a_snapshot_continues_a_trip():
    v_pu = held(1, (1, 5), (1.11, 20), (1.03, 400))
    (first, fleet), (second, _) = inverter("ieee1547", 1), inverter("ieee1547", 1)
    command = Command(fleet.kva, np.zeros(1), VoltVarCurves(fleet, VOLT_VAR, None))
    play(first, command, v_pu[:100], 80.0)
    second.restore(first.snapshot())
    assert np.array_equal(play(second, command, v_pu[100:], 80.0), ours(v_pu, 80.0, 1)[:, 100:])
