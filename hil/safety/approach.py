"""Telling a device that is on its way from one that does not obey."""

from math import inf

# A ramp or a lag closes a tenth of any gap in a tenth of its time, even if each command starts it anew.
# It is given twice that.
_PROGRESS, RAMP_SHARE = 0.1, 0.2


class Approach:
    """Follows an error that should shrink. It has stalled once it has not fallen by a tenth for ``patience_s``."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.samples = 0  # since the last progress
        self._best, self._since_s, self._began_s = inf, inf, inf

    def stalled(self, level: float, gap: float, now_s: float, patience_s: float) -> bool:
        """``level`` must come down by ``gap``."""
        self._began_s = min(self._began_s, now_s)
        if level <= self._best - _PROGRESS * gap:
            self._best, self._since_s, self.samples = level, now_s, 0
        elif now_s < self._began_s + patience_s:  # it may still be rising towards an earlier command
            self._best = max(self._best, level)
        self.samples += 1
        return now_s - self._since_s >= patience_s
