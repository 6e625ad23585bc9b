"""Have OpenDSS compile a model by itself, as a check on our reader.

It compiles a copy in a temporary folder. The copy differs only in its file names, which are made local, and in the
lines that would report, leave the folder or run a time series. It reads every shape into memory.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from feeders.opendss.engine import library, vocabulary
from feeders.reader import rules
from feeders.reader.files import decode
from feeders.reader.master import Feeder
from feeders.reader.syntax import Parameter, full_name, parameters, with_full_names, written

_BUILDS = rules.PLAIN_COMMANDS | rules.EDITS | rules.CONTINUATIONS | rules.CLEARS
_PLAIN = re.compile(r"\s*(?:new|~)\s", re.IGNORECASE)
_MAPPED = re.compile(r"""(?<=[\s,~])mem\w*\s*=\s*["'(]?\w+["')]?""", re.IGNORECASE)  # it can crash the engine
_LEAVES_FOLDER = re.compile(r"\s*new\s+\S*\.\.[/\\]", re.IGNORECASE)  # a trace or a saved shape is named after it


class NotCompiled(Exception):
    """The message says why, and ends the sentence "OpenDSS did not compile the model by itself, because ..."."""


class Copy:
    def __init__(self, feeder: Feeder, folder: Path) -> None:
        if any("library" in note for note in feeder.notes):
            raise NotCompiled("it would load a program")
        self._feeder, self._folder, self._snapshot = feeder, folder, True
        self._names = {name: f"file{place}" for place, name in enumerate(feeder.files)}
        self._paths = defaultdict(list)
        for path in feeder.paths:
            if path.file in self._names:
                self._paths[path.script, path.line].append(path)

    def compile_master(self, dss: Any) -> None:
        self._run(dss, self._script(next(iter(self._feeder.files))))

    def run_commands(self, dss: Any, commands: Sequence[str]) -> None:
        self._snapshot = True
        lines = [
            self._line(line, (f"feeder.commands[{index}]", number))
            for index, command in enumerate(commands)
            for number, line in _numbered(command)
        ]
        (self._folder / "commands").write_text("\n".join(lines), encoding="utf-8")
        self._run(dss, "commands")

    def _run(self, dss: Any, name: str) -> None:
        try:
            dss.Text.Command(f'compile "{self._folder / name}"')
        except library().DSSException as error:
            cause = " ".join(error.args[1].partition("[file:")[0].split())[:200].rstrip(".")
            raise NotCompiled(f"it stops with error {error.args[0]}: {cause}") from None

    def _script(self, name: str) -> str:
        copy = self._folder / self._names[name]
        if not copy.exists():
            text = decode(self._feeder.files[name].read_bytes())
            copy.write_text("\n".join(self._line(line, (name, n)) for n, line in _numbered(text)), encoding="utf-8")
        return copy.name

    def _data(self, name: str, is_text: bool) -> str:
        copy, data = self._folder / self._names[name], self._feeder.files[name].read_bytes()
        copy.write_bytes(decode(data).encode() if is_text else data)
        return copy.name

    def _line(self, line: str, where: tuple[str, int]) -> str:
        paths, nothing = self._paths.get(where, []), "! */" * ("*/" in line)
        if _LEAVES_FOLDER.match(line):
            raise NotCompiled(f"a name in {where[0]}, line {where[1]}, leads to another folder")
        first, *rest = [Parameter("", "new")] if _PLAIN.match(line) else parameters(line) or [Parameter("", "")]
        if first.value.startswith("@") and not first.name:
            raise NotCompiled(f"the command in {where[0]}, line {where[1]}, is a variable")
        command = None if first.name else full_name(first.value, vocabulary().commands)
        if command in rules.SCRIPTS:
            return f"{command} {self._script(paths[0].file) if paths else 'unread'} {nothing}"
        if command == "set" or command in rules.SOLVES:
            line = self._options(line, rest, solves=command != "set") or nothing
        elif command is not None and command not in _BUILDS:
            return "allocateloads" if command == "estimate" else nothing
        line = _MAPPED.sub("", line)
        for path in paths:
            spelt = re.compile(rf"(\w*)(\s*=\s*[\"'(\[{{]?\s*){re.escape(path.spelling)}")
            if not (match := spelt.search(line)):
                raise NotCompiled(f"a file in {where[0]}, line {where[1]}, is named by a variable or by its position")
            local = self._data(path.file, is_text=not match[1].lower().startswith(("s", "d")))
            line = line[: match.end(2)] + local + line[match.end() :]
        return line

    def _options(self, line: str, given: list[Parameter], solves: bool) -> str:
        if any(value.startswith("@") and not name for name, value in given):
            raise NotCompiled("a variable stands for an option")
        named = with_full_names([item for item in given if item != ("", "all")], vocabulary().options)
        kept = [item for item in named if item.name not in rules.SKIPPED_OPTIONS | {"datapath"}]
        for place, (name, value) in enumerate(kept):
            if name == "mode":
                self._snapshot, kept[place] = value.lower().startswith("s"), Parameter(name, "snap")
        if kept == named and (self._snapshot or not solves):
            return line
        return f"{'solve' if solves and self._snapshot else 'set'} {written(kept)}" + " ! */" * ("*/" in line)


def _numbered(text: str) -> list[tuple[int, str]]:
    return list(enumerate(re.split(r"\r\n|\r|\n", text), start=1))
