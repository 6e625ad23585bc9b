"""Addresses inside a native library that this process has loaded, to mend what its API cannot. Linux only."""

import mmap
import struct
import sys
from pathlib import Path

import numpy as np

# The records of a 64-bit little-endian ELF file, as elf(5) gives them.
_MAGIC = b"\x7fELF\x02\x01"
_SECTIONS_AT = struct.Struct("<40xQ12xH")  # e_shoff and e_shnum
_SECTION = np.dtype(
    [("", "V4"), ("type", "<u4"), ("", "V16"), ("offset", "<u8"), ("size", "<u8"), ("link", "<u4"), ("", "V20")]
)
_SYMBOL = np.dtype([("name", "<u4"), ("", "V4"), ("value", "<u8"), ("", "V8")])
_SYMTAB = 2


class LoadedLibrary:
    """The one whose file's name begins with ``prefix``. Whatever cannot be found raises LookupError or OSError."""

    def __init__(self, prefix: str) -> None:
        maps = Path("/proc/self/maps").read_text(errors="surrogateescape") if sys.platform == "linux" else ""
        mappings = (line.split(maxsplit=5) for line in maps.splitlines() if f"/{prefix}" in line)
        first = [words for words in mappings if Path(words[5]).name.startswith(prefix) and not int(words[2], 16)]
        if len(first) != 1:
            raise LookupError(f"no single library {prefix} is loaded")
        self._base, self.path = int(first[0][0].partition("-")[0], 16), first[0][5]
        with Path(self.path).open("rb") as file:
            self._file = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        if self._file[: len(_MAGIC)] != _MAGIC:
            raise LookupError(f"{self.path} is of another kind")
        offset, count = _SECTIONS_AT.unpack_from(self._file)
        self._sections = np.frombuffer(self._file, _SECTION, count, offset)

    def variable(self, name: str) -> int:
        """Also one that the library does not export."""
        table = self._sections[self._sections["type"] == _SYMTAB][0]
        symbols = np.frombuffer(self._file, _SYMBOL, int(table["size"]) // _SYMBOL.itemsize, int(table["offset"]))
        names = self._sections[table["link"]]
        start = at = int(names["offset"])
        # One name may be stored as the end of another.
        while (at := self._file.find(f"{name}\0".encode(), at + 1, start + int(names["size"]))) >= 0:
            if len(values := symbols["value"][symbols["name"] == at - start]):
                return self._base + int(values[0])
        raise LookupError(f"{self.path} has no symbol {name}")
