"""Step tests that a device should pass before its first closed-loop run: Q sign, gain, delay and timer expiry."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from math import ceil, isfinite
from typing import Any

from hil.errors import BenchError, BenchRefusal
from hil.safety.timing import release_timeout_s
from hil.sunspec.device import Device
from hil.sunspec.measurement import DeviceMeasurement
from hil.threads import in_background
from hil.transport.modbus import Session

_P_HIGH, _P_LOW, _Q_STEP = 0.4, 0.2, 0.2  # of rated P
_POLLS_PER_HOLD = 20
_GAIN_TOLERANCE = 0.1
_SETTLED = 0.9
_MOVED = 0.05  # of rated P: a change that is no longer noise


@dataclass(frozen=True)
class Response:
    gain: float
    delay_s: float | None  # from the full command to 90 % of the measured change; None if nothing changed


@dataclass
class Findings:
    hold_s: float
    revert_s: int
    responses: dict[str, Response] = field(default_factory=dict)  # by "P" and "Q"
    expiries_s: dict[str, float | None] = field(default_factory=dict)  # None if it never reverted
    untested_timers: list[str] = field(default_factory=list)
    voltage_rise_v: float = float("nan")  # from negative Q to positive Q


@dataclass(frozen=True)
class _Hold:
    written: tuple[float, float]
    samples: list[tuple[float, DeviceMeasurement]]  # by time since the ramp ended

    def measured(self, index: int) -> float:
        return _amount(self.samples[-1][1], index)


def _amount(measurement: DeviceMeasurement, index: int) -> float:
    return (measurement.p_w, measurement.q_var)[index]


class Commissioning:
    """With a session that is not armed, ``run`` records the writes of each stage and measures nothing."""

    def __init__(
        self,
        session: Session,
        settings: Mapping[str, Any],
        hold_s: float,
        say: Callable[[str], None],
        clock: Callable[[], float] = time.monotonic,
        sleep: Callable[[float], None] = time.sleep,
    ) -> None:
        self.device = device = Device(session, settings, revert_s=0)
        self.obstacles = device.serial_obstacles() + device.obstacles()
        profile = device.survey.profile
        self._poll_s = max(hold_s / _POLLS_PER_HOLD, profile.min_interval_s, profile.settle_s or 0.0)
        self._hold_s = max(hold_s, 3 * self._poll_s)
        shortest_revert_s = ceil(3 * (self._poll_s + 6 * profile.request_gap_s))
        device.revert_s = settings["revert_s"] or max(5, shortest_revert_s)
        if device.revert_s < shortest_revert_s:
            self.obstacles.append(f"revert_s must be at least {shortest_revert_s}")
        if self.obstacles and (session.armed or device.survey.p is None):
            raise BenchRefusal("\n".join(f"{session.name} cannot be driven: {why}" for why in self.obstacles))
        self._say, self._clock, self._sleep = say, clock, sleep
        self._previous = (0.0, 0.0)
        self._commanded_at = 0.0

    def run(self) -> Findings | None:
        try:
            return self._test()
        finally:
            self._release()

    def _test(self) -> Findings | None:
        device, limits = self.device, self.device.limits
        rated_w = device.survey.ratings.w
        q_var = min(_Q_STEP * rated_w, limits.q_max_var, -limits.q_min_var)
        high_w, low_w = _P_HIGH * limits.p_max_w, _P_LOW * limits.p_max_w
        stages = [(high_w, 0.0), (low_w, 0.0), *([(low_w, -q_var), (low_w, q_var)] if q_var else [])]
        device.arm()
        if not device.session.armed:
            for stage in stages:
                device.command(*stage)
            return None
        if (found := device.survey.measurement) and not found.problem:
            self._previous = (found.p_w, found.q_var)

        holds = [self._hold(*stage) for stage in stages]
        findings = Findings(self._hold_s, device.revert_s, {"P": self._response(holds[0], holds[1], 0)})
        if q_var:
            findings.responses["Q"] = self._response(holds[2], holds[3], 1)
            findings.voltage_rise_v = holds[3].samples[-1][1].v_v - holds[2].samples[-1][1].v_v
        self._await_expiry(holds[-1], findings)
        return findings

    def _hold(self, p_w: float, q_var: float) -> _Hold:
        watch = ": note on your meter whether the device injects or absorbs" if q_var > 0 else ""
        self._say(f"Holding {p_w:.0f} W and {q_var:+.0f} var for {self._hold_s:g} s{watch}")
        samples: list[tuple[float, DeviceMeasurement]] = []
        reached_at, written, problem = None, (0.0, 0.0), None
        while reached_at is None or self._clock() - reached_at < self._hold_s:
            clamped = self.device.limits.clamp(p_w, q_var, self._previous, self._poll_s)
            self._commanded_at = self._clock()
            if reached_at is None or clamped != self._previous:
                reached_at, samples = self._commanded_at, []
            written, self._previous = self.device.command(*clamped), clamped
            self._sleep(self._poll_s)
            measurement = self.device.measure()
            if not (problem := measurement.problem):
                samples.append((self._clock() - reached_at, measurement))
        if not samples:
            raise BenchError(f"The test was ended because {problem}")
        return _Hold(written, samples)

    def _response(self, before: _Hold, after: _Hold, index: int) -> Response:
        start, change = before.measured(index), after.measured(index) - before.measured(index)
        asked = after.written[index] - before.written[index]
        if not asked or abs(change) < _GAIN_TOLERANCE * abs(asked):
            return Response(change / asked if asked else 0.0, None)
        delay_s = next(t for t, sample in after.samples if (_amount(sample, index) - start) / change >= _SETTLED)
        return Response(change / asked, delay_s)

    def _await_expiry(self, held: _Hold, findings: Findings) -> None:
        """Fall silent, as a killed program would, and watch the output: the registers may not tell the truth."""
        device, moved = self.device, _MOVED * self.device.survey.ratings.w
        waiting = {}
        for index, channel in enumerate(device.survey.channels):
            name = "PQ"[index]
            falls_to = device.safe_values[index] if channel.function.fallback else (device.limits.p_max_w, 0)[index]
            if channel.has_timer and abs(falls_to - held.written[index]) > 2 * moved:
                waiting[name], findings.expiries_s[name] = index, None
            else:
                findings.untested_timers.append(name)
        if waiting:
            self._say(f"Sending nothing, to see the {device.revert_s} s revert timer expire; P may rise to the full")
        while waiting and self._clock() - self._commanded_at < device.revert_s + self._hold_s:
            self._sleep(self._poll_s)
            measurement = device.measure()
            for name, index in list(waiting.items()):
                if not measurement.problem and abs(_amount(measurement, index) - held.measured(index)) > moved:
                    findings.expiries_s[name] = self._clock() - self._commanded_at
                    del waiting[name]

    def _release(self) -> None:
        session = self.device.session
        if not session.writes:
            return
        timeout_s = release_timeout_s({"devices": [self.device.settings], "instruments": []})
        session.stopped.set()
        session.link.close()  # an interrupt may have cut a request short
        job = in_background(self.device.release, time.monotonic() + timeout_s)
        while not job.done():
            try:
                job.exception()
            except KeyboardInterrupt:
                self._say("Still sending the safe values")
        if problem := job.result():
            raise BenchError(f"{session.name} was not released: {problem}. Make it safe by hand.")
        self._say("Released: the device is at its safe values")


@dataclass(frozen=True)
class Verdict:
    test: str
    passed: bool | None  # None: not established
    detail: str


def judge(findings: Findings, settings: Mapping[str, Any], injected: bool | None) -> list[Verdict]:
    """``injected`` is what an outside meter showed while positive Q was held, if one was read."""
    verdicts = []
    for name, response in findings.responses.items():
        gain = abs(response.gain) if name == "Q" else response.gain
        good = abs(gain - 1) <= _GAIN_TOLERANCE
        hint = "" if good or name == "Q" else f"; the test needs DC power for {100 * _P_HIGH:.0f} % of the rating"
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
    for name, expiry_s in findings.expiries_s.items():
        detail = "the output never changed" if expiry_s is None else f"the output changed after {expiry_s:.1f} s"
        on_time = expiry_s is not None and expiry_s >= findings.revert_s / 2
        verdicts.append(Verdict(f"{name} timer", on_time, f"set to {findings.revert_s} s; {detail}"))
    for name in findings.untested_timers:
        verdicts.append(Verdict(f"{name} timer", None, "absent, or its fallback is too near the test level to show"))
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
