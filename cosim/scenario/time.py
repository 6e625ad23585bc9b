"""The ``time`` section."""

from typing import Annotated, Literal

from pydantic import Field

from cosim.scenario.base import Section
from cosim.scenario.fields import DAY_S, Clock, NotAFlag, Positive, clock_seconds

MAX_STEPS = 10_000_000


class TimeSettings(Section):
    start: Clock = Field(default="12:00", description="Time of day of the first step")
    step_s: float = Field(default=30, ge=0.001, le=DAY_S)
    steps: Annotated[int, Field(ge=1, le=MAX_STEPS), NotAFlag] = 120
    speed: Literal["max"] | Positive | None = Field(
        default=None, description="Simulated seconds per second of wall clock; default max, or 1 with real devices"
    )

    @property
    def start_s(self) -> int:
        """Seconds after midnight."""
        return clock_seconds(self.start)
