"""The ``inverters`` section."""

from typing import Annotated, Any, Literal

from pydantic import Discriminator, Field, Tag

from cosim.scenario.base import Section
from cosim.scenario.fields import Name, NotAFlag, Positive

MAX_INVERTERS = 10_000


class InverterSpec(Section):
    name: Name
    bus: Name = Field(description="19 for all its phases, 114.1 for one, 799.1.2 between two")
    kw: Positive = Field(description="Rated power of the array")
    kva: Positive = Field(default_factory=lambda given: given.get("kw", 1.0), description="Rating; default kw")
    overload: Annotated[float, Field(ge=1, le=3), NotAFlag] = Field(
        default=1, description="Instant limit on apparent power, as a multiple of kva"
    )
    q_min_kvar: Annotated[float, Field(le=0), NotAFlag] | None = Field(
        default=None, description="The most it absorbs, as a negative number; default the standard's, or all its kVA"
    )
    q_max_kvar: Annotated[float, Field(ge=0), NotAFlag] | None = Field(
        default=None, description="The most it injects; default the standard's, or all its kVA"
    )
    standard: Literal["ideal", "ieee1547", "as4777"] = Field(
        default="ideal", description="Sets its reactive capability, response time, trip and return"
    )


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
