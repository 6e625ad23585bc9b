"""Hold a run to the wall clock. Every deadline is counted from the first, so errors do not add up."""

import time
from collections.abc import Callable

Mark = Callable[[str, int], None]  # tells the supervisor the phase and the step
_LONGEST_SLEEP_S = 0.25  # between marks, at which a run that has ended can stop a thread


class Pacer:
    def __init__(self, wall_step_s: float | None, mark: Mark) -> None:
        self._wall_step_s, self._mark = wall_step_s, mark
        self._origin: float | None = None
        self.late_s = 0.0  # of the latest step
        self.slack_s = 0.0  # by which its setpoints came before it was due

    def wait(self, step: int, arrived: float | None = None) -> dict[str, float]:
        """Sleep until the step is due. Gives how late it then is, and whether its setpoints came after it was due.

        ``arrived`` is when they came, by ``perf_counter``, if other work has been done since.
        """
        if self._wall_step_s is None:
            return {}
        now = time.perf_counter()  # on Windows, monotonic() ticks only every 16 ms
        if self._origin is None:
            self._origin, self.slack_s = now - step * self._wall_step_s, now - (arrived or now)
            return {"pacing_error_ms": 0.0, "overrun": 0.0}
        due = self._origin + step * self._wall_step_s
        self.slack_s = due - (arrived or now)
        while (left_s := due - time.perf_counter()) > 0:
            self._mark("pacing", step)
            time.sleep(min(left_s, _LONGEST_SLEEP_S))
        self._mark("working", step)
        self.late_s = time.perf_counter() - due
        return {"pacing_error_ms": 1000 * self.late_s, "overrun": float(now > due)}
