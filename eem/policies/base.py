"""What a policy is told, and what it answers. A user's own controller sees the same ``Setup`` and ``StepInputs``."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from eem.devices.device import Command, Device
from eem.devices.fleet import Fleet
from eem.devices.pv_inverter import PvInverters
from eem.problem import Dispatch, GridModel
from eem.state import Stateful
from eem.types import Floats, Measurement, Status, StepInputs


@dataclass(frozen=True)
class Setup:
    """All that stays the same throughout a run."""

    inverters: Fleet
    voltage_names: tuple[str, ...]
    load_names: tuple[str, ...]
    average_pu: tuple[float, float]
    instant_pu: tuple[float, float]
    step_s: float
    steps: int
    window_steps: int
    options: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def devices(self) -> Device:
        return PvInverters(self.inverters)


@dataclass(frozen=True)
class Conditions:
    """What an optimising policy knows of its forecasts and of its link to the field."""

    model_feedback: bool = False  # account by the model's voltages, as the paper does, and not by measured ones
    uncertain: bool = False  # a setpoint may meet another sun and load than it was made for
    delay_steps: int = 0
    voltage_noise_pu: float = 0.0
    self_switching: bool = False  # regulators or capacitors switch by themselves


@dataclass(frozen=True)
class PolicyContext:
    """All that a policy is built from."""

    setup: Setup
    conditions: Conditions
    build_model: Callable[[], GridModel]
    future: Callable[[int], StepInputs]  # the true inputs of any step, for a yardstick only
    step_size: float | None = None  # None is auto


@dataclass(frozen=True)
class Decision:
    command: Command
    status: Status
    dispatch: Dispatch | None = None
    v2_dual: Floats | None = None  # the upper limit's less the lower's
    s2_dual: Floats | None = None
    note: str = ""  # why the solver failed


class Policy(Stateful, ABC):
    @abstractmethod
    def decide(self, forecast: StepInputs, measurement: Measurement | None) -> Decision:
        """``measurement`` is of the previous step: None at first, and NaN where its power flow did not converge."""
