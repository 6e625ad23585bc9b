"""All that is recorded of one step."""

from dataclasses import dataclass
from typing import Any

from cosim.results.signals import ControlResult, GridResult, StepTiming
from eem.types import Floats


@dataclass(frozen=True)
class StepResult:
    step: int
    grid: GridResult
    control: ControlResult
    timing: StepTiming
    devices: Floats | None = None  # the lab devices' readings, one after another

    def as_fields(self) -> dict[str, Any]:
        return vars(self.grid) | vars(self.control) | vars(self.timing) | {"devices": self.devices}
