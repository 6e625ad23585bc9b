"""The ``helics`` section: the other federates of a run, and what is exchanged with them."""

import re
from collections.abc import Iterator
from typing import Annotated, Literal, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field

from cosim.scenario.base import Section
from cosim.scenario.errors import Problem
from cosim.scenario.fields import Name, NotAFlag, Number, as_list

STOCK_PORT = 23404  # where a federate on HELICS's zmq core looks for its broker unless it is told otherwise
OWN_FEDERATES = ("player", "controller", "bridge", "grid")  # in the order in which they act
NAME_MARK = "{name}"  # in a topic, it stands for helics.name
_PLAIN_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,63}")
_ADDRESS = re.compile(r"(?:tcp://)?(?P<host>[A-Za-z0-9][A-Za-z0-9.-]*)(?::(?P<port>[0-9]{1,5}))?")
_OWN_TOPIC = re.compile(
    r"(player/(actual|forecast)|grid/(measurements|names)|controller/(setpoints|p_set_kw|q_set_kvar)|bridge/delivered)"
    r"(/.*)?"
)


def host_and_port(address: str, default_port: int) -> tuple[str, int]:
    """Raises ValueError."""
    match = _ADDRESS.fullmatch(address)
    port = int(match["port"] or default_port) if match else 0
    if not match or not 0 < port < 65536:
        raise ValueError(f"{address!r} is not an address; write HOST:PORT, as in 127.0.0.1:{default_port}")
    return match["host"], port


def _address(text: str) -> str:
    return "{}:{}".format(*host_and_port(text.strip(), STOCK_PORT))


def _free_topic(topic: str) -> str:
    if _OWN_TOPIC.fullmatch(topic):
        raise ValueError(f"{topic} is a topic of the run's own federates; choose another")
    return topic


def _plain(name: str) -> str:
    if not _PLAIN_NAME.fullmatch(name):
        raise ValueError(f"{name!r} cannot name federates and folders; use up to 64 letters, digits, _, - and .")
    return name


def _on_or_off(value: object) -> object:
    return {} if value is True else None if value is False else value


def _count_or_names(value: object) -> object:
    return (value,) if isinstance(value, str) and not value.strip().lstrip("-").isdecimal() else value or 0


Topic = Annotated[Name, AfterValidator(_free_topic)]


class Publication(Section):
    topic: Topic
    quantity: Literal["substation_power", "voltage", "inverter_power"]
    element: Name | None = Field(default=None, description="A monitored voltage or its bus, or an inverter")


class Subscription(Section):
    topic: Topic
    target: Literal["source_pu", "load_kw", "available_kw", "grid_price", "feed_in_price"]
    element: Name | None = Field(default=None, description="The load, or the inverter")
    scale: Number | None = Field(default=None, description="Multiplies every value that arrives")
    default: Number | None = Field(default=None, description="Acts until the first value arrives; in the target's unit")
    hold: bool = Field(default=False, description="Keep the last value if its publisher leaves early")


class Iteration(Section):
    tolerance_pu: Annotated[float, Field(ge=1e-7, le=0.01), NotAFlag] = Field(
        default=1e-5, description="A step has settled when the guest's answer moves the source by no more"
    )
    max_rounds: Annotated[int, Field(ge=2, le=1000), NotAFlag] = Field(
        default=20, description="After so many solutions, the step is marked as not settled"
    )


_Exchange = TypeVar("_Exchange", Publication, Subscription)


class HelicsSettings(Section):
    name: Annotated[Name, AfterValidator(_plain)] | None = Field(
        default=None, description="A prefix for the run's own federates and topics, so that runs can share a federation"
    )
    broker: Annotated[str, AfterValidator(_address)] | None = Field(
        default=None, description="HOST:PORT of a stock broker to join; by default the run starts its own"
    )
    core: Literal["zmq", "zmq_ss"] | None = Field(
        default=None, description="By default zmq; zmq_ss for the broker and federate commands"
    )
    port: Annotated[int, Field(ge=0, le=65_500), NotAFlag] = Field(
        default=STOCK_PORT, description="Where the run's own broker awaits its guests, on loopback; 0 takes a free one"
    )
    guests: Annotated[Annotated[int, Field(ge=0), NotAFlag] | tuple[Name, ...], BeforeValidator(_count_or_names)] = (
        Field(default=0, description="The other federates to wait for: their number, or their names")
    )
    publish: Annotated[tuple[Publication, ...], BeforeValidator(as_list)] = ()
    subscribe: Annotated[tuple[Subscription, ...], BeforeValidator(as_list)] = ()
    iterate: Annotated[Iteration | None, BeforeValidator(_on_or_off)] = Field(
        default=None, description="Settle the source's voltage with a guest within each step"
    )

    @property
    def prefix(self) -> str:
        """Of the names of the run's own federates, topics and global values."""
        return f"{self.name}/" if self.name else ""

    @property
    def publications(self) -> list[Publication]:
        return [self._named(item) for item in self.publish]

    @property
    def subscriptions(self) -> list[Subscription]:
        return [self._named(item) for item in self.subscribe]

    def _named(self, item: _Exchange) -> _Exchange:
        return item.model_copy(update={"topic": item.topic.replace(NAME_MARK, self.name or NAME_MARK)})

    @property
    def guest_names(self) -> tuple[str, ...]:
        return () if isinstance(self.guests, int) else self.guests

    @property
    def guest_count(self) -> int:
        return self.guests if isinstance(self.guests, int) else len(self.guests)

    @property
    def needs_others(self) -> bool:
        """Whether a run cannot do without HELICS."""
        return bool(self.broker or self.guests or self.subscribe)

    @property
    def is_open(self) -> bool:
        """Whether other federates can join a run."""
        return self.needs_others or bool(self.publish)

    @property
    def drives_source(self) -> bool:
        return any(item.target == "source_pu" for item in self.subscribe)

    def problems(self) -> Iterator[Problem]:
        """Those that lie between its keys."""
        names = self.guest_names
        taken = {self.prefix + role for role in OWN_FEDERATES} - {"controller"}
        for index, name in enumerate(names):
            if name in names[:index] or name in taken:
                yield Problem(f"helics.guests[{index}]", f"another federate is named {name!r}; rename this one")
        topics = [item.topic for item in self.publications]
        for index, topic in enumerate(topics):
            if topic in topics[:index]:
                yield Problem(f"helics.publish[{index}].topic", f"{topic} is published twice; rename one")
        for index, item in enumerate(self.subscriptions):
            if item.topic in topics:
                yield Problem(f"helics.subscribe[{index}].topic", f"the run itself publishes {item.topic}; rename one")
        written = topics + [item.topic for item in self.subscribe]
        if not self.name and any(NAME_MARK in topic for topic in written):
            yield Problem("helics.name", f"a topic has {NAME_MARK} in it, which stands for this key; set it")
        if self.iterate and not (self.drives_source and self.publish):
            yield Problem("helics.iterate", "it needs a subscription to source_pu, and a publication for the guest")
        if self.iterate and "controller" in names:
            yield Problem("helics.iterate", "it moves the slot that an outside controller keeps; use module:Class")
