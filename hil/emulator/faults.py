"""The faults that an emulator can show, and when."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from math import inf
from typing import Any

from hil.errors import BenchRefusal

FAULTS = {
    "disconnect": "closes every connection; on RTU it is silent",
    "reboot": "forgets its setpoints and timers, once",
    "late_reply": "acts at once but answers after delay_s",
    "deaf_after_write": "ignores reads for delay_s after a write",
    "needs_gap": "ignores a request that comes within delay_s of the last",
    "single_client": "closes a second TCP connection",
    "no_marker": "answers, but not as a SunSpec device",
    "short_end": "ends its chain with a single zero register",
    "no_end": "has no end marker",
    "zero_tail": "reads as zeros after its last model",
    "broken_model": "ends with a model whose body, and all after it, fails to read",
    "shifting_scale": "changes the scale factors of P and Q from read to read",
    "zero_frames": "sends measurements of all zeros",
    "no_measurement": "sleeps, with P, Q and its state not implemented, as at night",
    "hidden_setpoints": "obeys its setpoints, but reads them as not implemented",
    "no_fc16": "rejects function 16 on a single register",
    "ignore_writes": "acknowledges writes and does nothing",
    "needs_enable": "takes a new value only when its enable is written",
    "latched_limit": "takes a new limit only when its enable goes off and on",
    "stuck_timer": "accepts a revert time, but never reverts",
    "reversed_q_command": "absorbs when told to inject",
    "reversed_q_reading": "reports injected Q as negative",
    "ignore_limit": "shows its P limit as written, and gives full power",
    "other_writer": "is given a limit of 30 % by another client, once",
    "reads_feed_timer": "restarts its revert timers at any request",
    "clamped_timer": "holds any revert time but 0 as 60 s",
    "trip": "gives nothing, in the fault state with an overvoltage alarm",
    "standby_at_zero": "goes to standby, with no Q, under a limit of 1 % or less",
    "unreadable_point": "rejects any read that covers one unused point of its control model",
    "write_only": "rejects any read that covers a setpoint",
    "enable_reads_0": "obeys its enables, but reads them as 0",
    "lagging_readback": "shows a write only after delay_s",
    "slow_line": "takes as long over each request as 9600 baud would",
    "echo": "sends each RTU request back before its reply, as some adapters do",
    "over_reports": "reports 10 % more P and Q than it gives",
    "meter_frozen": "has a meter that repeats its last reading",
    "meter_zero": "has a meter that reads 0",
    "meter_reversed": "has a meter that reads P and Q with the wrong sign",
    "meter_silent": "ignores reads of its meter",
    "keeps_timer": "shows a revert time of 0 for delay_s, and goes on with the time before",
    "hidden_timer": "shows a revert time of 0, and goes on with the time before",
    "hidden_ramp": "shows its ramp time in no point",
    "off_at_low_limit": "reports itself off under a limit below 2 %",
    "idle_q": "gives 3.6 % of its rating as Q, besides what is asked",
    "own_volt_var": "switches its own volt-var curve on, once; a curve that is on overrides the Q setpoint",
}


@dataclass(frozen=True)
class Fault:
    kind: str
    at_s: float = 0.0
    for_s: float | None = None
    delay_s: float = 1.5


class Faults:
    def __init__(self, faults: Iterable[Mapping[str, Any]], clock: Callable[[], float]) -> None:
        self._clock = clock
        self._faults: list[Fault] = []
        self._kinds: set[str] = set()  # of all that were ever added: most questions are about others
        for fault in faults:
            self.add(**fault)

    def add(self, kind: str, **timing: Any) -> None:
        if kind not in FAULTS:
            raise BenchRefusal(f"{kind!r} is not a fault; use one of {', '.join(FAULTS)}")
        self._kinds.add(kind)
        self._faults = [*self._faults, Fault(kind, **timing)]

    def clear(self, kind: str) -> None:
        self._faults = [fault for fault in self._faults if fault.kind != kind]

    def active(self, kind: str) -> Fault | None:
        if kind not in self._kinds:
            return None
        now_s = self._clock()
        return next((f for f in self._faults if f.kind == kind and f.at_s <= now_s < f.at_s + (f.for_s or inf)), None)

    def take(self, kind: str) -> bool:
        """Whether a fault that strikes only once is due; it is then spent."""
        due = [fault for fault in self._faults if fault.kind == kind and fault.at_s <= self._clock()]
        if due:
            self._faults = [fault for fault in self._faults if fault not in due]
        return bool(due)

    def __contains__(self, kind: str) -> bool:
        return kind in self._kinds and self.active(kind) is not None
