"""Writing a file whole or not at all, and hashing one."""

import hashlib
import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

# Windows replaces no file that is open, and a reader or a virus scanner holds one only for a moment.
_REPLACE_WAITS_S = (0.01, 0.05, 0.2, 0.5, 1.0)


def sync(path: Path) -> None:
    """Onto the disk, against a power cut."""
    with path.open("ab") as file:
        os.fsync(file.fileno())


@contextmanager
def replacing(path: Path, *, durable: bool = True) -> Iterator[Path]:
    """Gives a file to write, which then takes the place of ``path``. Raises OSError."""
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    try:
        yield partial
        if durable:
            sync(partial)
        for wait_s in _REPLACE_WAITS_S:
            with suppress(PermissionError):
                partial.replace(path)
                return
            time.sleep(wait_s)
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def write_json(path: Path, content: Any) -> None:
    with replacing(path) as partial:
        partial.write_text(json.dumps(content, indent=1, allow_nan=False) + "\n", encoding="utf-8")


def sha256(path: Path) -> str:
    """Empty for a file that cannot be read."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return ""
