"""Rule 9: a healthy device with sun is never held off, and one that is only slow is not failed. Powers are in W."""

from math import inf

from hil.readings import Quality, State

RAMP_SHARE = 0.2  # of a ramp time: twice what a ramp or a lag needs to close a tenth of any gap
_PROGRESS_OF_GAP = 0.1
_PROGRESS_OF_RATING = 0.005  # in the default 5 s, a ramp of a quarter of an hour still makes this much
_STOPPING_CEILING = 0.05  # of the rating: a ceiling at which some devices stop
_WAKING_CEILING = 0.1
_FAULTED = (State.FAULT, State.DISCONNECTED)


class Approach:
    """Follows an error that should shrink, to tell a device that is on its way from one that does not obey.

    Progress is a new low, under the last by min(0.1 gap, 0.005 rated_w). It needs no ramp time, as not every device
    shows one. The error has stalled when there has been no progress for ``patience_s``.
    """

    def __init__(self, rated_w: float) -> None:
        self._rated_w = rated_w
        self.reset()

    def reset(self) -> None:
        self.samples = 0  # since the last progress
        self._best = self._since_s = self._began_s = inf

    def stalled(self, level: float, gap: float, now_s: float, patience_s: float) -> bool:
        """``level`` must come down by ``gap``."""
        self._began_s = min(self._began_s, now_s)
        if level <= self._best - min(_PROGRESS_OF_GAP * gap, _PROGRESS_OF_RATING * self._rated_w):
            self._best = level
            self._since_s = now_s
            self.samples = 0
        elif now_s < self._began_s + patience_s:  # it may still be rising towards an earlier command
            self._best = max(self._best, level)
        self.samples += 1
        return now_s - self._since_s >= patience_s


def why_offline(state: State, has_cause: bool, ceiling_w: float, available_w: float, rated_w: float) -> Quality:
    """Why a device gives nothing. ``has_cause`` is an alarm, or a trip from which it has yet to return.

    Under a ceiling near 0, whatever it reports short of a fault is the bridge's own doing. The controller must then
    go on seeing the available power, or it would never raise the ceiling.
    """
    if state in _FAULTED:
        return Quality.TRIPPED
    if ceiling_w <= _STOPPING_CEILING * rated_w and available_w > 0:
        return Quality.STANDBY
    return Quality.TRIPPED if has_cause and state is not State.SLEEPING else Quality.ASLEEP


def waking_ceiling_w(last_ceiling_w: float, rated_w: float) -> float:
    """The lowest ceiling for a device that has tripped or sleeps, of which the controller asks nothing."""
    return last_ceiling_w if last_ceiling_w <= _STOPPING_CEILING * rated_w else _WAKING_CEILING * rated_w
