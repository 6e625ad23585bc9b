"""The scenario: everything that defines one run."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    PrivateAttr,
    Tag,
    ValidationInfo,
    field_validator,
)

from cosim.scenario.base import Section
from cosim.scenario.controller import ChannelSettings, ControllerSettings
from cosim.scenario.fields import DAY_S, Clock, Name, Names, NotAFlag, Number, as_list, clock_seconds
from cosim.scenario.hil import HilSettings
from cosim.scenario.sources import SOURCE_KEYS, FileSource, Prices, Profiles, Source

BUNDLED_FEEDERS = ("sce56", "ieee13", "ieee123")
MAX_STEPS = 10_000_000
MAX_INVERTERS = 10_000

Positive = Annotated[float, Field(gt=0), NotAFlag]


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


class FeederSettings(Section):
    model: str = Field(min_length=1, description=f"{', '.join(BUNDLED_FEEDERS)}, or the path of an OpenDSS master file")
    controls: Literal["fixed", "auto"] = Field(default="fixed", description="Whether taps and capacitors switch")
    commands: Annotated[tuple[str, ...], BeforeValidator(as_list)] = Field(
        default=(), description="OpenDSS commands, run after the master file"
    )


class InverterSpec(Section):
    name: Name
    bus: Name = Field(description="19 for all its phases, 114.1 for one, 799.1.2 between two")
    kw: Positive = Field(description="Rated power of the array")
    kva: Positive = Field(default_factory=lambda given: given.get("kw", 1.0), description="Rating; default kw")
    overload: Annotated[float, Field(ge=1, le=3), NotAFlag] = Field(
        default=1, description="Instant limit on apparent power, as a multiple of kva"
    )


def _voltage_band(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("give [low, high] in per unit, such as [0.95, 1.05]")
    return value


def _ordered_per_unit(band: tuple[float, float]) -> tuple[float, float]:
    low, high = band
    if low >= high:
        fix = f"write [{high:g}, {low:g}]" if low > high else "widen the band"
        raise ValueError(f"the low limit must come first and be below the high one; {fix}")
    if low < 0 or not 0.5 <= high <= 2:
        raise ValueError(f"[{low:g}, {high:g}] is not in per unit; give a band such as [0.95, 1.05]")
    return band


Band = Annotated[tuple[Number, Number], BeforeValidator(_voltage_band), AfterValidator(_ordered_per_unit)]


class Limits(Section):
    average: Band = Field(default=(0.95, 1.05), description="For each window's RMS voltage, in pu")
    instant: Band = Field(default=(0.90, 1.10), description="For each step's voltage, in pu")
    window_s: Annotated[float, Field(gt=0, le=366 * DAY_S), NotAFlag] = 600
    buses: Literal["all"] | Names = Field(default="all", description="Buses to monitor; * and ? are wildcards")
    exclude: Names = Field(default=(), description="Buses not to monitor; * and ? are wildcards")
    unbalance_percent: Positive | None = Field(default=None, description="Checked by validation")
    line_loading_percent: Positive | None = Field(default=None, description="Checked by validation")
    transformer_loading_percent: Positive | None = Field(default=None, description="Checked by validation")
    line_amps: dict[Name, Positive] = Field(default_factory=dict, description="Currents that the controller enforces")

    @field_validator("buses")
    @classmethod
    def _some_buses(cls, buses: Any) -> Any:
        if not buses:
            raise ValueError("no bus is monitored; list some, or write all")
        return buses


class RunSettings(Section):
    engine: Literal["helics", "local"] | None = Field(
        default=None, description="Federates, or one process; by default helics for a run and local for a study"
    )
    start_timeout_s: Positive = Field(default=120, description="How long a federate may take to join")
    step_timeout_s: Positive = Field(default=300, description="How long a federate may take over one step")


def _inverters_form(value: Any) -> str | None:
    return "<list>" if isinstance(value, list | tuple) else "<word>" if value == "from_feeder" else None


Inverters = Annotated[
    Annotated[tuple[InverterSpec, ...], Field(max_length=MAX_INVERTERS), Tag("<list>")]
    | Annotated[Literal["from_feeder"], Tag("<word>")],
    Discriminator(
        _inverters_form,
        custom_error_type="form",
        custom_error_message='give a list such as [{name: pv1, bus: "19", kw: 500}], or from_feeder',
    ),
]


class Scenario(Section):
    """One co-simulation of a feeder, its inverters and their controller."""

    name: Name = Field(default="scenario", description="Default: the name of the file")
    seed: Annotated[int, Field(ge=0, lt=2**63), NotAFlag] = 0
    time: TimeSettings = TimeSettings()
    feeder: FeederSettings
    inverters: Inverters
    profiles: Profiles = Profiles()
    prices: Prices = Prices()
    limits: Limits = Field(default=Limits(), validate_default=True)
    controller: ControllerSettings = Field(default_factory=lambda: ControllerSettings.model_validate({}))
    channel: ChannelSettings = Field(default_factory=lambda: ChannelSettings.model_validate({}))
    hil: HilSettings = Field(default_factory=lambda: HilSettings.model_validate({}))
    run: RunSettings = RunSettings()

    _guessed: frozenset[str] = PrivateAttr(default=frozenset())

    @field_validator("limits")
    @classmethod
    def _default_window_fits_the_step(cls, limits: Limits, info: ValidationInfo) -> Limits:
        if "window_s" in limits.model_fields_set or "time" not in info.data:
            return limits
        step_s = info.data["time"].step_s
        return limits.model_copy(update={"window_s": float(step_s * math.ceil(limits.window_s / step_s - 1e-9))})

    @property
    def window_steps(self) -> int:
        return max(1, round(self.limits.window_s / self.time.step_s))

    @property
    def wall_step_s(self) -> float | None:
        """Wall-clock seconds a step, or None when the run is not paced."""
        speed = self.time.speed or (1.0 if self.hil.has_real_devices else "max")
        return None if isinstance(speed, str) else self.time.step_s / speed

    def source(self, key: str) -> Source:
        """The source at a key such as ``profiles.pv``."""
        section, name = key.split(".")
        return getattr(getattr(self, section), name)

    def input_files(self) -> list[Path]:
        """The profile and price files, each once."""
        sources = map(self.source, SOURCE_KEYS)
        return list(dict.fromkeys(source.file for source in sources if isinstance(source, FileSource)))

    def is_guessed(self, key: str) -> bool:
        """Whether a stand-in replaces a bad value at, above or below ``key``, so that checks of it would mislead."""
        return any(
            f"{longer}.".replace("[", ".[").startswith(f"{shorter}.".replace("[", ".["))
            for guess in self._guessed
            for shorter, longer in ((guess, key), (key, guess))
        )


def json_schema() -> dict[str, Any]:
    """The JSON Schema of a scenario file, for editors."""
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **Scenario.model_json_schema()}
