"""Step tests that a device should pass before its first closed-loop run: signs, gains, delays and timers."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from math import ceil, inf, isfinite
from typing import Any

from hil.errors import BenchError, BenchRefusal, DeviceError, Rejected
from hil.readings import PlantRating
from hil.run.admission import limits_for, meter_obstacles
from hil.run.instrument import Instrument
from hil.safety.limits import DeviceLimits
from hil.safety.timing import READBACK_LAG_S
from hil.safety.witnesses import meter_slack
from hil.sunspec.bounds import P, Q
from hil.sunspec.device import Device
from hil.sunspec.measurement import DeviceMeasurement
from hil.tools.commission_instruments import Verdict, check_instrument, prepare
from hil.tools.connection import release_to_the_end

_P_HIGH, _P_LOW, _Q_STEP = 0.4, 0.2, 0.2  # of rated P
_POLLS_PER_HOLD = 20
_GAIN_TOLERANCE = 0.1
_SETTLED = 0.9
_MOVED = 0.05  # of rated P: a change that is no longer noise


@dataclass(frozen=True)
class Response:
    gain: float
    delay_s: float | None  # from the full command to 90 % of the measured change; None if nothing changed


@dataclass(frozen=True)
class Expiry:
    held_s: int  # the timer, as the device holds it
    silence_s: float
    early: bool  # the output had changed after half the time
    expired: bool


@dataclass
class Findings:
    hold_s: float
    ramp_s: float  # the longer of the device's own
    responses: dict[str, Response] = field(default_factory=dict)  # by "P" and "Q"
    expiries: dict[str, Expiry] = field(default_factory=dict)
    untested_timers: list[str] = field(default_factory=list)
    voltage_rise_v: float = float("nan")  # from negative Q to positive Q
    metered_gains: dict[str, float] = field(default_factory=dict)
    disagreement: str | None = None  # between the meter and the inverter
    advice: str = ""  # for an output that does not follow
    further: list[Verdict] = field(default_factory=list)  # of the instruments, and of a value that is to last


@dataclass(frozen=True)
class _Hold:
    written: tuple[float, float]
    samples: list[tuple[float, DeviceMeasurement]]  # by time since the ramp ended
    metered: DeviceMeasurement | None  # at its end

    def measured(self, index: int) -> float:
        return self.samples[-1][1].output[index]


class Commissioning:
    """With a session that is not armed, ``run`` records the writes of each stage and measures nothing."""

    def __init__(
        self,
        device: Device,
        hold_s: float,
        say: Callable[[str], None],
        sleep: Callable[[float], None] | None = None,
        instruments: Sequence[Instrument] = (),
        plant: PlantRating | None = None,
    ) -> None:
        if plant and not plant.kw > 0:
            raise BenchRefusal(f"{device.session.name} cannot stand for an inverter with no array")
        self._plant = plant  # that the device stands for, whose bounds then hold here too
        self.findings: Findings | None = None  # kept, as a release that fails does not make them untrue
        self._instruments = instruments
        self.device, session, profile = device, device.session, device.survey.profile
        self.obstacles = device.serial_obstacles() + device.obstacles() + meter_obstacles(device)
        self._poll_s = max(hold_s / _POLLS_PER_HOLD, profile.min_interval_s, profile.settle_s or 0.0)
        self._hold_s = max(hold_s, 3 * self._poll_s)
        request_s = session.line_s / max(session.replies, 1)
        shortest_revert_s = ceil(3 * (self._poll_s + 6 * request_s))
        device.revert_s = device.settings["revert_s"] or max(5, shortest_revert_s)
        if device.revert_s < shortest_revert_s:
            self.obstacles.append(f"revert_s must be at least {shortest_revert_s}")
        if self.obstacles and (session.armed or device.survey.p is None):
            raise BenchRefusal("\n".join(f"{session.name} cannot be driven: {why}" for why in self.obstacles))
        self._say, self._clock, self._sleep = say, device.clock, sleep or device.clock.sleep
        self._previous = (0.0, 0.0)
        self._commanded_at = 0.0

    def run(self) -> Findings | None:
        device = self.device
        try:
            self.findings = self._test()
        finally:
            if failures := release_to_the_end([device], self._instruments):
                raise BenchError("\n".join(failures))
            if device.custody.is_kept:
                self._say("Released, as its output confirms")
        return self.findings

    @property
    def _limits(self) -> DeviceLimits:
        bounds = self.device.bounds
        return limits_for(self.device, self._plant, bounds) if self._plant else bounds.limits

    def _test(self) -> Findings | None:
        device = self.device
        for instrument in self._instruments:
            instrument.start()
        device.check()
        device.arm()
        limits = self._limits
        rated_w = device.survey.ratings.w
        low_w = max(_P_LOW * limits.p_max_w, limits.p_min_w)
        q_var = min(abs(limits.clamp(low_w, sign * _Q_STEP * rated_w, (0, 0), inf)[Q]) for sign in (-1, 1))
        high_w = min(low_w + (_P_HIGH - _P_LOW) * limits.p_max_w, limits.p_max_w)
        stages = [(high_w, 0.0), (low_w, 0.0), *([(low_w, -q_var), (low_w, q_var)] if q_var else [])]
        if not device.session.armed:
            for stage in stages:
                device.command(*stage)
            for instrument in self._instruments:
                prepare(instrument)
            return None
        if (found := device.survey.measurement) and not found.problem:
            self._previous = found.output

        if self._instruments:
            self._previous = stages[0]
            device.command(*stages[0])  # before a PV simulator gives it full sun
        for instrument in self._instruments:
            with suppress(Rejected):  # its own test shows that
                prepare(instrument)
        holds = [self._hold(*stage) for stage in stages]
        findings = Findings(self._hold_s, max(channel.ramp_s for channel in device.channels))
        for index, (before, after) in enumerate(zip(holds[::2], holds[1::2], strict=True)):
            findings.responses["PQ"[index]] = self._response(before, after, index)
            if before.metered and after.metered and (asked := after.written[index] - before.written[index]):
                findings.metered_gains["PQ"[index]] = (
                    after.metered.output[index] - before.metered.output[index]
                ) / asked
        if q_var:
            findings.voltage_rise_v = holds[3].samples[-1][1].v_v - holds[2].samples[-1][1].v_v
        elif device.survey.q:
            advice = "the bounds do not allow Q of both signs; to test it, give the device's address and no bounds"
            findings.further.append(Verdict("Q sign", None, advice))
        findings.disagreement = next(filter(None, map(self._disagreement, holds)), None)
        findings.advice = device.why_it_may_not_follow()
        self._test_timers(stages[-1], holds[-1], findings)
        if P in device.timers_s:
            findings.further.append(self._test_lasting(low_w))
        for instrument in self._instruments:
            self._say(f"Testing the {instrument.quantity} instrument")
            device.check()
            device.arm()
            findings.further.append(
                check_instrument(instrument, lambda: self._hold(high_w, 0.0).samples[-1][1], high_w / rated_w, rated_w)
            )
        return findings

    def _hold(self, p_w: float, q_var: float) -> _Hold:
        watch = (
            ": note on your meter whether the device injects or absorbs" if q_var > 0 and not self.device.meter else ""
        )
        self._say(f"Holding {p_w:.0f} W and {q_var:+.0f} var for {self._hold_s:g} s{watch}")
        samples: list[tuple[float, DeviceMeasurement]] = []
        reached_at, written, problem = None, (0.0, 0.0), None
        while reached_at is None or self._clock() - reached_at < self._hold_s:
            clamped = self._limits.clamp(p_w, q_var, self._previous, self._poll_s)
            self._commanded_at = self._clock()
            if reached_at is None or clamped != self._previous:
                reached_at, samples = self._commanded_at, []
            written, self._previous = self.device.command(*clamped), clamped
            self._sleep(self._poll_s)
            measurement = self.device.measure()
            self.device.read_back()
            if self.device.intrusion and not measurement.offline:
                raise BenchError(f"The test was ended because of another writer: {self.device.intrusion}")
            problem = f"it gives nothing; its state is {measurement.condition}" if measurement.offline else None
            if not (problem := problem or measurement.problem):
                samples.append((self._clock() - reached_at, measurement))
        metered = self.device.metered()
        if samples:
            problem = metered.problem if metered else None
        if problem:
            raise BenchError(f"The test was ended because of this: {problem}")
        return _Hold(written, samples, metered)

    def _disagreement(self, hold: _Hold) -> str | None:
        """In size. The sign of Q is judged apart."""
        if hold.metered is None:
            return None
        own, metered = (replace(m, q_var=abs(m.q_var)) for m in (hold.samples[-1][1], hold.metered))
        slack = meter_slack(metered, self.device.settings["meter"]["tolerance_pct"], self.device.survey.ratings.w)
        if all(abs(own.output[index] - metered.output[index]) <= slack for index in (P, Q)):
            return None
        return "the inverter reports {:.0f} W and {:.0f} var, the meter {:.0f} W and {:.0f} var".format(
            *own.output, *metered.output
        )

    def _response(self, before: _Hold, after: _Hold, index: int) -> Response:
        start, change = before.measured(index), after.measured(index) - before.measured(index)
        asked = after.written[index] - before.written[index]
        if not asked or abs(change) < _GAIN_TOLERANCE * abs(asked):
            return Response(change / asked if asked else 0.0, None)
        delay_s = next(t for t, sample in after.samples if (sample.output[index] - start) / change >= _SETTLED)
        return Response(change / asked, delay_s)

    def _test_timers(self, stage: tuple[float, float], held: _Hold, findings: Findings) -> None:
        """Fall silent, as a killed program would: on some devices even a read restarts the timer.

        So it takes two silences, of half the time and of the whole, and after each one look at the output.
        """
        device, bounds, moved = self.device, self.device.bounds, _MOVED * self.device.survey.ratings.w
        timers_s = {}
        for index, channel in enumerate(device.channels):
            falls_to = bounds.fallback(index) if channel.function.fallback else bounds.neutral(index)
            has_settled = channel.ramp_s <= self._hold_s
            if index in device.timers_s and has_settled and abs(falls_to - held.written[index]) > 2 * moved:
                timers_s[index] = device.timers_s[index]
            else:
                findings.untested_timers.append("PQ"[index])
        if not timers_s:
            return

        def has_moved_after(silence_s: float) -> dict[int, bool]:
            device.check()
            device.arm()
            device.command(*stage)
            self._say(f"Sending nothing for {silence_s:g} s, to test the revert timers; P may rise to the full")
            self._sleep(silence_s)
            now = self._measure_again()
            return {i: not now.problem and abs(now.output[i] - held.measured(i)) > moved for i in timers_s}

        early = has_moved_after(min(timers_s.values()) / 2)
        silence_s = max(timers_s.values()) + max(self._hold_s, 1)
        for index, expired in has_moved_after(silence_s).items():
            findings.expiries["PQ"[index]] = Expiry(timers_s[index], silence_s, early[index], expired)

    def _test_lasting(self, ceiling_w: float) -> Verdict:
        """Leave a ceiling as a release leaves a safe one, with its timer cleared, and fall silent for longer."""
        device = self.device
        channel = device.channels[P]
        function = channel.function
        device.check()
        device.arm()
        written_w, _ = device.command(ceiling_w, 0.0)
        device.custody.note_amount(P, written_w)  # with no timer, a restore knows it by this
        silence_s = device.timers_s[P] + device.survey.profile.timer_check_s + READBACK_LAG_S
        self._say(f"Sending nothing for {silence_s:g} s, to see whether a ceiling lasts with its timer cleared")
        try:
            device.send(device.control.model, [(function.timer, 0), (function.enable, 1)])
        except Rejected as error:
            return Verdict("Safe P", False, f"a safe value would not last: {error}")
        self._sleep(silence_s)
        p_w = self._measure_again().output[P]
        block = device.read_control()
        is_off = device.readbacks[P].enable_reads and block.raw(function.enable) == 0
        if timer_s := block.raw(function.timer):
            return Verdict("Safe P", False, f"a safe value would not last: {function.timer} is back at {timer_s} s")
        if is_off or p_w > ceiling_w + device.tolerance:
            if not is_off and channel.ramp_s > self._hold_s:
                return Verdict("Safe P", None, "its output had yet to come down; repeat with a longer hold")
            return Verdict("Safe P", False, f"a safe value would not last: it gave {p_w:.0f} W after {silence_s:g} s")
        return Verdict("Safe P", True, f"with its timer cleared, a ceiling still held after {silence_s:g} s of silence")

    def _measure_again(self) -> DeviceMeasurement:
        try:
            return self.device.measure()
        except DeviceError:  # it may have closed the idle connection
            self.device.session.link.close()
            self.device.identify()
            return self.device.measure()


def judge(findings: Findings, settings: Mapping[str, Any], injected: bool | None) -> list[Verdict]:
    """``injected`` is what an outside meter showed while positive Q was held, if a person read one."""
    verdicts = []
    if findings.ramp_s > findings.hold_s:  # Q may not have turned positive while it was watched
        injected = None
    if abs(findings.metered_gains.get("Q", 0)) > _GAIN_TOLERANCE:
        injected = findings.metered_gains["Q"] > 0
    for name, response in findings.responses.items():
        gain = findings.metered_gains.get(name, response.gain)
        gain = abs(gain) if name == "Q" else gain
        good = abs(gain - 1) <= _GAIN_TOLERANCE
        hint = "" if good or name == "Q" else f"; the test needs DC power for {100 * _P_HIGH:.0f} % of the rating"
        if not good and gain > 0 and findings.ramp_s > findings.hold_s:
            advice = f"it ramps over {findings.ramp_s:g} s; repeat with --hold-s {3 * findings.ramp_s:g}"
            verdicts.append(Verdict(f"{name} gain", None, advice))
            continue
        verdicts.append(Verdict(f"{name} gain", good, f"{gain:.2f}{hint}"))
        if response.delay_s is None:
            verdicts.append(Verdict(f"{name} delay", False, f"the output did not follow; {findings.advice}"))
        elif response.delay_s > findings.hold_s / 2:
            verdicts.append(Verdict(f"{name} delay", None, "over half the hold; repeat with a longer one"))
        else:
            advice = f"use a step of at least {2 * response.delay_s:.2g} s"
            verdicts.append(Verdict(f"{name} delay", True, f"at most {response.delay_s:.2g} s to 90 %; {advice}"))
    if "Q" in findings.responses and findings.responses["Q"].delay_s is not None:
        verdicts.append(_judge_sign(findings, settings, injected))
    if findings.metered_gains:
        verdicts.append(
            Verdict("Meter", not findings.disagreement, findings.disagreement or "the inverter agrees with it")
        )
    for name, expiry in findings.expiries.items():
        detail = (
            f"the output had {'changed' if expiry.expired else 'not changed'} after {expiry.silence_s:g} s of silence"
        )
        if expiry.early:
            detail = "the output changed within half of that"
        elif not expiry.expired:
            detail += "; another client's reads can keep a timer alive"
        verdicts.append(
            Verdict(f"{name} timer", expiry.expired and not expiry.early, f"held at {expiry.held_s} s; {detail}")
        )
    for name in findings.untested_timers:
        verdicts.append(Verdict(f"{name} timer", None, "not set, or its expiry would not show at the test level"))
    return verdicts + findings.further


def _judge_sign(findings: Findings, settings: Mapping[str, Any], injected: bool | None) -> Verdict:
    agreement = 1 if findings.responses["Q"].gain > 0 else -1
    rise_v = findings.voltage_rise_v
    hint = f" (its voltage moved {rise_v:+.1f} V with positive Q; injecting raises it)" if isfinite(rise_v) else ""
    if injected is None:
        if agreement < 0:
            return Verdict("Q sign", False, f"command and measurement disagree; an outside meter tells which{hint}")
        return Verdict("Q sign", None, f"command and measurement agree, but both could be reversed{hint}")
    truth = 1 if injected else -1
    if truth == agreement == 1:
        return Verdict("Q sign", True, "command and measurement agree with the outside meter")
    command, measurement = settings["q_command_sign"] * truth, settings["q_measurement_sign"] * truth * agreement
    return Verdict("Q sign", False, f"set q_command_sign: {command} and q_measurement_sign: {measurement}")
