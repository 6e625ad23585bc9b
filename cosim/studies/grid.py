"""``--vary key=a,b``: the keys and values that span a sweep."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product

from cosim.scenario.errors import Problem, ScenarioError
from cosim.scenario.text import UnreadableError
from cosim.scenario.yaml_text import parse_yaml

MAX_RUNS = 100_000
_TOKEN = re.compile(r"""(?:^|(?<=[\s,\[{:]))(?:"(?:\\.|[^"\\])*"|'(?:''|[^'])*')|.""", re.DOTALL)


@dataclass(frozen=True)
class Axis:
    key: str
    values: tuple[str, ...]  # as typed

    def numbers(self) -> dict[str, float] | None:
        """If every value is a number to the scenario, where bus 114.1 is not."""
        with suppress(UnreadableError):
            parsed = {value: parse_yaml(value, _location(self.key))[0] for value in self.values}
            if all(type(number) in (int, float) for number in parsed.values()):
                return parsed
        return None


def read_axes(texts: Sequence[str], seeds: int | None) -> list[Axis]:
    """Raises ScenarioError."""
    axes: list[Axis] = []
    problems = []
    for text in texts:
        key, _, listed = text.partition("=")
        axis = Axis(key.strip(), _split(listed))
        numbers = axis.numbers()
        if not axis.key or not all(axis.values):
            problems.append(f"write {text!r} as key=a,b with no empty value, such as controller.policy=dem,eem")
        elif len(set(numbers.values() if numbers else axis.values)) < len(axis.values):
            problems.append(f"{axis.key} has the same value twice")
        elif any(_overlap(axis.key, other.key) for other in axes):
            problems.append(f"{axis.key} would undo an earlier --vary; vary a key once, and a section before its keys")
        elif axis.key == "seed" and seeds is not None:
            problems.append("give either the seeds themselves or --seeds, not both")
        axes.append(axis)
    runs = math.prod(len(axis.values) for axis in axes) * (seeds or 1)
    if runs > MAX_RUNS:
        problems.append(f"that makes {runs:,} runs, and the limit is {MAX_RUNS:,}; split the sweep")
    if problems:
        raise ScenarioError(Problem("--vary", problem) for problem in problems)
    return axes


def combinations(axes: Sequence[Axis]) -> list[dict[str, str]]:
    keys = [axis.key for axis in axes]
    return [dict(zip(keys, values, strict=True)) for values in product(*(axis.values for axis in axes))]


def _split(listed: str) -> tuple[str, ...]:
    """At the commas outside brackets, braces and quotes."""
    values, depth = [""], 0
    for token in _TOKEN.findall(listed):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and depth <= 0:
            values.append("")
        else:
            values[-1] += token
    return tuple(value.strip() for value in values)


def _location(key: str) -> tuple[str, ...]:
    return tuple(re.sub(r"\[(\w+)\]", r".\1", key).split("."))


def _overlap(later: str, earlier: str) -> bool:
    return _location(earlier)[: len(_location(later))] == _location(later)
