"""The sun that a finished run's inverters lost, from its tables."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cosim.results.fairness import Shares
from cosim.results.result import Result, load
from cosim.results.tables import curtailed_kw, tripped_kw
from cosim.validation.blocks import blocks


def losses_kw(result: Result) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Step numbers; and for each of those and each inverter, the available power and what was curtailed or tripped."""
    for block in blocks(result, ["inverters"]):
        rows = {name.removeprefix("inverters."): values for name, values in block.items()}
        yield block["step"], block["inverters.available_kw"], curtailed_kw(rows, result.layout) + tripped_kw(rows)


def shares_of(result: Result) -> Shares:
    shares = Shares(result.layout["inverters"])
    for _, available_kw, lost_kw in losses_kw(result):
        shares.add(available_kw, lost_kw)
    return shares


def with_fairness(folder: Path) -> dict[str, Any]:
    """The summary of a run by an earlier release, with the figures that it lacks."""
    result = load(folder)
    return result.summary | shares_of(result).figures()
