"""The search for a capacity, against rules whose answer is known."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cosim.studies.hosting.sizes import Span, bracket

SPAN = Span(least_kw=1, first_kw=1000, most_kw=20_000, tolerance=0.01)


def searched(passes, breaks_feeder=lambda kw: True):
    passed = {}
    while sizes := SPAN.next_sizes(passed, bool(passed) and not passed[max(passed)] and breaks_feeder(max(passed))):
        assert not set(sizes) & set(passed) and SPAN.least_kw <= min(sizes) <= max(sizes) <= SPAN.most_kw
        passed |= {kw: passes(kw) for kw in sizes}
    return passed


@given(st.floats(1, 19_999))
def test_a_threshold_is_bracketed_within_the_tolerance_in_few_runs(limit_kw):
    passed = searched(lambda kw: kw <= limit_kw)
    best_kw, failed_kw = bracket(passed)
    assert best_kw <= limit_kw < failed_kw <= 1.01 * best_kw
    assert len(passed) <= (16 if 500 <= limit_kw <= 2000 else 24)


@pytest.mark.parametrize(
    ("passes", "capacity_kw"),
    [
        (lambda kw: kw < 700 or 1200 < kw < 1800, 1800),  # beyond the first failure
        (lambda kw: kw < 1900 and not 700 < kw < 1350, 1900),
        (lambda kw: 3000 < kw < 7000, 7000),  # too low without PV
        (lambda kw: kw < 1500 and not 200 < kw < 600, 1500),
    ],
)
def test_passing_is_not_taken_to_be_monotone(passes, capacity_kw):
    passed = searched(passes)
    best_kw, _ = bracket(passed)
    assert best_kw == pytest.approx(capacity_kw, rel=0.01)
    assert not all(passed[kw] for kw in passed if kw < best_kw)


def test_it_looks_beyond_a_failure_that_is_not_the_feeders():
    passed = searched(lambda kw: kw < 100 or 3000 < kw < 9000, breaks_feeder=lambda kw: kw >= 9000)
    assert bracket(passed)[0] == pytest.approx(9000, rel=0.01)


def test_it_ends_where_all_sizes_pass_and_where_none_does():
    assert bracket(searched(lambda kw: True)) == (20_000, None)
    failed = searched(lambda kw: False)
    assert bracket(failed) == (None, 1) and max(failed) == 20_000
