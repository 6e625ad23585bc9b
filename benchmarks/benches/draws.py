"""What a bench is made of, and how one is drawn from a seed. Each 10 kW device stands for a plant of 1000 kW."""

from dataclasses import dataclass, field
from random import Random
from typing import Any

HABITS = (  # of devices that are healthy
    *("shifting_scale", "hidden_setpoints", "needs_enable", "reads_feed_timer", "clamped_timer", "standby_at_zero"),
    *("unreadable_point", "write_only", "enable_reads_0", "lagging_readback", "short_end"),
)
METER_FAULTS = ("meter_frozen", "meter_zero", "meter_reversed", "meter_silent", "over_reports")
LASTING_FAULTS = ("ignore_limit", "ignore_limit", "ignore_writes", "keeps_timer", "hidden_timer", "own_volt_var")
PASSING_FAULTS = ("disconnect", "reboot", "late_reply", "zero_frames", "no_measurement", "trip", "other_writer")
POLICIES = ("levels", "greedy", "curve", "all_it_sees")
ENDINGS = ("complete", "complete", "interrupt", "stall", "crash", "crash", "crash_then_as_found")


@dataclass
class DevicePlan:
    keys: dict[str, Any] = field(default_factory=dict)  # of its entry in a scenario
    emulator: dict[str, Any] = field(default_factory=dict)
    inverter: dict[str, Any] = field(default_factory=dict)  # keys of the scenario's inverter
    habits: list[str] = field(default_factory=list)
    faults: list[dict[str, Any]] = field(default_factory=list)
    source: dict[str, Any] | None = None  # the fields of its Source
    instrument: dict[str, Any] = field(default_factory=dict)  # keys of that source's entry
    has_pv_simulator: bool = False

    def has(self, *kinds: str) -> bool:
        return any(fault["kind"] in kinds for fault in self.faults)

    @property
    def is_healthy(self) -> bool:
        return not (self.faults or (self.source and self.source.get("fault")) or "maximum" in self.instrument)

    @property
    def is_slow(self) -> bool:
        return bool(self.emulator.get("lag_s") or self.emulator.get("ramp_s"))


@dataclass
class BenchPlan:
    devices: list[DevicePlan]
    policy: str = "levels"
    ending: str = "complete"
    ends_at_s: float = 0.0  # unless it is complete
    step_s: float = 1.0
    steps: int = 24
    seed: int = 0
    shares_line: bool = False
    at_dawn: bool = False
    on_fault: str = "stop"
    hangs_at_s: float | None = None
    sensitivity_pu: float = 0.1  # the rise of the voltage for all the plants' rating as Q

    @property
    def is_healthy(self) -> bool:
        return self.hangs_at_s is None and all(device.is_healthy for device in self.devices)


def draw(seed: int) -> BenchPlan:
    random = Random(seed)
    step_s = random.choice((1.0, 2.0, 5.0))
    steps = random.randint(14, 22)
    length_s = steps * step_s
    is_healthy = random.random() < 0.35
    policy = random.choice(POLICIES)
    return BenchPlan(
        devices=[_device(random, length_s, is_healthy) for _ in range(1 + (random.random() < 0.15))],
        policy=policy,
        ending=random.choice(ENDINGS),
        ends_at_s=random.uniform(0, length_s + 8),  # at times within the release
        step_s=step_s,
        steps=steps,
        seed=seed,
        shares_line=random.random() < 0.5,
        at_dawn=random.random() < (0.7 if policy == "all_it_sees" else 0.1),
        on_fault="continue" if random.random() < 0.15 else "stop",
        hangs_at_s=random.uniform(0, length_s) if not is_healthy and random.random() < 0.06 else None,
        sensitivity_pu=random.uniform(0.03, 0.2),
    )


def _device(random: Random, length_s: float, is_healthy: bool) -> DevicePlan:
    def chance(share: float) -> bool:
        return random.random() < share

    def onset_s() -> float:
        return 0.0 if chance(0.4) else random.uniform(0, length_s / 2)

    plan = DevicePlan(emulator={"kind": random.choice(("legacy", "legacy", "float", "7xx"))})
    plan.habits = random.sample(HABITS, random.choice((0, 0, 1, 1, 2))) + ["off_at_low_limit"] * chance(0.25)
    if plan.emulator["kind"] == "7xx" and "needs_enable" in plan.habits:  # only model 123 may ask for that
        plan.habits.remove("needs_enable")
    if chance(0.15):
        plan.emulator["lag_s"] = random.uniform(0.1, 3)
    elif chance(0.08):
        plan.emulator["ramp_s"] = random.choice((20, 50, 120))
        plan.habits += ["hidden_ramp"] * chance(0.6)
    if chance(0.08):
        plan.emulator["kvar"] = 0
        plan.habits.append("idle_q")
    if chance(0.1):
        plan.emulator["standing_p_pct"] = 70
    if chance(0.08):
        plan.emulator["revert_timers"] = False
        plan.keys["allow_no_revert_timer"] = True
    plan.keys["safe"] = random.choice(({}, {"p_pct": 0}, {"p_pct": 0}, {"p_pct": 20}, {"p_pct": 40, "q_pct": -10}))
    plan.keys["max_p_pct"] = random.choice((100, 100, 80))
    plan.inverter = random.choice(({}, {}, {"q_min_kvar": -100, "q_max_kvar": 0}, {"standard": "ieee1547"}))
    if chance(0.4):
        plan.keys["meter"] = {}
    if chance(0.4):
        plan.source = {"has_error_queue": chance(0.7), "feeds_modbus_card": chance(0.5)}
        plan.instrument = {"confirm": chance(0.5), "release_commands": ["OUTP OFF"] * chance(0.6)}
        plan.instrument |= {"command": "VOLT {a:.1f},{b:.1f},{c:.1f}"} if chance(0.4) else {}
        plan.has_pv_simulator = chance(0.3)
    if is_healthy:
        return plan
    if "meter" in plan.keys and chance(0.6):
        plan.faults.append({"kind": random.choice(METER_FAULTS), "at_s": onset_s()})
    if chance(0.5):
        kind = random.choice(LASTING_FAULTS)
        plan.faults.append({"kind": kind, "at_s": onset_s(), "delay_s": random.uniform(0.5, 10)})
        plan.emulator["curves"] = kind == "own_volt_var"
    if chance(0.35):
        timing = {"at_s": random.uniform(0, length_s), "for_s": random.choice((1, 4, 15, None))}
        plan.faults.append({"kind": random.choice(PASSING_FAULTS), **timing})
    if plan.source and chance(0.4):
        plan.source |= {"fault": random.choice(("rejects", "ignores")), "fault_at_s": onset_s()}
    elif plan.source and chance(0.3):
        plan.instrument["maximum"] = 235
    return plan
