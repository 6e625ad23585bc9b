"""The values that guests publish for ``helics.subscribe``. HELICS gives -1e49 for one that never came."""

from dataclasses import dataclass, field

import helics as h
import numpy as np

from cosim.simulation.coupling import Input
from cosim.simulation.failures import Failure
from eem.types import Floats
from federates.transport.queries import Asker
from feeders.names import closest

INVALID = -1e48  # and anything below
_STEADY_GAPS = 3
# A guest that counts its steps from time 0, and so one step ahead of ours, leaves before we read the last two.
_LAST_STEPS = 2


@dataclass
class _Feed:
    item: Input
    handle: h.HelicsInput
    value: float | None = None
    first_step: int | None = None
    last_step: int = 0
    gaps: list[int] = field(default_factory=list)  # the latest few, in steps between arrivals
    has_imaginary_part: bool = False

    def is_overdue(self, step: int) -> bool:
        """Only a publisher that kept a steady interval can be."""
        steady = len(set(self.gaps)) == 1 and (len(self.gaps) == _STEADY_GAPS or self.gaps[0] == 1)
        return steady and step - self.last_step >= self.gaps[0]


class GuestValues:
    def __init__(self, federate: h.HelicsFederate, inputs: tuple[Input, ...], steps: int) -> None:
        self._asker, self._steps = Asker.of_core(h.helicsFederateGetCore(federate)), steps
        self._feeds = [_Feed(item, subscribe(federate, item.settings.topic)) for item in inputs]

    def read(self, step: int) -> Floats:
        """One value for each subscription, in its target's unit."""
        return np.array([self._value(feed, step) for feed in self._feeds], dtype=np.float64)

    def notes(self) -> list[str]:
        """After the last step: whatever was assumed."""
        notes = []
        for feed in self._feeds:
            topic, default = feed.item.settings.topic, feed.item.settings.default
            if feed.first_step is None:
                notes.append(f"{topic} never arrived, so its default, {default:g}, acted in every step.")
                continue
            if feed.first_step:
                notes.append(f"{topic} first arrived in step {feed.first_step}; until then its default acted.")
            if feed.last_step < self._steps - 1:
                notes.append(f"{topic} last arrived in step {feed.last_step}, and that value was held to the end.")
            if feed.has_imaginary_part:
                notes.append(f"{topic} is complex, and only its real part was used.")
        return notes

    def _value(self, feed: _Feed, step: int) -> float:
        settings = feed.item.settings
        if h.helicsInputIsUpdated(feed.handle):
            try:
                feed.value = _converted(feed)
            except ValueError as error:
                raise Failure(f"refused the value of {settings.topic} for step {step}: {error}") from None
            if feed.first_step is None:
                feed.first_step = step
            else:
                feed.gaps = [*feed.gaps, step - feed.last_step][-_STEADY_GAPS:]
            feed.last_step = step
        elif feed.is_overdue(step) and not settings.hold and step < self._steps - _LAST_STEPS:
            name, state = self._publisher(settings.topic)
            if state != "connected":  # HELICS does not tell an uncaught exception from an orderly end
                raise Failure(
                    f"got no {settings.topic} for step {step}, as the guest {name!r} has failed or left early. "
                    "If its last value is meant to last, give the subscription hold: true"
                )
        value = settings.default if feed.value is None else feed.value
        if value is None:
            raise Failure(
                f"got no {settings.topic} for step {step}, and it has no default: {self._why(settings.topic)}"
            )
        return value

    def _why(self, topic: str) -> str:
        topics = self._asker.once("root", "publications") or []
        if topic not in topics:
            match = closest(topic, topics)
            return "nobody publishes it" + f"; did you mean {match!r}?" * bool(match)
        name, state = self._publisher(topic)
        late = "has published nothing by the time that the step begins"
        return f"the guest {name!r} {late if state == 'connected' else 'has failed or left, and ' + late}"

    def _publisher(self, topic: str) -> tuple[str, str]:
        """Its name and state."""
        publications = self._asker.once("root", "publication_details")["publications"]
        number = next((item["parent"] for item in publications if item["name"] == topic), None)
        for item in self._asker.once("root", "current_state")["federates"]:
            if item["attributes"]["id"] == number:
                return item["attributes"]["name"], item["state"]
        return topic.partition("/")[0], "disconnected"


def subscribe(federate: h.HelicsFederate, topic: str) -> h.HelicsInput:
    """With no unit, so that HELICS converts nothing. Whoever reads it must say if nobody publishes it."""
    handle = h.helicsFederateRegisterSubscription(federate, topic, "")
    h.helicsInputSetOption(handle, h.HELICS_HANDLE_OPTION_CONNECTION_OPTIONAL, 1)
    return handle


def _converted(feed: _Feed) -> float:
    """Read as a vector, because as a double a vector would silently become its norm. Raises ValueError."""
    numbers, kind = h.helicsInputGetVector(feed.handle), h.helicsInputGetPublicationType(feed.handle)
    is_complex = len(numbers) == 2 and kind in ("complex", "complex_vector", "string", "any")
    if len(numbers) != 1 and not is_complex:
        raise ValueError(f"it is a {kind} of {len(numbers)} numbers, not one")
    if numbers[0] <= INVALID:
        raise ValueError("it is no number, or is worked out from an input that the guest has not yet received")
    value = numbers[0]
    if is_complex and feed.item.settings.target == "source_pu":
        value = abs(complex(*numbers))
    elif is_complex and numbers[1]:
        feed.has_imaginary_part = True
    value *= feed.item.factor(h.helicsInputGetInjectionUnits(feed.handle))
    feed.item.check(value)
    return value
