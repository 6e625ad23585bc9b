"""The ``profiles`` and ``prices`` sections: where each series comes from."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, Discriminator, Field, Tag, field_validator

from cosim.scenario.base import Section
from cosim.scenario.fields import Date, Name, Names, Number, TimeOfDay, Zone

MAX_PV_PU = 1.6  # Cloud edges lift irradiance to about 1.5 times that of a clear sky.
MAX_LOAD_PU = 20.0

T = TypeVar("T")


def _one_or_several(kind: Any) -> Any:
    """One value stays as it is, so that the fingerprint of a released scenario does too."""
    several = Annotated[tuple[kind, ...], Field(min_length=1), Tag("<several>")]
    by_form = Discriminator(lambda value: "<several>" if isinstance(value, list | tuple) else "<one>")
    return Annotated[Annotated[kind, Tag("<one>")] | several, by_form]


if TYPE_CHECKING:
    _Paths = Path | tuple[Path, ...]
    _Names = str | tuple[str, ...]
else:
    _Paths = _one_or_several(Path)
    _Names = _one_or_several(Name)


def each_of(value: T | tuple[T, ...] | None) -> tuple[T, ...]:
    """The values of a key that takes one or a list."""
    return () if value is None else value if isinstance(value, tuple) else (value,)


class Plant(Section):
    """The array that turns a weather file into output."""

    tilt: Number | None = Field(default=None, ge=0, le=90, description="Degrees from level; for a tracker, of its axis")
    azimuth: Number | None = Field(
        default=None, ge=0, le=360, description="Degrees clockwise from north; by default it faces the equator"
    )
    tracking: bool | Literal["fixed", "single_axis"] = Field(default=False, description="true is single_axis")
    latitude: Number | None = Field(default=None, ge=-90, le=90, description="Degrees north; default the file's")
    longitude: Number | None = Field(default=None, ge=-180, le=180, description="Degrees east; default the file's")
    losses_pct: Number = Field(
        default=14.08, ge=0, le=99, description="Soiling, shading, mismatch, wiring and the like"
    )

    @property
    def tracks(self) -> bool:
        return self.tracking in (True, "single_axis")

    @field_validator("tracking", mode="plain", json_schema_input_type=bool | Literal["fixed", "single_axis"])
    @classmethod
    def _known_mount(cls, value: Any) -> Any:
        if not (isinstance(value, bool) or value in ("fixed", "single_axis")):
            raise ValueError("give true or single_axis for a tracker with one axis, or false for a fixed array")
        return value


class FileSource(Section):
    """A table of samples: text, xlsx or Parquet, which may be zipped. Several files are one series."""

    file: _Paths
    columns: Names = Field(default=(), description="The data columns, by name or by position from 1")
    time_column: Names = Field(
        default=(), description="One column; or date and time; or year, month, day, hour, minute"
    )
    series: Name | None = Field(default=None, description="In a long table, the column that names each row's series")
    stamps: Literal["start", "end"] | None = Field(default=None, description="Which end of its interval a time marks")
    values: Literal["instant", "mean", "energy", "counter", "held"] | None = Field(
        default=None,
        description="A reading at its time; its interval's mean or energy; a running total; or a state that holds",
    )
    sum: bool | None = Field(default=None, description="Add the columns or series up, instead of dealing them out")
    plant: Plant | None = Field(default=None, description="Turn weather into the output of this array")
    where: dict[Name, _Names] = Field(default_factory=dict, description="Keep the rows with these values")
    scale: Number | None = Field(default=None, description="Multiplies every value, after normalize")
    normalize: bool = Field(default=False, description="Divide each column by its peak in the file")
    step_s: Number | None = Field(
        default=None, ge=0.001, le=86_400, description="Spacing of the rows of a file with no times"
    )
    start: TimeOfDay | None = Field(default=None, description="Time of the first row of a file with no dates")
    date: Date | None = Field(
        default=None, description="The day of the file on which the run starts; default time.date"
    )
    day_first: bool | None = Field(default=None, description="Whether 01/02/2024 is 1 February")
    timezone: Zone | None = Field(default=None, description="The zone of the run's clock; default time.timezone")
    file_timezone: Zone | None = Field(
        default=None, description="The zone of times that state none, if it is not timezone"
    )
    decimal: Literal[".", ","] | None = Field(default=None, description="The decimal mark, where 1,234 could be either")
    sheet: _Names | None = Field(default=None, description="The sheets of a workbook, or the files in a zip archive")
    max_gap_s: Number | None = Field(default=None, ge=0, description="The longest stretch of missing data to fill")

    @property
    def files(self) -> tuple[Path, ...]:
        return each_of(self.file)

    def files_by_key(self, key: str) -> dict[str, Path]:
        """By the names of their hashes in a run's summary: ``profiles.pv``, ``profiles.pv/2`` and so on."""
        return {key + f"/{number}" * (number > 1): path for number, path in enumerate(self.files, 1)}

    @field_validator("normalize", mode="before")
    @classmethod
    def _peak_is_true(cls, value: Any) -> Any:
        return True if value == "peak" else value


class _Synthetic(Section):
    scale: Number = Field(default=1, ge=0, le=MAX_LOAD_PU, description="Multiplies every value")


class Gaussian(_Synthetic):
    """Independent draws for each name and step."""

    synthetic: Literal["gaussian"]
    mean: Number = Field(default=0.5, ge=0, le=MAX_LOAD_PU)
    relative_std: Number = Field(default=0.05, ge=0, le=1, description="Standard deviation as a fraction of the mean")


class Homes(_Synthetic):
    """Residential demand, with a morning and an evening peak."""

    synthetic: Literal["homes"]
    relative_std: Number = Field(default=0.15, ge=0, le=1, description="Each load's wander about the daily shape")


class _Sun(_Synthetic):
    latitude: Number | None = Field(
        default=None, ge=-90, le=90, description="Degrees north. With it, the sun follows the season of time.date"
    )
    longitude: Number | None = Field(
        default=None, ge=-180, le=180, description="Degrees east. Without it, solar noon is 12:00 standard time"
    )


class Clear(_Sun):
    """A cloudless day: from 06:00 to 18:00, or as at a latitude."""

    synthetic: Literal["clear"]


class Clouds(_Sun):
    """The clear day under broken cloud."""

    synthetic: Literal["clouds"]
    cover: Number = Field(default=0.4, ge=0, le=1, description="The share of the time that a plant is shaded")
    correlation: Number = Field(default=0.7, ge=0, le=1, description="0: each plant has its own sky; 1: all share one")


SYNTHETIC: dict[str, type[Section]] = {"gaussian": Gaussian, "homes": Homes, "clear": Clear, "clouds": Clouds}


def _kind(value: Any) -> str | None:
    """The tag of a source. Tags are in angle brackets so that no error location mistakes one for a key."""
    if isinstance(value, BaseModel):
        value = dict(value)
    if isinstance(value, Mapping):
        return f"<{value['synthetic']}>" if "synthetic" in value else "<file>"
    if isinstance(value, str) and value == "from_feeder":
        return "<word>"
    try:
        float(value)
    except (TypeError, ValueError, OverflowError):
        return None
    return "<constant>"


def _one_of(*synthetic: str) -> Discriminator:
    forms = "a number or {file: PATH}" + (f" or {{synthetic: {' / '.join(synthetic)}}}" if synthetic else "")
    forms += " or from_feeder" * bool(synthetic)
    return Discriminator(_kind, custom_error_type="form", custom_error_message=f"give {forms}")


def _per_unit(most: float) -> BeforeValidator:
    def check(value: Any) -> Any:
        if not 0 <= float(value) <= most:
            raise ValueError(f"{value} is not a multiple of the rated kW; give 0 to {most:g}, such as 0.8")
        return value

    return BeforeValidator(check)


_File = Annotated[FileSource, Tag("<file>")]
_Gaussian = Annotated[Gaussian, Tag("<gaussian>")]
_Homes = Annotated[Homes, Tag("<homes>")]
_Own = Annotated[Literal["from_feeder"], Tag("<word>")]
LoadSource = Annotated[
    Annotated[Number, _per_unit(MAX_LOAD_PU), Tag("<constant>")] | _File | _Gaussian | _Homes | _Own,
    _one_of("gaussian", "homes"),
]
_Signed = Annotated[Number, Field(ge=-MAX_LOAD_PU, le=MAX_LOAD_PU), Tag("<constant>")]
ReactiveSource = Annotated[_Signed | _File | _Gaussian | _Homes | _Own, _one_of("gaussian", "homes")]
PvSource = Annotated[
    Annotated[Number, _per_unit(MAX_PV_PU), Tag("<constant>")]
    | _File
    | _Gaussian
    | Annotated[Clear, Tag("<clear>")]
    | Annotated[Clouds, Tag("<clouds>")]
    | _Own,
    _one_of("gaussian", "clear", "clouds"),
]
PriceSource = Annotated[Annotated[Number, Tag("<constant>")] | _File, _one_of()]
Source = float | FileSource | Gaussian | Homes | Clear | Clouds | str | None
SOURCE_KEYS = ("profiles.load", "profiles.pv", "prices.grid", "prices.feed_in", "profiles.load_q")  # seeds go by place


class Profiles(Section):
    """Multiples of each load's or inverter's rated kW, or the model's own shapes."""

    load: LoadSource = Homes(synthetic="homes")
    pv: PvSource = Clouds(synthetic="clouds")
    load_q: ReactiveSource | None = Field(
        default=None, description="Multiples of each load's rated kvar; by default each keeps its power factor"
    )


class Prices(Section):
    """Per kWh."""

    grid: PriceSource = Field(default=0.30, description="For energy drawn at the substation")
    feed_in: PriceSource = Field(default=0.15, description="For each site's surplus")
