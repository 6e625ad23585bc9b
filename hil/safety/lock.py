"""One writer for a device, among all the runs and commands on this host. A lock dies with its process."""

import hashlib
import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from hil.errors import BenchRefusal

if sys.platform == "win32":
    import msvcrt

    FOLDER = Path(os.environ.get("PROGRAMDATA", "C:/ProgramData"))
else:
    import fcntl

    FOLDER = Path("/tmp")  # not TMPDIR, which differs from user to user

_LOCKED_BYTE = 4096  # past the text, as Windows lets nobody read a locked byte


def device_key(identity: Mapping[str, str]) -> str:
    """SunSpec makes manufacturer, model and serial unique together, whatever address leads there."""
    names = "\n".join(identity.get(key, "") for key in ("manufacturer", "model", "serial", "instance"))
    return hashlib.sha256(names.encode()).hexdigest()[:20]


class DeviceLock:
    def __init__(self, identity: Mapping[str, str], holder: str) -> None:
        self._path = FOLDER / f"eem-cosim-{device_key(identity)}.lock"
        try:
            self._descriptor: int | None = self._acquire()
        except OSError as error:
            raise BenchRefusal(f"its lock, {self._path}, cannot be taken: {error.strerror}") from error
        with suppress(OSError):  # another user's file can be locked, but perhaps not written to
            os.ftruncate(self._descriptor, 0)
            os.lseek(self._descriptor, 0, os.SEEK_SET)
            os.write(self._descriptor, f"{holder}, process {os.getpid()}".encode(errors="replace"))

    def release(self) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            with suppress(OSError):
                self._path.unlink()
            os.close(descriptor)

    def _acquire(self) -> int:
        while True:
            descriptor = self._open()
            if not _lock(descriptor):
                os.lseek(descriptor, 0, os.SEEK_SET)
                holder = "".join(filter(str.isprintable, os.read(descriptor, 500).decode(errors="replace")))
                os.close(descriptor)
                raise BenchRefusal(f"it is in use by another writer on this host ({holder or 'unnamed'})")
            with suppress(FileNotFoundError):  # its last holder may have removed the file in the meantime
                if os.path.samestat(os.fstat(descriptor), self._path.stat()):
                    return descriptor
            os.close(descriptor)

    def _open(self) -> int:
        no_link = getattr(os, "O_NOFOLLOW", 0)
        try:
            descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT | no_link)
        except PermissionError:
            return os.open(self._path, os.O_RDONLY | no_link)
        with suppress(OSError):
            self._path.chmod(0o644)
        return descriptor


def _lock(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            os.lseek(descriptor, _LOCKED_BYTE, os.SEEK_SET)
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True
