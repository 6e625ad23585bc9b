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
_RELOCATION = np.dtype([("offset", "<u8"), ("", "V4"), ("symbol", "<u4"), ("", "V8")])
_SYMTAB, _RELA, _DYNSYM = 2, 4, 11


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
        symbols, number = self._find(_SYMTAB, name)
        return self._base + int(symbols["value"][number])

    def import_slot(self, name: str) -> int:
        """Where the library keeps the address at which it calls this function of another."""
        _, number = self._find(_DYNSYM, name)
        relocations = np.concatenate([self._rows(each, _RELOCATION) for each in self._of_type(_RELA)])
        return self._base + int(relocations["offset"][relocations["symbol"] == number][0])

    def _find(self, table_type: int, name: str) -> tuple[np.ndarray, int]:
        table = self._of_type(table_type)[0]
        symbols, names = self._rows(table, _SYMBOL), self._sections[table["link"]]
        start = at = int(names["offset"])
        # One name may be stored as the end of another.
        while (at := self._file.find(f"{name}\0".encode(), at + 1, start + int(names["size"]))) >= 0:
            if len(numbers := np.flatnonzero(symbols["name"] == at - start)):
                return symbols, int(numbers[0])
        raise LookupError(f"{self.path} has no symbol {name}")

    def _of_type(self, section_type: int) -> np.ndarray:
        return self._sections[self._sections["type"] == section_type]

    def _rows(self, section: np.void, record: np.dtype) -> np.ndarray:
        return np.frombuffer(self._file, record, int(section["size"]) // record.itemsize, int(section["offset"]))
