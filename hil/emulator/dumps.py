"""A register map from a file that ``hil dump`` wrote."""

import json
from pathlib import Path
from typing import Any

from hil.errors import BenchRefusal
from hil.server.registers import RegisterMap


def load_dump(path: Path) -> RegisterMap:
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise BenchRefusal(f"Cannot read the dump {path}: {error.strerror}") from error
    except ValueError as error:
        raise BenchRefusal(f"{path} is not a JSON file: {error}") from error
    base, registers = (content.get("base"), content.get("registers")) if isinstance(content, dict) else (None, None)
    numbers: list[Any] = [base, *registers] if isinstance(registers, list) and registers else [None]
    if not all(type(number) is int and 0 <= number <= 0xFFFF for number in numbers):
        raise BenchRefusal(f'{path} is not a dump: it must be {{"base": N, "registers": [...]}} with 16-bit integers')
    return RegisterMap(numbers[0], numbers[1:])
