"""Find and decode a model's files as Windows, where most models are written, would."""

import codecs
import os
import posixpath
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from feeders.errors import FeederError

MAX_SCRIPT_MB = 500
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "cp932", "cp936", "cp949", "cp950")
_ABSOLUTE = re.compile(r"[A-Za-z]:|/")


@dataclass(frozen=True)
class Place:
    """A file or folder, and a name for it that is the same on every host that has the model."""

    path: Path
    name: str

    @property
    def folder(self) -> "Place":
        return Place(self.path.parent, posixpath.dirname(self.name))


@dataclass(frozen=True)
class WrittenPath:
    """Where a script names a file, how it spells it, and which file that is."""

    script: str
    line: int
    spelling: str
    file: str


def decode(data: bytes) -> str:
    """Text in any Unicode form, or else in the Western Windows code page. Only names and comments depend on which."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    head = data[:200]
    for zeros, others, encoding in ((head[1::2], head[::2], "utf-16-le"), (head[::2], head[1::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and 0 not in others:
            return data.decode(encoding, errors="replace")
    data = data.removeprefix(codecs.BOM_UTF8)
    for encoding in ("utf-8", "cp1252"):
        with suppress(UnicodeDecodeError):
            return data.decode(encoding)
    return data.decode("latin-1")


def read_bytes(file: Place) -> bytes:
    try:
        if file.path.stat().st_size > MAX_SCRIPT_MB * 1e6:
            raise FeederError(f"{file.name} is larger than the limit of {MAX_SCRIPT_MB} MB")
        return file.path.read_bytes()
    except OSError as error:
        raise FeederError(f"cannot read {file.path}: {error.strerror}") from None


def find(written: str, folder: Place, *, is_folder: bool = False) -> Place | None:
    """What a path in a script means, with either kind of slash and in any letter case."""
    for spelling in _spellings(written):
        path = _walk(folder.path / spelling.replace("\\", "/").strip(), is_folder)
        if path is None:
            continue
        if _ABSOLUTE.match(spelling.replace("\\", "/")) and not path.is_relative_to(folder.path):
            return Place(path, path.as_posix())
        relative = Path(os.path.relpath(path, folder.path)).as_posix()
        return Place(path, posixpath.normpath(posixpath.join(folder.name, relative)))
    return None


def find_moved(written: str, folder: Place, *, is_folder: bool = False) -> Place | None:
    """For an absolute path from the author's computer: the longest end of it that exists in the folder."""
    written = written.replace("\\", "/")
    if not _ABSOLUTE.match(written):
        return None
    parts = [part for part in _ABSOLUTE.sub("", written, count=1).split("/") if part]
    tails = ("/".join(parts[start:]) for start in range(len(parts)))
    return next((place for tail in tails if (place := find(tail, folder, is_folder=is_folder))), None)


def _spellings(written: str) -> Iterator[str]:
    """A script does not say which code page it is in, but only the right one names a file that exists."""
    yield written
    if not written.isascii():
        for decoded_as in ("cp1252", "latin-1"):
            for code_page in _OTHER_CODE_PAGES:
                with suppress(UnicodeError):
                    yield written.encode(decoded_as).decode(code_page)


def _walk(wanted: Path, is_folder: bool) -> Path | None:
    wanted = Path(os.path.normpath(wanted))
    path = Path(wanted.anchor)
    try:
        for part in wanted.parts[len(path.parts) :]:
            if (path / part).exists():
                path /= part
                continue
            alike = sorted(entry for entry in path.iterdir() if _folded(entry.name) == _folded(part))
            if len(alike) > 1:
                names = " or ".join(entry.name for entry in alike)
                raise FeederError(f"{part} could be {names}; write the name in its exact letter case")
            if not alike:
                return None
            path = alike[0]
        return path if (path.is_dir() if is_folder else path.is_file()) else None
    except (OSError, ValueError):
        return None


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
