"""The OpenDSS command language, split into lines and parameters as the engine splits it."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

_QUOTES = ('""', "''", "()", "[]", "{}")
_BARE = re.compile(r"[\w.+-]+")
_TOKEN = re.compile(
    r"""[ \t]*
    (?: "([^"]*)"? | '([^']*)'? | \(([^)]*)\)? | \[([^\]]*)\]? | \{([^}]*)\}? | ((?:[^ \t,=!/]|/(?!/))*) )
    [ \t]*(?P<delimiter>[,=]?)""",
    re.VERBOSE,
)


class Token(str):
    """A value that remembers how the model wrote it. The engine reads some options differently once quoted."""

    source: str


class Parameter(NamedTuple):
    name: str  # empty for a value given by position
    value: str


def command_lines(text: str) -> Iterator[tuple[int, str]]:
    """Each line that is not blank or a comment, with its number. A block comment takes whole lines."""
    in_block = False
    for number, raw in enumerate(text.replace("\r\n", "\n").replace("\r", "\n").split("\n"), start=1):
        line = raw.strip(" \t\f\0\x1a\ufeff")  # DOS editors end a file with Ctrl-Z; joined files keep their marks
        if in_block or line.startswith("/*"):
            in_block = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            yield number, line


def parameters(line: str) -> list[Parameter]:
    """The parameters of a line, unquoted, up to its comment. The command, if there is one, is the first."""
    found: list[Parameter] = []
    position, name = 0, None
    while (match := _TOKEN.match(line, position)) and match.end() > position:
        position = match.end()
        token = Token(next(group for group in match.groups() if group is not None))
        token.source = match[0].removesuffix(match["delimiter"]).strip(" \t")
        if match["delimiter"] == "=" and name is None:
            name = token
        else:
            found.append(Parameter(name or "", token))
            name = None
    return found if name is None else [*found, Parameter(name, "")]


def full_name(word: str, names: Sequence[str]) -> str | None:
    """What the engine takes a word for: the name itself, or else the first name that starts with it."""
    word = word.lower()
    if word in names:
        return word
    return next((name for name in names if name.startswith(word)), None) if word else None


def with_full_names(given: Sequence[Parameter], names: Sequence[str]) -> list[Parameter]:
    """Name every parameter. One without a name follows the one before it, and an empty value ends the command."""
    named, index = [], -1
    for name, value in given:
        if not value:
            break
        if name:
            known = full_name(name, names)
            index = names.index(known) if known else len(names)
        else:
            index += 1
        named.append(Parameter(names[index] if index < len(names) else name, value))
    return named


def quoted(value: str) -> str:
    if isinstance(value, Token):
        return value.source
    if _BARE.fullmatch(value):
        return value
    for pair in _QUOTES:
        if pair[1] not in value:
            return pair[0] + value + pair[1]
    raise ValueError(f"OpenDSS has no way to quote {value}")


def written(given: Sequence[Parameter]) -> str:
    return " ".join(f"{name}={quoted(value)}" if name else quoted(value) for name, value in given)
