"""What the supervisor hands to an engine, or to a federate's process."""

import json
import socket
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim.files import write_json
from cosim.results.journal import DEVICES
from cosim.scenario.errors import Problem, ScenarioError
from cosim.simulation.failures import BadInput, Failure

if TYPE_CHECKING:
    from cosim.scenario.helics import HelicsSettings
    from cosim.scenario.schema import Scenario
    from cosim.simulation.case import Case

SLOTS = {"player": 0, "controller": 1, "bridge": 2, "grid": 3}  # the order within a step
PROTOCOL = 1  # changes only if a federate that follows docs/federation.md would break


@dataclass(frozen=True)
class Endpoint:
    """Where a federation's broker listens."""

    host: str = "127.0.0.1"
    port: int = 0  # 0 lets the broker choose
    core: str = "zmq"
    is_open: bool = False  # other federates may join
    is_stock: bool = False  # somebody else has started the broker
    across_hosts: bool = False  # each federate has a supervisor of its own
    key: str = ""  # keeps all others out

    @classmethod
    def of(cls, helics: "HelicsSettings") -> "Endpoint":
        """For a run whose own federates are all on this host."""
        if helics.broker:
            host, _, port = helics.broker.rpartition(":")
            return cls(resolved(host, "helics.broker"), int(port), helics.core or "zmq", is_open=True, is_stock=True)
        return cls(port=helics.port, core=helics.core or "zmq", is_open=True) if helics.is_open else cls()


def own_federates(scenario: "Scenario") -> tuple[str, ...]:
    absent = [*scenario.helics.guest_names, *["bridge"] * (not scenario.hil.devices)]
    return tuple(name for name in SLOTS if name not in absent)


def slot_s(step_s: float) -> float:
    return min(1e-3, step_s / 10)


def resolved(host: str, key: str) -> str:
    try:
        return socket.gethostbyname(host)
    except (OSError, UnicodeError):
        raise ScenarioError([Problem(key, f"the host {host} is not known")]) from None


@dataclass(frozen=True)
class Members:
    """Who must have joined before a federation starts."""

    names: tuple[str, ...]
    count: int  # with the guests whose names are not known
    topics: tuple[str, ...]  # what the guests are to publish

    def are_among(self, joined: Collection[str]) -> bool:
        return len(joined) >= self.count and all(name in joined for name in self.names)


@dataclass(frozen=True)
class BrokerJob:
    endpoint: Endpoint
    members: Members
    terms: dict[str, Any]  # what every federate must agree on
    start_timeout_s: float
    step_limit_s: float
    prefix: str


@dataclass(frozen=True)
class Job:
    case: "Case"
    broker: Endpoint
    folder: Path  # the run folder; on a host without the grid, only logs go there
    first_step: int = 0
    armed: bool = False
    import_path: tuple[str, ...] = field(default_factory=lambda: tuple(sys.path))  # for a user's controller

    @property
    def steps(self) -> range:
        """Those that are left to do. A warm-up is among them until step 0 has been recorded."""
        return range(self.first_step or self.case.start, self.case.steps)

    @property
    def terms(self) -> dict[str, Any]:
        return {
            "protocol": PROTOCOL,
            "case": self.case.fingerprint,
            "step_s": self.case.step_s,
            "steps": self.case.steps,
        }

    @property
    def prefix(self) -> str:
        return self.case.scenario.helics.prefix

    @property
    def own_federates(self) -> tuple[str, ...]:
        """By their names in the federation."""
        return tuple(self.prefix + role for role in own_federates(self.case.scenario))

    @property
    def members(self) -> Members:
        own, helics = self.own_federates, self.case.scenario.helics
        topics = tuple(item.topic for item in helics.subscriptions if item.default is None)
        guests = [self.prefix * (name == "controller") + name for name in helics.guest_names]
        return Members((*own, *guests), len(own) + helics.guest_count, topics)

    @property
    def step_limit_s(self) -> float:
        return self.case.scenario.run.step_timeout_s + (self.case.scenario.wall_step_s or 0.0)

    @contextmanager
    def writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise Failure(f"could not write to {self.folder}: {error.strerror}") from None

    def keep_devices(self, devices: list[dict[str, Any]]) -> None:
        """On the disk before the first step, because it tells ``resume`` whether the run was armed."""
        path = self.folder / DEVICES
        for before, now in zip(json.loads(path.read_bytes()) if self.first_step else devices, devices, strict=True):
            if any(before[name] != now[name] for name in self.case.limits_with(devices)):
                raise BadInput(f"cannot resume, because the device of {now['inverter']} now has other limits")
        write_json(path, devices)

    def for_broker(self) -> BrokerJob:
        start_timeout_s = self.case.scenario.run.start_timeout_s
        return BrokerJob(self.broker, self.members, self.terms, start_timeout_s, self.step_limit_s, self.prefix)
