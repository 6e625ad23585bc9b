"""A revert timer, as the device holds it: it may clamp the time, reject it, show it late, or lose it."""

from hil.safety.timing import READBACK_LAG_S
from hil.sunspec.points import ModelBlock

_USUAL_S = 60  # the default of the devices that have one, so the likeliest to be taken


class RevertTimer:
    def __init__(self, point: str, asked_s: int) -> None:
        self.point, self.asked_s = point, asked_s
        self.held_s: int | None = None  # once it is known; 0 if it keeps no time at all
        self._before_s, self._written_at, self._is_confirmed = 0, 0.0, False

    def wanted_s(self, block: ModelBlock) -> int:
        """A device that has clamped the time is not asked again."""
        return self.held_s if self.held_s and block.raw(self.point) == self.held_s else self.asked_s

    def rejected(self, block: ModelBlock) -> int:
        self.asked_s = max(int(block.raw(self.point) or 0), _USUAL_S)
        return self.asked_s

    def written(self, block: ModelBlock, now_s: float) -> None:
        """``block`` is from before the write."""
        self._before_s, self._written_at, self._is_confirmed = int(block.raw(self.point) or 0), now_s, False

    def is_known(self, block: ModelBlock, now_s: float) -> bool:
        """Whether the last write has had its effect, or its time."""
        shown_s = int(block.raw(self.point) or 0)
        has_shown = shown_s in (self.asked_s, self.held_s or -1) or shown_s != self._before_s
        if not self._is_confirmed and (has_shown or now_s >= self._written_at + READBACK_LAG_S):
            self.held_s, self._is_confirmed = shown_s, True
        return self._is_confirmed

    def is_lost(self, block: ModelBlock, now_s: float) -> bool:
        return self.is_known(block, now_s) and (block.raw(self.point) or 0) != self.held_s
