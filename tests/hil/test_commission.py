import math

import pytest

from hil.tools.commission import Commissioning, judge
from hil.tools.probe import open_session


def commission(lab, inverter, sleep=None, **keys):
    """On the emulator's clock, with its true output for an outside meter."""
    settings, q_var = lab.device(inverter, **keys), []

    def wait(seconds):
        lab.clock.now_s += seconds
        q_var.append(inverter.output[1])

    with open_session(settings, armed=True) as session:
        findings = Commissioning(session, settings, 20, print, lab.clock, sleep or wait).run()
    injected = next(q for q in reversed(q_var) if abs(q) > 500) > 0 if max(map(abs, q_var)) > 500 else None
    return findings, {verdict.test: verdict for verdict in judge(findings, settings, injected)}


def failed(verdicts):
    return {name for name, verdict in verdicts.items() if not verdict.passed}


@pytest.mark.parametrize("kind", ["legacy", "7xx"])
def test_a_sound_device_passes(lab, kind):
    inverter = lab.serve(kind=kind, lag_s=2)
    findings, verdicts = commission(lab, inverter)
    assert len(verdicts) == 7 and not failed(verdicts)
    for response in findings.responses.values():
        assert response.gain == pytest.approx(1, abs=0.01)
        assert response.delay_s == math.ceil(2 * math.log(10))  # to the next poll
    assert findings.expiries_s == {"P": 6, "Q": 6} and findings.voltage_rise_v > 0
    assert judge(findings, lab.device(inverter), None)[4].passed is None  # the sign needs an outside meter


@pytest.mark.parametrize(
    ("faults", "command", "measurement"),
    [
        (["reversed_q_command"], -1, 1),
        (["reversed_q_reading"], 1, -1),
        (["reversed_q_command", "reversed_q_reading"], -1, -1),
    ],
)
def test_each_reversed_sign_is_told_apart(lab, faults, command, measurement):
    inverter = lab.serve(*faults)
    _, verdicts = commission(lab, inverter)
    assert failed(verdicts) == {"Q sign"}
    assert verdicts["Q sign"].detail == f"set q_command_sign: {command} and q_measurement_sign: {measurement}"


def test_half_the_gain_fails(lab):
    findings, verdicts = commission(lab, lab.serve(gain=0.5))
    assert [response.gain for response in findings.responses.values()] == [0.5, 0.5]
    assert failed(verdicts) == {"P gain", "Q gain"}


def test_a_timer_that_never_expires_fails(lab):
    inverter = lab.serve("stuck_timer")
    assert failed(commission(lab, inverter)[1]) == {"P timer", "Q timer"}
    assert inverter.output == (10000, 0)


def test_an_interrupt_releases_the_device(lab):
    def interrupt(_):
        raise KeyboardInterrupt

    inverter = lab.serve()
    with pytest.raises(KeyboardInterrupt):
        commission(lab, inverter, interrupt, safe={"p_pct": 5})
    assert inverter.output == (500, 0)
