"""Where SunSpec points lie and how they are encoded, from pysunspec2's model definitions."""

import json
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files
from math import isfinite

MARKER = [0x5375, 0x6E53]  # "SunS"
END_ID = 0xFFFF

# The struct format of each type, and the value that means "not implemented".
_TYPES: dict[str, tuple[str, float]] = {
    **dict.fromkeys(("int16", "sunssf", "pad"), (">h", -0x8000)),
    **dict.fromkeys(("uint16", "enum16", "bitfield16", "count"), (">H", 0xFFFF)),
    **dict.fromkeys(("uint32", "enum32", "bitfield32"), (">I", 0xFFFFFFFF)),
    "int32": (">i", -0x80000000),
    "int64": (">q", -(2**63)),
    "uint64": (">Q", 2**64 - 1),
    "acc16": (">H", 0),
    "acc32": (">I", 0),
    "acc64": (">Q", 0),
    "float32": (">f", float("nan")),
}


def to_bytes(registers: Sequence[int]) -> bytes:
    return struct.pack(f">{len(registers)}H", *registers)


def _to_registers(data: bytes) -> list[int]:
    return list(struct.unpack(f">{len(data) // 2}H", data))


@dataclass(frozen=True)
class Point:
    offset: int  # from the model's ID register
    size: int
    type: str
    scale_factor: str | None
    writable: bool

    @property
    def end(self) -> int:
        return self.offset + self.size

    @property
    def raw_range(self) -> tuple[int, int]:
        """The integers that the point can hold, the sentinel left out."""
        bits = 16 * self.size
        return (1 - 2 ** (bits - 1), 2 ** (bits - 1) - 1) if self.type.startswith("int") else (0, 2**bits - 2)

    def encode(self, raw: float | str | None) -> list[int]:
        """None gives the sentinel."""
        if self.type == "string":
            return _to_registers(str(raw or "").encode()[: 2 * self.size].ljust(2 * self.size, b"\0"))
        form, sentinel = _TYPES[self.type]
        return _to_registers(struct.pack(form, sentinel if raw is None else raw))


@cache
def layout(model_id: int, curves: int = 0, curve_points: int = 0) -> dict[str, Point]:
    """A model's points, with those of its ``curves`` named as in Crv2.V1; empty if it has no published definition."""
    # Read from the package, because pysunspec2's own loader prefers files in the working directory.
    source = files("sunspec2") / "models" / "json" / f"model_{model_id}.json"
    if not source.is_file():
        return {}
    model = json.loads(source.read_text(encoding="utf-8"))["group"]
    runs = [("{}", model["points"])]
    for group in model.get("groups", ()):
        if "count" not in group:
            runs.append((f"{group['name']}.{{}}", group.get("points", ())))
            continue
        for curve in range(1, curves + 1):
            runs.append((f"Crv{curve}.{{}}", group["points"]))
            for pair in group.get("groups", ()):
                runs += [(f"Crv{curve}.{{}}{number}", pair["points"]) for number in range(1, curve_points + 1)]
        break
    points: dict[str, Point] = {}
    offset = 0
    for form, run in runs:
        for point in run:
            writable = point.get("access") == "RW"
            points[form.format(point["name"])] = Point(offset, point["size"], point["type"], point.get("sf"), writable)
            offset += point["size"]
    return points


@dataclass(frozen=True)
class Model:
    """A model as found in a device's chain."""

    id: int
    address: int
    length: int  # L: the registers after the header
    curves: int = 0  # NCrv and NPt, once they have been read
    curve_points: int = 0

    @cached_property
    def points(self) -> dict[str, Point]:
        return layout(self.id, self.curves, self.curve_points)


@dataclass(frozen=True)
class ModelBlock:
    """A model's registers, from one request where it can be, so that a value and its scale factor belong together."""

    model: Model
    registers: Sequence[int]
    unreadable: frozenset[str] = frozenset()  # points whose reading the device rejects; they hold the sentinel

    def raw(self, name: str) -> float | None:
        point = self.model.points.get(name)
        if point is None or point.end > len(self.registers):
            return None
        form, sentinel = _TYPES[point.type]
        if form == ">H":  # most points, and read many times in each step
            return None if self.registers[point.offset] == sentinel else self.registers[point.offset]
        if form == ">h":
            raw = (self.registers[point.offset] ^ 0x8000) - 0x8000
            return None if raw == sentinel else raw
        (raw,) = struct.unpack(form, to_bytes(self.registers[point.offset : point.end]))
        return raw if raw != sentinel and isfinite(raw) else None

    def resolution(self, name: str) -> float | None:
        """The worth of one count; None where the scale factor is missing or absurd."""
        scale_factor = self.model.points[name].scale_factor
        exponent = self.raw(scale_factor) if scale_factor else 0
        return 10.0**exponent if exponent is not None and abs(exponent) <= 10 else None

    def value(self, name: str) -> float | None:
        raw = self.raw(name)
        resolution = None if raw is None else self.resolution(name)
        return None if raw is None or resolution is None else round(raw * resolution, 10)

    def text(self, name: str) -> str:
        """A string that is safe to print: it comes from a stranger."""
        point = self.model.points[name]
        data = to_bytes(self.registers[point.offset : point.end]).split(b"\0")[0]
        return "".join(c if c.isprintable() else "?" for c in data.decode(errors="replace").strip())
