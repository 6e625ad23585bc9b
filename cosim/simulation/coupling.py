"""The ``helics`` section matched to a feeder: where each guest's value acts, and what each publication reads."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import inf, isclose
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.scenario.errors import Problem, ScenarioError
from cosim.scenario.helics import HelicsSettings, Publication, Subscription
from cosim.scenario.sources import MAX_PV_PU
from cosim.simulation.guest_units import factor_before_scale, unit_factor
from eem.types import Floats, StepInputs
from feeders.layout import Layout
from feeders.names import suggestion

if TYPE_CHECKING:
    from feeders.simulator import Solution

# Wide enough for a deep sag, and too narrow for volts taken as pu, or line-to-line volts as line-to-neutral ones.
_SOURCE_RANGE_PU = (0.1, 1.5)
_VA_PER_KVA = 1000.0


@dataclass(frozen=True)
class Input:
    settings: Subscription
    number: int | None  # of the load or inverter
    bounds: tuple[float, float]
    source_base_v: float

    def factor(self, unit: str, *, is_declared: bool = True) -> float:
        """From a value's unit to the target's. One that is not declared is only in the text. Raises ValueError."""
        target, scale = self.settings.target, self.settings.scale
        if scale is not None:
            return scale * (factor_before_scale(target, unit, self.source_base_v) if is_declared else 1.0)
        if (converted := unit_factor(target, unit, self.source_base_v)) is None:
            hint = ", which is 1 if that money is the one to count costs in" * target.endswith("_price")
            raise ValueError(f"its unit, {unit!r}, is not one of {target}; give the subscription a scale{hint}")
        return converted

    def remark_on_scale(self, unit: str, factor: float) -> str:
        """Where a scale meets a unit that is converted without one, and the ``factor`` of both is another."""
        scale = self.settings.scale
        converted = unit_factor(self.settings.target, unit, self.source_base_v)
        if scale is None or converted is None or converted == 1 or isclose(factor, converted):
            return ""
        if isclose(factor, converted * scale):
            return (
                f"is in {unit}, so it was multiplied by {converted:g} for that unit, and then by its scale, {scale:g}. "
                "Remove the scale if it was meant to convert the unit."
            )
        return (
            f"is in {unit}, and its scale, {scale:g}, was taken to convert that. So it was multiplied by {factor:g} "
            f"in all, where the unit alone gives {converted:g}."
        )

    def check(self, value: float) -> None:
        """Raises ValueError."""
        low, high = self.bounds
        if not np.isfinite(value):
            raise ValueError(f"{value} is not a number")
        if not low <= value <= high:
            raise ValueError(f"{self.settings.target} must be from {low:g} to {high:g}, not {value:g}")


@dataclass(frozen=True)
class Output:
    settings: Publication
    numbers: int | list[int]  # of the inverter or the voltage; a list makes a vector

    @property
    def unit(self) -> str:
        return "pu" if self.settings.quantity == "voltage" else "VA"

    @property
    def kind(self) -> str:
        """As HELICS names its types."""
        if self.settings.quantity != "voltage":
            return "complex"
        return "double" if isinstance(self.numbers, int) else "vector"

    def read(self, result: "Solution") -> Any:
        if self.settings.quantity == "voltage":
            return result.v_pu[self.numbers].tolist()
        if self.settings.quantity == "inverter_power":
            return _VA_PER_KVA * complex(result.p_kw[self.numbers], result.q_kvar[self.numbers])
        return _VA_PER_KVA * complex(result.substation_kw, result.substation_kvar)


@dataclass(frozen=True)
class Coupling:
    inputs: tuple[Input, ...] = ()
    outputs: tuple[Output, ...] = ()

    def apply(self, played: StepInputs, values: Floats | Sequence[float]) -> StepInputs:
        """With one value for each input in place of the profile's."""
        changes: dict[str, Any] = {}
        for item, value in zip(self.inputs, values, strict=True):
            target = item.settings.target
            if item.number is None:
                changes[target] = float(value)
            else:
                changes.setdefault(target, getattr(played, target).copy())[item.number] = value
        return replace(played, **changes)

    def assumed(self, played: StepInputs) -> Floats:
        """What each input's target is without its guest. The source is then at 1 pu."""
        values = [getattr(played, item.settings.target) for item in self.inputs]
        values = [1.0 if value is None else value for value in values]
        pairs = zip(self.inputs, values, strict=True)
        return np.array([value if item.number is None else value[item.number] for item, value in pairs])


def couple(settings: HelicsSettings, layout: Layout, source_base_v: float) -> Coupling:
    """Raises ScenarioError."""
    inputs: list[Input] = []
    outputs, problems = [], []
    for index, subscription in enumerate(settings.subscriptions):
        try:
            inputs.append(_input(subscription, layout, source_base_v))
        except ValueError as error:
            problems.append(Problem(f"helics.subscribe[{index}].element", str(error)))
        else:
            problems += _input_problems(f"helics.subscribe[{index}]", inputs[-1], inputs[:-1])
    for index, publication in enumerate(settings.publications):
        try:
            outputs.append(_output(publication, layout))
        except ValueError as error:
            problems.append(Problem(f"helics.publish[{index}].element", str(error)))
    if problems:
        raise ScenarioError(problems)
    return Coupling(tuple(inputs), tuple(outputs))


def _input(settings: Subscription, layout: Layout, source_base_v: float) -> Input:
    number, bounds = None, _SOURCE_RANGE_PU if settings.target == "source_pu" else (-inf, inf)
    if settings.target == "load_kw":
        number = _number(settings.element, "load", [load.name for load in layout.loads])
    elif settings.target == "available_kw":
        number = _number(settings.element, "inverter", [unit.name for unit in layout.inverters])
        bounds = (0, MAX_PV_PU * layout.inverters[number].kw)
    elif settings.element:
        raise ValueError(f"{settings.target} belongs to the whole feeder; remove the element")
    return Input(settings, number, bounds, source_base_v)


def _input_problems(key: str, item: Input, earlier: Sequence[Input]) -> Iterator[Problem]:
    for other in earlier:
        if (other.settings.target, other.number) == (item.settings.target, item.number):
            yield Problem(f"{key}.target", f"{other.settings.topic} drives that already; remove one")
    if item.settings.default is not None:
        try:
            item.check(item.settings.default)
        except ValueError as error:
            yield Problem(f"{key}.default", str(error))


def _output(settings: Publication, layout: Layout) -> Output:
    element = settings.element
    if settings.quantity == "inverter_power":
        return Output(settings, _number(element, "inverter", [unit.name for unit in layout.inverters]))
    if settings.quantity == "substation_power":
        if element:
            raise ValueError("there is only one substation; remove the element")
        return Output(settings, 0)
    on_bus = [n for n, voltage in enumerate(layout.voltages) if not element or voltage.bus == element.lower()]
    return Output(settings, on_bus or _number(element, "monitored voltage", [item.name for item in layout.voltages]))


def _number(element: str | None, kind: str, names: Sequence[str]) -> int:
    folded = [name.lower() for name in names]
    wanted = (element or "").lower()
    for name in (wanted, wanted.removeprefix(f"{kind}.")):
        if name in folded:
            return folded.index(name)
    fault = f"there is no {kind} {element!r}" if element else f"name the {kind}"
    raise ValueError(f"{fault}; {suggestion(element or '', names)}")
