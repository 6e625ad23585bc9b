"""The day ahead in blocks of time, from the forecast that the scenario allows."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from eem.policies.base import Setup
from eem.state import Stateful
from eem.types import Floats, StepInputs

_DAY_S = 86_400.0
_BLOCKS_S = (900.0, 300.0, 60.0)  # the intervals that tariffs change at; the longest is taken that gives the run
_FEWEST_BLOCKS = 24  # this many
_SAMPLES = 5  # of the forecast in each block
_UNMERGED = 8  # the nearest blocks; later ones are merged where their prices agree,
_MOST_MERGED, _LONGEST_S = 4, 3600.0  # up to this many and this long
_SAME_PRICE = 0.01  # of the price: far less than a round trip loses
_PERSISTS_S = 3600.0  # further ahead, the same time yesterday is the better guess


class Span(NamedTuple):
    end: int  # the step after its last
    inputs: StepInputs  # their mean, at its first step


class Outlook(Stateful):
    """``forecast`` gives any later step, with NaN for what cannot be known.

    That is taken as it has lately been, or beyond the next hour, as it was a day before.
    """

    STATE = ("_recent", "_day")

    def __init__(self, setup: Setup, forecast: Callable[[int], StepInputs]) -> None:
        self._setup, self._forecast, self._inverters = setup, forecast, len(setup.inverters.names)
        block_s = next((s for s in _BLOCKS_S if setup.steps * setup.step_s >= _FEWEST_BLOCKS * s), setup.step_s)
        self.block_steps = max(round(block_s / setup.step_s), 1)
        self._block_s = self.block_steps * setup.step_s
        self._day_blocks = max(round(_DAY_S / self._block_s), 1)
        size = 2 + self._inverters + len(setup.load_names)
        self._recent = np.full(size, np.nan)
        self._day = np.full((self._day_blocks if setup.steps * setup.step_s > _DAY_S else 1, size), np.nan)
        self._told: dict[int, Floats] = {}  # only a cache

    def note(self, forecast: StepInputs) -> None:
        """Once in each step."""
        now, (block, place) = _as_row(forecast), divmod(forecast.step, self.block_steps)
        self._recent = np.where(np.isnan(self._recent), now, self._recent + (now - self._recent) / self.block_steps)
        self._recent[:2] = now[:2]
        if len(self._day) > 1:
            row = self._day[block % self._day_blocks]
            row[:] = now if place == 0 else row + (now - row) / (place + 1)

    def is_foreseen(self, step: int) -> bool:
        return bool(np.isfinite(self._block(step // self.block_steps)).all())

    def spans(self, step: int) -> list[Span]:
        size, steps, first = self.block_steps, self._setup.steps, step // self.block_steps
        self._told = {block: row for block, row in self._told.items() if block >= first}
        merged: list[list[Floats]] = []
        ends: list[int] = []
        for block in range(first, min(first + self._day_blocks + 1, math.ceil(steps / size))):
            row = self._block(block)
            if len(self._day) > 1 and (block - first) * self._block_s >= _PERSISTS_S:
                row = np.where(np.isnan(row), self._day[block % self._day_blocks], row)
            row = np.where(np.isnan(row), self._recent, row)
            if block - first > _UNMERGED and self._joins(merged[-1], row, block):
                merged[-1].append(row)
                ends.pop()
            else:
                merged.append([row])
            ends.append(min((block + 1) * size, steps))
        starts = [step, *ends[:-1]]
        return [Span(end, self._inputs(start, rows)) for start, end, rows in zip(starts, ends, merged, strict=True)]

    def _joins(self, rows: list[Floats], row: Floats, block: int) -> bool:
        most = min(_MOST_MERGED, int(_LONGEST_S / self._block_s))
        alike = np.abs(row[:2] - rows[0][:2]).max() <= _SAME_PRICE * np.abs(row[:2]).max()
        return bool(most > 1 and block % most and alike)

    def _block(self, block: int) -> Floats:
        if block not in self._told:
            first = block * self.block_steps
            count = min(self.block_steps, self._setup.steps - first)
            sampled = np.unique(((np.arange(_SAMPLES) + 0.5) * count / _SAMPLES).astype(int)).tolist()
            self._told[block] = np.mean([_as_row(self._forecast(first + step)) for step in sampled], axis=0)
        return self._told[block]

    def _inputs(self, step: int, rows: list[Floats]) -> StepInputs:
        prices, sun_kw, load_kw = np.split(np.mean(rows, axis=0), [2, 2 + self._inverters])
        return StepInputs(step, load_kw, sun_kw, float(prices[0]), float(prices[1]))


def _as_row(inputs: StepInputs) -> Floats:
    return np.concatenate([[inputs.grid_price, inputs.feed_in_price], inputs.available_kw, inputs.load_kw])
