"""What the supervisor hands to an engine, or to a federate's process."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim.files import write_json
from cosim.results.journal import DEVICES
from cosim.simulation.failures import BadInput, Failure

if TYPE_CHECKING:
    from cosim.simulation.case import Case

SLOTS = {"player": 0, "controller": 1, "bridge": 2, "grid": 3}  # the order within a step
PROTOCOL = 1  # changes only if a federate that follows docs/federation.md would break


@dataclass(frozen=True)
class Endpoint:
    """Where a federation's broker listens."""

    host: str = "127.0.0.1"
    port: int = 0  # 0 lets the broker choose
    across_hosts: bool = False  # one port for everything, and a watch on the link
    key: str = ""  # keeps another run's federates out


@dataclass(frozen=True)
class BrokerJob:
    endpoint: Endpoint
    federates: tuple[str, ...]
    terms: dict[str, Any]  # what every federate must agree on
    start_timeout_s: float


@dataclass(frozen=True)
class Job:
    case: "Case"
    broker: Endpoint
    folder: Path  # the run folder; on a host without the grid, only logs go there
    first_step: int = 0
    armed: bool = False

    @property
    def terms(self) -> dict[str, Any]:
        return {
            "protocol": PROTOCOL,
            "case": self.case.fingerprint,
            "step_s": self.case.step_s,
            "steps": self.case.steps,
        }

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
        names = tuple(name for name in SLOTS if name != "bridge" or self.case.device_inverters)
        return BrokerJob(self.broker, names, self.terms, self.case.scenario.run.start_timeout_s)
