"""YAML as people type it.

PyYAML parses; the values are made here, because its YAML 1.1 rules read 12:00 as 720, 010 as 8, ``no`` as false and
1e-3 as text, and let a repeated key replace the first.
"""

import re
from collections.abc import Sequence
from typing import Any

import yaml

from cosim.scenario.errors import Problem
from cosim.scenario.text import UnreadableError

MAX_DEPTH = 20
MAX_VALUES = 200_000

Location = tuple[str | int, ...]

# Values under these keys stay as typed, since bus 114.10 is not bus 114.1.
_TEXT_KEYS = frozenset(
    ("name", "bus", "buses", "exclude", "inverter", "serial", "model", "file", "columns", "time_column", "where")
) | {"sheet", "timezone", "file_timezone", "start", "date", "end", "series"}
_INTEGER = re.compile(r"[-+]?(0|[1-9][0-9]{0,30})")
_FLOAT = re.compile(r"[-+]?(?!0[0-9])([0-9]+\.[0-9]*|\.[0-9]+|[0-9]+(?=[eE]))([eE][-+]?[0-9]+)?")
_WINDOWS_PATH = re.compile(r'"((?:[A-Za-z]:|\.\.?|[\w -]+)\\[^"\n]*\.(?:dss|csv|tsv|txt|dat|epw|xlsx|parquet))"', re.I)
_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def key_of(location: Sequence[str | int]) -> str:
    """A location as users see it, such as ``inverters[2].bus``."""
    parts = (f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)
    return "".join(parts).removeprefix(".") or "scenario"


def parse_yaml(text: str, location: Location = ()) -> tuple[Any, list[Problem]]:
    """The value of a document that stands at ``location`` in a scenario, and its repeated keys."""
    text = re.sub(r"(?m)^```\w*[ \t]*$", "", text.replace("\u00a0", " "))
    # In double quotes, the \n of "data\new.csv" would be a line break.
    text = _WINDOWS_PATH.sub(lambda match: re.sub(r"\\+", "/", match[0]), text)
    try:
        _screen(text)
        root = yaml.compose(text, Loader=_Loader)
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text) from None
    except (yaml.YAMLError, UnicodeError):
        raise UnreadableError("this is not YAML text; save it as plain UTF-8 text") from None
    builder = _Builder()
    return (None if root is None else builder.value(root, location)), builder.problems


def _screen(text: str) -> None:
    """Refuse bad text and deep nesting from the event stream, before the recursive composer meets it."""
    depth = 0
    for count, event in enumerate(yaml.parse(text, Loader=_Loader)):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        line = event.start_mark.line + 1 if event.start_mark else 0
        _check_limits(depth, count // 3, line)
        if "\ufffd" in getattr(event, "value", ""):  # A code page does no harm in a comment.
            raise UnreadableError("the encoding is not UTF-8; save the file as UTF-8", line)


def _check_limits(depth: int, values: int, line: int) -> None:
    if depth > MAX_DEPTH:
        raise UnreadableError(f"the nesting is over the limit of {MAX_DEPTH} levels; check brackets and aliases", line)
    if values > MAX_VALUES:
        raise UnreadableError(f"there are over {MAX_VALUES:,} values, counting each use of an alias; use fewer", line)


def _syntax_error(error: yaml.MarkedYAMLError, text: str) -> UnreadableError:
    line = error.problem_mark.line if error.problem_mark else 0
    if "nesting" in str(error.problem):  # The parser's own limit, met while it looks ahead.
        _check_limits(MAX_DEPTH + 1, 0, line + 1)
    if "\t" in "".join(text.split("\n")[line : line + 1]):
        fix = "indent with spaces, not tabs"
    elif "alias" in f"{error.context} {error.problem}":
        fix = "put quotes around a value that starts with *"
    else:
        opened = error.context_mark.line if error.context_mark else line
        fix = "check the indentation, brackets and quotes" + (f" from line {opened + 1} on" if opened < line else "")
    return UnreadableError(f"this is not valid YAML ({error.problem}); {fix}", line + 1)


class _Builder:
    def __init__(self) -> None:
        self.problems: list[Problem] = []
        self._values = 0

    def value(self, node: yaml.Node, location: Location, merges: int = 0) -> Any:
        self._values += 1
        line = node.start_mark.line + 1
        _check_limits(len(location) + merges, self._values, line)
        if not re.fullmatch(r"tag:yaml\.org,2002:\w+", node.tag):
            raise UnreadableError(f"the tag {node.tag} has no meaning here; remove it", line)
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, location, merges)
        if isinstance(node, yaml.SequenceNode):
            return [self.value(item, (*location, index), merges) for index, item in enumerate(node.value)]
        return node.value if getattr(node, "style", None) else _plain(node.value, location)

    def _mapping(self, node: yaml.MappingNode, location: Location, merges: int) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        lines: dict[str, int] = {}
        for key_node, value_node in node.value:
            key, line = key_node.value, key_node.start_mark.line + 1
            if not isinstance(key, str):
                raise UnreadableError("a key must be a word; check for doubled braces", line)
            if key == "<<":
                for part in value_node.value if isinstance(value_node, yaml.SequenceNode) else [value_node]:
                    if not isinstance(part, yaml.MappingNode):
                        raise UnreadableError("<< merges keys; give it the alias of a mapping", line)
                    merged = self.value(part, location, merges + 1) | merged
            elif key in own:
                message = f"duplicate key, on lines {lines[key]} and {line}; keep one"
                self.problems.append(Problem(key_of((*location, key)), message))
            else:
                own[key], lines[key] = self.value(value_node, (*location, key), merges), line
        return merged | own


def _plain(text: str, location: Location) -> Any:
    if text in ("", "~", "null", "Null", "NULL"):
        return None
    if "options" not in location and "line_amps" not in location and _TEXT_KEYS.intersection(location):
        return text
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if _INTEGER.fullmatch(text):
        return int(text)
    return float(text) if _FLOAT.fullmatch(text) else text


class _Dumper(yaml.SafeDumper):
    def represent_str(self, data: str) -> yaml.ScalarNode:
        """Quote all text that could be taken for something else, by these rules or by YAML 1.1's."""
        plain = re.match(r"[A-Za-z_/]", data) and _plain(data, ()) == data
        style = '"' if "\u00a0" in data or not data.isprintable() else None if plain else "'"
        return self.represent_scalar("tag:yaml.org,2002:str", data, style)


_Dumper.add_representer(str, _Dumper.represent_str)


def dump_yaml(data: Any) -> str:
    return yaml.dump(data, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None, width=120)
