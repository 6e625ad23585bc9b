"""The one binary message that a federate publishes on a topic in a step. docs/federation.md gives the layout."""

import json
import struct
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eem.types import Floats

_LENGTH = struct.Struct("<I")


class FrameError(Exception):
    """A frame is malformed, or is not the one that was due."""


@dataclass(frozen=True)
class Frame:
    step: int
    fields: dict[str, Floats]
    case: str | None = None
    note: Mapping[str, Any] = field(default_factory=dict)

    def numbers(self, name: str, count: int) -> Floats:
        """A field that must be there, with this many finite values."""
        values = self.fields.get(name)
        if values is None or len(values) != count:
            found = "none" if values is None else len(values)
            raise FrameError(f"step {self.step}: the frame needs {count} values of {name}, but has {found}")
        if not np.isfinite(values).all():
            raise FrameError(f"step {self.step}: {name} is not finite")
        return values


def encode(
    step: int, fields: Mapping[str, ArrayLike], case: str | None = None, note: Mapping[str, Any] | None = None
) -> bytes:
    payload = {name: np.asarray(values, dtype="<f8").tobytes() for name, values in fields.items()}
    header = {"step": step, "case": case, "fields": {name: len(data) // 8 for name, data in payload.items()}}
    text = json.dumps(header | {"note": note} if note else header).encode()
    text += b" " * (-(len(text) + _LENGTH.size) % 8)  # aligns the numbers
    return b"".join([_LENGTH.pack(len(text)), text, *payload.values()])


def decode(data: bytes) -> Frame:
    try:
        start = _LENGTH.size + _LENGTH.unpack_from(data)[0]
        header = json.loads(data[_LENGTH.size : start])
        values = np.frombuffer(data, dtype="<f8", offset=start)
        step, counts, case, note = header["step"], header["fields"], header.get("case"), header.get("note", {})
        fields, end = {}, 0
        for name, count in counts.items():
            if type(count) is not int or count < 0:
                raise ValueError(f"the length of {name} is {count!r}")
            fields[name] = values[end : end + count]
            end += count
    except (struct.error, ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise FrameError(f"a frame of {len(data)} bytes is malformed: {error!r:.120}") from None
    if end != len(values):
        raise FrameError(f"a frame's header lists {end} values, but it holds {len(values)}")
    if type(step) is not int or not isinstance(case, str | None) or not isinstance(note, dict):
        raise FrameError("a frame's step must be a whole number, its case text and its note an object")
    return Frame(step, fields, case, note)
