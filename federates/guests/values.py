"""The values that guests publish for ``helics.subscribe``, and whether each is surely the one for its step."""

from collections import deque
from dataclasses import dataclass, field

import helics as h
import numpy as np

from cosim.simulation.coupling import Input
from cosim.simulation.failures import Failure
from cosim.supervision.job import Job, slot_s
from eem.types import Floats
from federates.guests import reading
from federates.guests.publishers import Departure, Publishers
from federates.guests.timing_log import ROUNDING_S
from federates.transport.queries import Asker
from feeders.names import closest


@dataclass
class _Feed:
    item: Input
    handle: h.HelicsInput
    stamps: deque[float]  # of the values that have come, but are not yet due
    value: float | None = None
    first_step: int | None = None
    last_step: int = -1
    first_stamp_s: float | None = None
    last_stamp_s: float | None = None
    queued: int = 0  # at most so many values of the present time are still to be handed over, one in each round
    unused: int = 0  # values that a later one replaced before a step took them
    first_unused_s: float = 0.0
    remarks: dict[str, None] = field(default_factory=dict)


class GuestValues:
    """Make it before the federate's other inputs. Values are in their targets' units, one for each subscription."""

    def __init__(self, federate: h.HelicsFederate, job: Job, *, iterates: bool) -> None:
        self._doubts: dict[str, None] = {}  # where HELICS's facts cannot tell a healthy guest from a broken one
        self._federate = federate
        self._steps = job.case.steps
        self._step_s = job.case.step_s
        self._iterating: set[str] = set()
        topics = [item.settings.topic for item in job.case.coupling.inputs]
        self._iterates = iterates
        own_topics = [item.settings.topic for item in job.case.coupling.outputs] if iterates else []
        self.publishers = Publishers(federate, topics, own_topics)
        self._feeds = [
            _Feed(item, reading.subscribe(federate, topic), self.publishers.log.stamps_of(topic))
            for item, topic in zip(job.case.coupling.inputs, topics, strict=True)
        ]

    def meet_publishers(self) -> None:
        """Returns once every federate has joined, and before any can begin."""
        h.helicsFederateEnterInitializingModeIterative(self._federate)
        self.publishers.find()
        if self._iterates:
            h.helicsFederateEnterInitializingMode(self._federate)
            self.publishers.await_entries()
            if names := self.publishers.waiting_for_us():
                raise Failure(
                    f"cannot iterate with the guest {names[0]!r}: with its flag wait_for_current_time_update, each "
                    "would wait for the other. Turn that flag off, or remove helics.iterate"
                )

    def receive(self, step: int) -> list[bool]:
        """Takes in what has come. Gives whether each subscription has a new value."""
        updated = [bool(h.helicsInputIsUpdated(feed.handle)) for feed in self._feeds]
        for feed, is_updated in zip(self._feeds, updated, strict=True):
            feed.queued *= is_updated
        for topic in np.flatnonzero(updated).tolist():
            if self.publishers.name_of(topic) is None:
                self.publishers.find()
            self._take(self._feeds[topic], step)
        return updated

    @property
    def are_queued(self) -> bool:
        return any(feed.queued for feed in self._feeds)

    def latest(self, assumed: Floats) -> Floats:
        """With ``assumed`` for any that has neither a value nor a default."""
        known = [feed.item.settings.default if feed.value is None else feed.value for feed in self._feeds]
        return np.array([other if value is None else value for value, other in zip(known, assumed, strict=True)])

    def read(self, step: int) -> Floats:
        """Raises Failure if one is missing, or its publisher has failed or left."""
        self.receive(step)
        for topic, feed in enumerate(self._feeds):
            if (feed.last_stamp_s or 0.0) < (step + 1) * self._step_s - ROUNDING_S:
                self._judge(topic, feed, step)
        if not self._iterates and step.bit_count() <= 1:  # a sample of the steps, as asking takes time
            self._iterating.update(self.publishers.iterating())
        return self.latest(np.full(len(self._feeds), np.nan))

    def findings(self) -> dict[str, list[str]]:
        """After the last step: ``notes`` of whatever was assumed, and ``doubts`` for validation."""
        notes = [
            f"The guest {name!r} asks to iterate, but each step had one round, so its values lag a step behind. "
            "Set helics.iterate to settle them within the step."
            for name in sorted(self._iterating)
        ]
        for feed in self._feeds:
            notes += [f"{feed.item.settings.topic} {remark}" for remark in (*self._timing(feed), *feed.remarks)]
        return {"notes": notes, "doubts": list(self._doubts)}

    def _timing(self, feed: _Feed) -> list[str]:
        if feed.first_step is None:
            return [f"never arrived, so its default, {feed.item.settings.default:g}, acted in every step."]
        remarks = []
        if feed.first_step > 0:
            remarks.append(f"first arrived in step {feed.first_step}; until then its default acted.")
        if feed.last_step < self._steps - 1:
            remarks.append(f"last arrived in step {max(feed.last_step, 0)}, and that value was held to the end.")
        if feed.unused:
            hint = f" Step 0 begins at {self._step_s:g} s, so a series that is stamped from 0 acts a step early."
            remarks.append(
                f"had values that were never used, as a later one came before the next step: {feed.unused:,} in all, "
                f"the first at HELICS time {feed.first_unused_s:g} s." + hint * (not feed.first_unused_s)
            )
        return remarks

    def _take(self, feed: _Feed, step: int) -> None:
        item = feed.item
        try:
            number, unit = reading.read(feed.handle)
            is_magnitude = item.settings.target == "source_pu" and isinstance(number, complex)
            factor = item.factor(unit, is_declared=bool(reading.declared_unit(feed.handle)))
            feed.value = (abs(number) if is_magnitude else number.real) * factor
            item.check(feed.value)
        except ValueError as error:
            raise Failure(f"refused the value of {item.settings.topic} for step {max(step, 0)}: {error}") from None
        if number.imag and not is_magnitude:
            feed.remarks["is complex, and only its real part was used."] = None
        if remark := item.remark_on_scale(unit, factor):
            feed.remarks[remark] = None
        if feed.first_step is None:
            feed.first_step = step
        feed.last_step = step
        self._count_unused(feed)

    def _count_unused(self, feed: _Feed) -> None:
        now_s = h.helicsFederateGetCurrentTime(self._federate) + ROUNDING_S
        due_s = set()  # the rounds of one time are one value
        while feed.stamps and feed.stamps[0] <= now_s:
            feed.last_stamp_s = feed.stamps.popleft()
            due_s.add(feed.last_stamp_s)
            feed.queued += feed.last_stamp_s > now_s - 2 * ROUNDING_S
        feed.queued = max(feed.queued - 1, 0)
        if feed.first_stamp_s is None:
            feed.first_stamp_s = min(due_s, default=None)
        if len(due_s) > 1:
            feed.first_unused_s = feed.first_unused_s if feed.unused else min(due_s)
            feed.unused += len(due_s) - 1

    def _judge(self, topic: int, feed: _Feed, step: int) -> None:
        """Of a subscription whose latest value is older than the step. Is that all that its publisher meant to send?"""
        settings = feed.item.settings
        departure = self.publishers.departure(topic, (step + 1) * self._step_s + slot_s(self._step_s) / 2)
        if feed.value is None and settings.default is None:
            why = self._why_missing(topic, departure)
            raise Failure(f"got no {settings.topic} for step {step}, and it has no default: {why}")
        if departure is None or (settings.hold and departure.error is None):
            return
        end_s = self._steps * self._step_s
        what = _what_happened(departure)
        if departure.error is not None:
            raise Failure(f"got no {settings.topic} for step {step}, as {what}")
        if self._left_early(departure, feed):
            raise Failure(
                f"got no {settings.topic} for step {step}, as {what}. The last step begins at {end_s:g} s. "
                "If its last value is meant to last, give the subscription hold: true"
            )
        if step == self._steps - 1:
            self._doubts[
                f"{settings.topic} has no value for {end_s:g} s, when the last step begins, and {what}. HELICS "
                "cannot tell which. Let the guest ask for a later time before it leaves, or set hold: true."
            ] = None

    def _left_early(self, departure: Departure, feed: _Feed) -> bool:
        """A whole series that is stamped from time 0 ends one step before ours, so that alone proves nothing."""
        if departure.at_s is None:
            return False
        steps_early = self._steps - departure.at_s / self._step_s
        ends_series = abs(steps_early - 1) < 1e-6 and (feed.first_stamp_s, feed.last_stamp_s) == (0, departure.at_s)
        return steps_early > 1e-6 and not ends_series

    def _why_missing(self, topic: int, departure: Departure | None) -> str:
        if departure:
            return _what_happened(departure)
        if name := self.publishers.name_of(topic):
            return f"the guest {name!r} has published nothing by the time that the step begins"
        topics = Asker.of_federate(self._federate).once("root", "publications") or []
        match = closest(self._feeds[topic].item.settings.topic, topics)
        return "nobody publishes it" + f"; did you mean {match!r}?" * bool(match)


def _what_happened(departure: Departure) -> str:
    when = "at a time that it did not tell" if departure.at_s is None else f"at HELICS time {departure.at_s:g} s"
    if departure.error is None:
        return f"the guest {departure.name!r} has failed or left {when}"
    return f"the guest {departure.name!r} reported an error {when}: {departure.error!r:.200}"
