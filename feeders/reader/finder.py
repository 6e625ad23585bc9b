"""The files that a model's scripts name, found from the folder that the scripts have got to."""

import re
from pathlib import Path

from feeders.errors import FeederError
from feeders.reader.files import Place, WrittenPath, decode, find, find_moved, read_bytes

_PLAIN_PATH = re.compile(r"[^\"'\ud800-\udfff]*")


class FileFinder:
    """Keeps the files that were read, and a note of whatever was not taken as written, with its place."""

    def __init__(self, folder: Place, scratch: Path) -> None:
        self.folder = folder
        self.files: dict[str, Path] = {}
        self.paths: list[WrittenPath] = []
        self._scratch = scratch
        self._where, self._line = "", ("", 0)
        self._noted: dict[str, list[str]] = {}

    @property
    def notes(self) -> list[str]:
        return [
            f"{note} ({places[0]}{f', and {len(places) - 1} more' if len(places) > 1 else ''})."
            for note, places in self._noted.items()
        ]

    def _change_folder(self, path: str) -> None:
        if folder := self._find(path, is_folder=True):
            self.folder = folder
        else:
            self._note(f"Ignored a change to the folder {path}, which is not there")

    def _find(self, path: str, is_folder: bool = False, suffix: str = "") -> Place | None:
        place = find(path + suffix, self.folder, is_folder=is_folder)
        if place is None and (place := find_moved(path + suffix, self.folder, is_folder=is_folder)):
            self._note("Took a path from another computer to mean the same name in the model's folder")
        if place is not None and not is_folder:
            self.paths.append(WrittenPath(*self._line, str(path), place.name))
        return place

    def _need(self, path: str) -> Place:
        if place := self._find(path):
            return place
        raise FeederError(f'there is no file "{path}" in {self.folder.path}')

    def _data_path(self, file: Place, is_text: bool) -> str:
        """The file itself, or a copy where the engine would trip over its name or its encoding."""
        data = read_bytes(file)
        self.files[file.name] = file.path
        readable = decode(data).encode() if is_text else data
        if readable == data and _PLAIN_PATH.fullmatch(str(file.path)):
            return str(file.path)
        copy = self._scratch / f"data{list(self.files).index(file.name)}"
        if not copy.exists():  # the engine may have it mapped into memory
            copy.write_bytes(readable)
        return str(copy)

    def _note(self, note: str) -> None:
        self._noted.setdefault(note, []).append(self._where)
