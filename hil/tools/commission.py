"""Step tests that a device should pass before its first closed-loop run: Q sign, gain, delay and timer expiry."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from math import ceil, isfinite
from typing import Any

from hil.errors import BenchError, BenchRefusal, DeviceError
from hil.intake import meter_obstacles
from hil.judge import meter_disagrees
from hil.sunspec.bounds import P, Q
from hil.sunspec.device import Device
from hil.sunspec.measurement import DeviceMeasurement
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
        self, device: Device, hold_s: float, say: Callable[[str], None], sleep: Callable[[float], None] | None = None
    ) -> None:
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
            return self._test()
        finally:
            if device.custody.is_kept:
                release_to_the_end(device, self._say)
                self._say("Released, as its output confirms")

    def _test(self) -> Findings | None:
        device = self.device
        device.check()
        device.arm()
        limits, rated_w = device.bounds.limits, device.survey.ratings.w
        q_var = min(_Q_STEP * rated_w, limits.q_max_var, -limits.q_min_var)
        low_w = max(_P_LOW * limits.p_max_w, limits.p_min_w)
        high_w = min(low_w + (_P_HIGH - _P_LOW) * limits.p_max_w, limits.p_max_w)
        stages = [(high_w, 0.0), (low_w, 0.0), *([(low_w, -q_var), (low_w, q_var)] if q_var else [])]
        if not device.session.armed:
            for stage in stages:
                device.command(*stage)
            return None
        if (found := device.survey.measurement) and not found.problem:
            self._previous = found.output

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
        findings.disagreement = next(filter(None, map(self._disagreement, holds)), None)
        self._test_timers(stages[-1], holds[-1], findings)
        return findings

    def _hold(self, p_w: float, q_var: float) -> _Hold:
        watch = (
            ": note on your meter whether the device injects or absorbs" if q_var > 0 and not self.device.meter else ""
        )
        self._say(f"Holding {p_w:.0f} W and {q_var:+.0f} var for {self._hold_s:g} s{watch}")
        samples: list[tuple[float, DeviceMeasurement]] = []
        reached_at, written, problem = None, (0.0, 0.0), None
        while reached_at is None or self._clock() - reached_at < self._hold_s:
            clamped = self.device.bounds.limits.clamp(p_w, q_var, self._previous, self._poll_s)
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
        if not any(meter_disagrees(self.device, own, metered, index) for index in (P, Q)):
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

    def _measure_again(self) -> DeviceMeasurement:
        try:
            return self.device.measure()
        except DeviceError:  # it may have closed the idle connection
            self.device.session.link.close()
            self.device.identify()
            return self.device.measure()


@dataclass(frozen=True)
class Verdict:
    test: str
    passed: bool | None  # None: not established
    detail: str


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
            verdicts.append(Verdict(f"{name} delay", False, "the output did not follow"))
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
    return verdicts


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
