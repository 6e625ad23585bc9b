"""A scenario with its files read: all that the federates need, in plain values that are quick to unpickle."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from eem.policies.base import Fleet, Forecast, Setup
from eem.problem import Floats
from feeders.layout import Layout
from scenario.profiles.profile import Profile


@dataclass(frozen=True)
class Inputs:
    """The true load, sun and prices."""

    load: Profile
    pv: Profile
    grid_price: Profile
    feed_in_price: Profile
    rated_load_kw: Floats
    rated_pv_kw: Floats

    def at(self, step: int) -> Forecast:
        return Forecast(
            step=step,
            load_kw=self.load.at(step) * self.rated_load_kw,
            available_kw=self.pv.at(step) * self.rated_pv_kw,
            grid_price=self.grid_price.at(step).item(),
            feed_in_price=self.feed_in_price.at(step).item(),
        )


@dataclass(frozen=True)
class Case:
    settings: dict[str, Any]  # the scenario's keys, so that no federate pays for importing the schema
    window_steps: int
    wall_step_s: float | None
    layout: Layout
    inputs: Inputs
    model_arrays: dict[str, np.ndarray]  # the controller's own model of the feeder
    module_folders: tuple[str, ...]  # where to look for a user's controller
    input_hashes: dict[str, str]
    fingerprint: str  # equal on two hosts only if they run the same scenario on the same files
    notes: tuple[str, ...]

    @property
    def steps(self) -> int:
        return self.settings["time"]["steps"]

    @property
    def step_s(self) -> float:
        return self.settings["time"]["step_s"]

    @property
    def device_inverters(self) -> list[int]:
        """For each lab device, the number of the inverter that it stands for."""
        names = [inverter.name.lower() for inverter in self.layout.inverters]
        return [names.index(device["inverter"].lower()) for device in self.settings["hil"]["devices"]]

    def fleet(self) -> Fleet:
        """As simulated, before any device has told its own limits."""
        inverters = self.layout.inverters
        kw, kva, overload = np.array([(unit.kw, unit.kva, unit.overload) for unit in inverters], dtype=np.float64).T
        s_max = kva * overload
        return Fleet(tuple(unit.name for unit in inverters), kw, kva, s_max, s_max, -s_max, s_max, *self.layout.sites())

    def setup(self, fleet: Fleet) -> Setup:
        limits = self.settings["limits"]
        return Setup(
            inverters=fleet,
            voltage_names=tuple(voltage.name for voltage in self.layout.voltages),
            load_names=tuple(load.name for load in self.layout.loads),
            average_pu=limits["average"],
            instant_pu=limits["instant"],
            step_s=self.step_s,
            steps=self.steps,
            window_steps=self.window_steps,
            options=self.settings["controller"]["options"],
        )

    def random(self, stream: int, step: int) -> np.random.Generator:
        """A generator for one purpose in one step, so that a resumed run draws the same numbers."""
        return np.random.default_rng([self.settings["seed"], 0xEE, stream, step])
