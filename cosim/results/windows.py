"""RMS values over consecutive windows, as a power-quality meter aggregates them."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

WINDOW_TOLERANCE_PU = 0.0005


def windows_of(layout: Mapping[str, Any]) -> tuple[int, int]:
    """A run's steps to a window, and how many of its first window lie before it."""
    return layout["window_steps"], layout.get("window_offset_steps", 0)


def window_rms(chunks: Iterable[np.ndarray], window_steps: int, offset_steps: int = 0) -> Iterator[np.ndarray]:
    """One row for each window, from chunks of rows that are steps.

    ``offset_steps`` of the first window lie before the run. Windows that the run cuts short count too. NaN steps are
    left out, and a window of nothing else is NaN.
    """
    squares, counts, filled = np.zeros(()), np.zeros(()), offset_steps
    for chunk in chunks:
        while len(chunk):
            part, chunk = chunk[: window_steps - filled], chunk[window_steps - filled :]
            squares, counts = squares + np.nansum(part**2, axis=0), counts + np.isfinite(part).sum(axis=0)
            filled += len(part)
            if filled == window_steps:
                yield _root_mean(squares, counts)
                squares, counts, filled = np.zeros(()), np.zeros(()), 0
    if counts.ndim:
        yield _root_mean(squares, counts)


def _root_mean(squares: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return np.sqrt(squares / np.where(counts > 0, counts, np.nan))


def is_out(rms_pu: np.ndarray, band_pu: tuple[float, float]) -> bool:
    return bool(((rms_pu < band_pu[0] - WINDOW_TOLERANCE_PU) | (rms_pu > band_pu[1] + WINDOW_TOLERANCE_PU)).any())
