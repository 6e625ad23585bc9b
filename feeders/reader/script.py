"""Feed a model's scripts to OpenDSS line by line, passing on only what builds the circuit."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from feeders.errors import FeederError
from feeders.opendss.engine import library, vocabulary
from feeders.reader import rules
from feeders.reader.files import Place, decode, read_bytes
from feeders.reader.finder import FileFinder
from feeders.reader.syntax import Parameter, command_lines, full_name, parameters, quoted, with_full_names, written
from feeders.reader.voltage_bases import VoltageBases

MAX_NESTING = 50
_DEFINITION = re.compile(r"new[ \t]+(?:object[ \t]*=[ \t]*)?\"?(\w+)\.", re.IGNORECASE)
_CONTINUATION = re.compile(r"(?:~|more)[ \t]+[^ \t=]", re.IGNORECASE)
# A variable, or an array that opens with a name, as in mult=(file=day.csv). It may match too much, never too little.
_INDIRECT = re.compile(r"""@|["'(\[{][ \t]*[fdsFDS][A-Za-z]*["')\]}]?[ \t]*=""")
_VARIABLE = re.compile(r"@[^.^]+")


class _LocatedError(FeederError):
    """Its message already names the file and line."""


class _NoCommandError(FeederError):
    pass


class ScriptReader(FileFinder):
    """Runs scripts in an engine."""

    def __init__(self, dss: Any, folder: Place, scratch: Path) -> None:
        super().__init__(folder, scratch)
        self.pq_files: set[Path] = set()
        self.mode = ""  # the last time-series mode that the model asked for
        self.timed_edits: list[str] = []  # where it changes the circuit between two time-series solutions
        self.bases = VoltageBases(dss)
        self._dss = dss
        self._words = vocabulary()
        self._unwatched = {"circuit"} | {
            kind
            for kind, names in self._words.properties.items()
            if rules.WATCHED_PROPERTIES.isdisjoint(names) and kind not in rules.WRITING_ACTIONS
        }
        self._reading: list[Path] = []
        self._since_run: list[str] | None = None
        self._snapshot = True  # as the script believes; the engine never leaves snapshot mode

    def run_file(self, file: Place) -> None:
        """Leaves ``folder`` at the file's own, as Compile does."""
        identity = file.path.resolve()
        if identity in self._reading:
            raise FeederError(f"{file.name} is already being read, so these files redirect to each other for ever")
        if len(self._reading) >= MAX_NESTING:
            raise FeederError(f"files redirect to one another more than {MAX_NESTING} deep")
        text = decode(read_bytes(file))
        self.files[file.name] = file.path
        self._reading.append(identity)
        self.folder = file.folder
        for number, line in command_lines(text):
            self._line = file.name, number
            self._run_located(line, f"{file.name}, line {number}")
        self.folder = file.folder
        self._reading.pop()

    def run_command(self, text: str, key: str) -> None:
        try:
            if "\0" in text or not _encodable(text):
                raise FeederError("the command holds a character that is not text")
            for number, line in command_lines(text):
                self._where, self._line = key, (key, number)
                self._run(line)
        except FeederError as error:
            raise FeederError(str(error), key) from None

    def end_model(self) -> None:
        """The user's own commands start in snapshot mode, whichever mode the model ended in."""
        self._snapshot, self._since_run = True, None

    def _run_located(self, line: str, where: str) -> None:
        self._where = where
        try:
            self._run(line.replace("\0", ""))
        except _LocatedError:
            raise
        except FeederError as error:
            if "\0" in line and isinstance(error, _NoCommandError):
                raise FeederError(f"{self._line[0]} is not a text file, so it cannot be an OpenDSS script") from None
            raise _LocatedError(f"{where}: {error}") from None

    def _run(self, line: str) -> None:
        if self._is_plain(line):
            self._send(line)
            return
        given = [Parameter(name, self._expanded(value)) for name, value in parameters(line)]
        try:
            if given and given[0].value:
                self._dispatch(line, given[0], given[1:])
        except ValueError as error:
            raise FeederError(str(error)) from None

    def _is_plain(self, line: str) -> bool:
        """Nearly every line of a large model defines a line, a load or a transformer, and needs no parsing here."""
        if definition := _DEFINITION.match(line):
            kind = definition[1].lower()
        elif _CONTINUATION.match(line):
            kind = self._active_class()
        else:
            return False
        return kind in self._unwatched and not _INDIRECT.search(line)

    def _dispatch(self, line: str, first: Parameter, rest: list[Parameter]) -> None:
        if first.name:
            self._assign(line, first, rest)
            return
        command = full_name(first.value, self._words.commands)
        argument = rest[0].value if rest else ""
        if command is None:
            raise _NoCommandError(f'"{first.value[:60]}" is not an OpenDSS command')
        if command in rules.EDITS:
            if not argument:
                raise FeederError(f"{first.value} needs an element, such as Line.name")
            kind = argument.partition(".")[0] if "." in argument else self._active_class()
            kept = self._properties(kind.lower(), rest[1:])
            self._send(line if kept is None else f"{command} {written([*rest[:1], *kept])}")
            self._edited(kind)
            if command == "edit":
                self._confirm_selected(argument)
        elif command in rules.CONTINUATIONS:
            kept = self._properties(self._active_class(), rest)
            self._send(line if kept is None else f"more {written(kept)}")
        elif command == "set" or command in rules.SOLVES:
            self._set(rest, then_solve=command != "set")
        elif command in rules.SCRIPTS:
            self._include(argument, stay=command == "compile")
        elif command in rules.COORDINATES:
            self._coordinates(command, argument)
        elif command == "cd":
            self._change_folder(argument)
        elif command in rules.CLEARS:
            self._send("clear")
            self.bases = VoltageBases(self._dss)
            self._snapshot, self.mode, self.timed_edits, self._since_run = True, "", [], None
        elif command == "estimate":  # the same, without its report
            self._send("allocateloads")
        elif command == "calcvoltagebases":
            try:
                self.bases.calculate()
            except library().DSSException as error:
                raise _refusal(error) from None
        elif command in rules.PLAIN_COMMANDS:
            self._send(line)
            if command in ("enable", "disable"):
                self._confirm_selected(argument)
            if command in ("enable", "disable", "open", "close"):
                self._edited(argument.partition(".")[0])
        elif command == "doscmd":
            self._note("Skipped DOScmd: a model may not run shell commands")
        else:
            self._note(f"Skipped {command.capitalize()}, which does not build the circuit")

    def _edited(self, kind: str) -> None:
        if self._since_run is not None and kind.lower() not in rules.METERS:
            self._since_run.append(self._where)

    def _confirm_selected(self, element: str) -> None:
        """The engine passes over a misspelt element in silence. That is an error only in a user's command."""
        kind, dot, name = element.lower().partition(".")
        if not dot or kind == "circuit" or name == "*" or self._dss.Element.Name().lower() == element.lower():
            return
        if not self._reading:
            raise FeederError(f"the model has no {element}")
        self._note("A command that names an element which does not exist had no effect")

    def _assign(self, line: str, first: Parameter, rest: list[Parameter]) -> None:
        """``Class.name.property=value``, where the class, or both class and name, may be left out."""
        element, dot, name = first.name.rpartition(".")
        element = self._expanded(element)
        if "." in element:
            kind = element.partition(".")[0]
        else:
            kind = self._active_class() if element else self._dss.Element.Name().partition(".")[0]
        kept = self._properties(kind.lower(), [Parameter(name, first.value), *rest])
        if kept != []:
            self._send(line if kept is None else element + dot + written(kept))
        self._edited(kind)

    def _properties(self, kind: str, given: Sequence[Parameter]) -> list[Parameter] | None:
        """What may reach the engine; None if that is all of it, so that the model's own line can be sent."""
        named = with_full_names(given, self._words.properties.get("vsource" if kind == "circuit" else kind, ()))
        kept = []
        for name, value in named:
            if name == "usermodel" and value.strip().lower() not in ("", "none"):
                raise FeederError(f"UserModel={value} would load a program, which is disabled; use a built-in model")
            if name in rules.DYNAMICS_LIBRARIES:
                self._note("Skipped a user's library for dynamics: a model may not load programs")
            elif name == "debugtrace":
                if value[0] in "yYtT":
                    self._note("Skipped DebugTrace, which writes a file")
            elif name == "memorymapping":
                # The engine cannot give such a shape's values back, and some of them crash it.
                if value[0] in "yYtT":
                    self._note("Read a shape with MemoryMapping into memory, which changes none of its values")
            elif name == "action" and value[0].lower() in rules.WRITING_ACTIONS.get(kind, ""):
                self._note("Skipped an Action that writes a file")
            elif name in rules.TEXT_FILE_PROPERTIES | rules.BINARY_FILE_PROPERTIES:
                file = self._need(value)
                kept.append(Parameter(name, self._data_path(file, name in rules.TEXT_FILE_PROPERTIES)))
                self.pq_files |= {file.path.resolve()} if name == "pqcsvfile" else set()
            else:
                kept.append(Parameter(name, self._array(value)))
        return None if kept == named else kept

    def _array(self, value: str) -> str:
        """Any array may be read from a file. The engine takes abbreviations of the binary kinds only."""
        if "=" not in value:
            return value
        (name, path), *rest = parameters(value)
        is_text = name.lower() == "file"
        if not is_text and not full_name(name, sorted(rules.BINARY_FILE_PROPERTIES)):
            return value
        return written([Parameter(name, self._data_path(self._need(self._expanded(path)), is_text)), *rest])

    def _set(self, given: list[Parameter], then_solve: bool) -> None:
        if then_solve and given and not given[0].name and given[0].value.lower() == "all":
            given = given[1:]
        for name, value in with_full_names(given, self._words.options):
            if name == "datapath":
                self._change_folder(value)
            elif name in rules.SKIPPED_OPTIONS:
                self._note(f"Skipped the option {name}, which does not affect the circuit")
            elif name == "mode":
                # Any change of mode resets the controls, and so must the one that stands in for it.
                self._send("set mode=snapshot")
                self._snapshot = value.lower().startswith("s")
                if not self._snapshot:
                    self.mode = value.lower()
                    self._note(f"Did not run mode={value}: the scenario sets the time")
            else:
                self._send(f"set {written([Parameter(name, self._array(value))])}")
                self.bases.listed |= name == "voltagebases"
        if then_solve and self._snapshot:
            self._send("solve")
        elif then_solve:
            self._note("Skipped a Solve that is not a snapshot")
            self.timed_edits += self._since_run or []
            self._since_run = []

    def _include(self, path: str, stay: bool) -> None:
        if not path:
            return
        before = self.folder
        self.run_file(self._find(path) or self._find(path, suffix=".dss") or self._need(path))
        if not stay:
            self.folder = before

    def _coordinates(self, command: str, path: str) -> None:
        """They only draw the map, so a run does not depend on them."""
        try:
            self._send(f"{command} {quoted(self._data_path(self._need(path), is_text=True))}")
        except FeederError as error:
            self._note(f"Some or all bus coordinates are missing: {error}")

    def _expanded(self, token: str) -> str:
        variable = _VARIABLE.match(token)
        if variable is None:
            return token
        self._send(f"var {quoted(variable[0])}")
        return self._dss.Text.Result().removeprefix("{").removesuffix("}") + token[variable.end() :]

    def _active_class(self) -> str:
        try:
            return self._dss.ActiveClass.ActiveClassName().lower()
        except library().DSSException:
            return ""

    def _send(self, command: str) -> None:
        try:
            self._dss.Text.Command(command)
        except library().DSSException as error:
            if (number := error.args[0]) not in rules.WARNINGS:
                raise _refusal(error) from None
            self._note(rules.WARNINGS[number])
            if number == rules.DEFINED_TWICE:  # EPRI's OpenDSS goes on to edit it; this engine stops
                self._send("edit " + command.split(None, 1)[1])


def _refusal(error: Exception) -> FeederError:
    return FeederError(f"OpenDSS error {error.args[0]}: {' '.join(error.args[1].split())[:600]}")


def _encodable(text: str) -> bool:
    return not any("\ud800" <= character <= "\udfff" for character in text)
