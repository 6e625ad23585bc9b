"""What the supervisor hands to a federate's process."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from federates.case import Case

SLOTS = {"player": 0, "controller": 1, "bridge": 2, "grid": 3}  # the order within a step
PROTOCOL = 1  # changes only if a part that follows docs/federation.md would break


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
    terms: dict[str, Any]  # what every part must agree on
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
    def drives_grid_simulator(self) -> bool:
        return any(instrument["quantity"] == "voltage" for instrument in self.case.settings["hil"]["instruments"])

    def for_broker(self) -> BrokerJob:
        names = tuple(name for name in SLOTS if name != "bridge" or self.case.device_inverters)
        return BrokerJob(self.broker, names, self.terms, self.case.settings["run"]["start_timeout_s"])
