"""Several scenarios as the feeders of one federation: their names, and what each must be told of the others."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from cosim.scenario.errors import Problem, ScenarioError
from cosim.simulation import drafts
from cosim.simulation.case import Case
from cosim.supervision.job import own_federates


@dataclass(frozen=True)
class Feeder:
    name: str
    source: Path
    case: Case

    @property
    def federates(self) -> list[str]:
        return [f"{self.name}/{role}" for role in own_federates(self.case.scenario)]


def read_feeders(sources: Sequence[str], overrides: Sequence[str]) -> list[Feeder]:
    """One without a ``helics.name`` takes its file's. Raises ScenarioError with the problems of all of them."""
    feeders: list[Feeder] = []
    problems: list[Problem] = []
    for source in sources:
        try:
            path = drafts.locate(source)
            name = drafts.read(source, overrides).scenario.helics.name or re.sub(r"[^A-Za-z0-9_]+", "_", path.stem)
            case = drafts.read(source, [*overrides, _setting("helics.name", name)]).prepare()
            feeders.append(Feeder(name, path, case))
        except ScenarioError as error:
            problems += [Problem(problem.key, f"{problem.message} (in {source})") for problem in error.problems]
    if problems := problems or _clashes(feeders):
        raise ScenarioError(problems)
    return feeders


def _clashes(feeders: Sequence[Feeder]) -> list[Problem]:
    sections = [feeder.case.scenario.helics for feeder in feeders]
    names = Counter(feeder.name.casefold() for feeder in feeders)
    topics = Counter(item.topic for helics in sections for item in helics.publications)
    problems = [
        Problem("helics.name", f"{count} feeders are named {name!r}; give each a name of its own")
        for name, count in names.items()
        if count > 1
    ]
    problems += [
        Problem("helics.publish", f"{count} feeders publish {topic}; put {{name}} in the topic, or rename it")
        for topic, count in topics.items()
        if count > 1
    ]
    if len({(helics.broker or helics.port, helics.core or "zmq") for helics in sections}) > 1:
        problems.append(Problem("helics", "the feeders must agree on broker, port and core; --set gives all the same"))
    if not (sections[0].broker or sections[0].port):
        problems.append(Problem("helics.port", "the other feeders need the port beforehand, so it cannot be 0"))
    problems += [
        Problem("run.engine", f"{feeder.name} cannot join a federation on the local engine; use helics")
        for feeder in feeders
        if feeder.case.scenario.run.engine == "local"
    ]
    return problems


def outside_guests(feeders: Sequence[Feeder]) -> list[str]:
    """Those that any of them names. A feeder's outside controller is left to that feeder."""
    ours = {"controller", *(name for feeder in feeders for name in feeder.federates)}
    named = (name for feeder in feeders for name in feeder.case.scenario.helics.guest_names)
    return [name for name in dict.fromkeys(named) if name not in ours]


def joining_overrides(feeder: Feeder, feeders: Sequence[Feeder]) -> list[str]:
    """Without a ``helics.broker``, the first feeder's own broker serves them all."""
    helics = feeder.case.scenario.helics
    others = [other for other in feeders if other is not feeder]
    guests = [*helics.guest_names, *outside_guests(feeders)]
    # A run waits for all of its own federates, so its grid stands for them.
    awaited = list(dict.fromkeys([*guests, *(f"{other.name}/grid" for other in others)]))
    counts_more = helics.guest_count > len(set(guests)) + sum(len(other.federates) for other in others)
    settings = {"helics.name": feeder.name, "helics.guests": helics.guest_count if counts_more else awaited}
    if not helics.broker and feeder is not feeders[0]:
        settings["helics.broker"] = f"127.0.0.1:{helics.port}"
    return [_setting(key, value) for key, value in settings.items()]


def _setting(key: str, value: object) -> str:
    return f"{key}={json.dumps(value, ensure_ascii=False)}"
