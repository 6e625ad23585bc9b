"""Reading a user's file, within a size limit and in whatever encoding it has."""

import codecs
import unicodedata
from pathlib import Path

from feeders.names import closest

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class UnreadableError(Exception):
    """A file cannot be used. ``key`` is the key of its source that settles the matter, if one does."""

    def __init__(self, message: str, line: int | None = None, key: str = "") -> None:
        super().__init__(message)
        self.line = line
        self.key = key
        self.path: object = None  # which file, sheet or member, where a source has several

    def at(self, path: object) -> str:
        """The message, with its place."""
        return f"{path}{f', line {self.line}' if self.line else ''}: {self}"


def read_bytes(path: Path, most_mb: int, count: int = -1) -> bytes:
    """All of them, or the first ``count``."""
    try:
        if not path.exists():
            near = closest(path.name, (file.name for file in path.parent.iterdir())) if path.parent.is_dir() else None
            raise UnreadableError("there is no such file; " + (f"did you mean {near!r}?" if near else "check the path"))
        if not path.is_file():
            raise UnreadableError("this is not a file; give the path of one")
        if path.stat().st_size > most_mb * 1_000_000:
            raise UnreadableError(f"the file is over the limit of {most_mb} MB; cut it down to what the run needs")
        with path.open("rb") as file:
            return file.read(count)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise UnreadableError(f"the file cannot be read ({reason}); check its path and permissions") from None


def unicode_encoding(start: bytes) -> str:
    """By a file's byte order mark, or else by its zero bytes."""
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")
    head = start[:400]
    if encoding == "utf-8-sig" and head.count(0) > len(head) / 3:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return encoding


def decode(data: bytes) -> str:
    """Text with plain line ends, and U+FFFD for bytes that are not Unicode."""
    return data.decode(unicode_encoding(data), errors="replace").replace("\r\n", "\n").replace("\r", "\n")


def fold(text: str) -> str:
    """Text as it is compared: without letter case, outer spaces or differences of Unicode form."""
    return unicodedata.normalize("NFKC", text).strip().casefold()
