"""Which sizes to try next. That follows from the verdicts so far and nothing else, so a restart retraces the search."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

# Bisection is sound only if smaller fleets pass and larger ones fail. So a size is tried in each of these bands, as
# multiples of the capacity, unless the search has been there already.
_CHECKED_BANDS = ((0.15, 0.4), (0.4, 0.7), (0.7, 0.95), (1.03, 1.2), (1.2, 1.6), (1.6, 2.5))
FINEST_TOLERANCE = 0.002  # sizes have four digits, so that a user can type them


def rounded(kw: float) -> float:
    return float(f"{kw:.4g}")


@dataclass(frozen=True)
class Span:
    """In kW of PV."""

    least_kw: float  # next to none, as an inverter needs some rating
    first_kw: float
    most_kw: float
    tolerance: float  # of the capacity

    def next_sizes(self, passed: Mapping[float, bool], outgrown: bool) -> list[float]:
        """Sizes that can run side by side; none when the search is over.

        ``outgrown`` says that the largest so far was too much for the feeder. Any other failure may go with more PV.
        """
        if not passed:
            return sorted({self.least_kw, self.first_kw})
        best_kw, failed_kw = bracket(passed)
        if best_kw is None:
            return self._further_out(passed)
        if not outgrown and max(passed) < self.most_kw:
            return [min(rounded(2 * max(passed)), self.most_kw)]
        if failed_kw is not None and failed_kw > (1 + self.tolerance) * best_kw:
            # Where only next to no PV has passed, the capacity is more likely near the failure than near that.
            return [rounded(max(math.sqrt(best_kw * failed_kw), failed_kw / 2))]
        bands = [(low * best_kw, min(high * best_kw, self.most_kw)) for low, high in _CHECKED_BANDS]
        untried = [(low, high) for low, high in bands if low < high and not any(low <= kw <= high for kw in passed)]
        sizes = {min(rounded((low + high) / 2), self.most_kw) for low, high in untried}
        return sorted(kw for kw in sizes if kw > self.least_kw and kw not in passed)

    def _further_out(self, passed: Mapping[float, bool]) -> list[float]:
        """A feeder that is too low without PV may pass with the right amount: halve and double by turns."""
        doublings = math.ceil(math.log2(self.most_kw / self.least_kw))
        for count in range(1, doublings + 1):
            for kw in (min(rounded(self.first_kw * 2**power), self.most_kw) for power in (-count, count)):
                if kw > self.least_kw and kw not in passed:
                    return [kw]
        return []


def bracket(passed: Mapping[float, bool]) -> tuple[float | None, float | None]:
    """The largest size that passed, and the next that was tried. If none passed, the latter is the smallest."""
    best_kw = max((kw for kw in passed if passed[kw]), default=None)
    return best_kw, min((kw for kw in passed if kw > (best_kw or 0)), default=None)
