import math

import pytest

from hil.tools.commission import Commissioning, judge
from hil.tools.connection import open_device


class Watch:
    """The emulator's clock. It notes the true Q whenever the test waits, as a person at an outside meter would."""

    def __init__(self, clock, inverter):
        self._clock, self._inverter, self.q_var = clock, inverter, [0]

    def __call__(self):
        return self._clock()

    def sleep(self, seconds):
        self._clock.sleep(seconds)
        self.q_var.append(self._inverter.output[1])


def commission(lab, inverter, watch=None, **keys):
    settings, watch = lab.device(inverter, **keys), watch or Watch(lab.clock, inverter)
    with open_device(settings, lab.records, armed=True, clock=watch) as device:
        findings = Commissioning(device, 20, print).run()
    seen = [q for q in watch.q_var if abs(q) > 500]
    injected = seen[-1] > 0 if seen and "meter" not in keys else None
    return findings, {verdict.test: verdict for verdict in judge(findings, settings, injected)}


def failed(verdicts):
    return {name for name, verdict in verdicts.items() if not verdict.passed}


@pytest.mark.parametrize("kind", ["legacy", "7xx"])
def test_a_sound_device_passes(lab, kind):
    inverter = lab.serve(kind=kind, lag_s=2)
    findings, verdicts = commission(lab, inverter)
    assert len(verdicts) == 8 and not failed(verdicts)
    for response in findings.responses.values():
        assert response.gain == pytest.approx(1, abs=0.01)
        assert response.delay_s == math.ceil(2 * math.log(10))  # to the next poll
    assert findings.voltage_rise_v > 0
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
    class Interrupted(Watch):
        def sleep(self, seconds):
            self.sleep = lab.clock.sleep
            raise KeyboardInterrupt

    inverter = lab.serve()
    with pytest.raises(KeyboardInterrupt):
        commission(lab, inverter, Interrupted(lab.clock, inverter), safe={"p_pct": 5})
    assert inverter.output == (500, 0)


@pytest.mark.parametrize("kind", ["legacy", "7xx"])
@pytest.mark.parametrize("habit", ["reads_feed_timer", "clamped_timer", "enable_reads_0", "lagging_readback"])
def test_a_sound_device_with_a_habit_passes_and_is_left_as_found(lab, kind, habit):
    inverter = lab.serve({"kind": habit, "delay_s": 0.9}, kind=kind)
    before = list(inverter.map.registers)
    verdicts = commission(lab, inverter)[1]
    assert not failed(verdicts) and inverter.map.registers == before
    assert verdicts["P timer"].detail.startswith("held at 60 s" if habit == "clamped_timer" else "held at 5 s")


def test_a_timer_that_expires_early_fails(lab):
    class Hasty(Watch):
        def sleep(self, seconds):
            super().sleep(seconds * (2 if seconds == 2.5 else 1))

    inverter = lab.serve()
    assert failed(commission(lab, inverter, Hasty(lab.clock, inverter))[1]) == {"P timer", "Q timer"}


def test_it_stays_under_a_standing_limit_throughout(lab):
    class Highest(Watch):
        def sleep(self, seconds):
            super().sleep(seconds)
            p_w.append(inverter.output[0])

    inverter, p_w = lab.serve(standing_p_pct=70), []
    verdicts = commission(lab, inverter, Highest(lab.clock, inverter))[1]
    assert max(p_w) <= 7000 == inverter.output[0] and verdicts["P timer"].passed is None


def test_a_meter_settles_the_sign_with_nobody_watching(lab):
    assert not failed(commission(lab, lab.serve(meter=True), meter={})[1])
    verdicts = commission(lab, lab.serve("reversed_q_command", "reversed_q_reading", meter=True), meter={})[1]
    assert failed(verdicts) == {"Q sign"}
    assert verdicts["Q sign"].detail == "set q_command_sign: -1 and q_measurement_sign: -1"


def test_a_meter_shows_a_device_that_reports_too_much(lab):
    verdicts = commission(lab, lab.serve("over_reports", meter=True), meter={})[1]
    assert failed(verdicts) == {"Meter"} and "reports 4400 W and 0 var, the meter 4000 W" in verdicts["Meter"].detail


def test_a_ramp_longer_than_the_hold_fails_nothing_and_is_named(lab):
    verdicts = commission(lab, lab.serve(ramp_s=120))[1]
    assert False not in {verdict.passed for verdict in verdicts.values()}
    assert "repeat with --hold-s 360" in verdicts["P gain"].detail
