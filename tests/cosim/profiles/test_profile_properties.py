"""Seeded properties of the profile reader, against a plain statement of the rules."""

import contextlib
import datetime as dt

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cosim.scenario.errors import ScenarioError

seeded = settings(max_examples=100, derandomize=True, deadline=None, database=None)
STAMPS = ["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d %b %Y %H:%M:%S", "%Y%m%dT%H%M%S"]


def expected(times_s, values, step_s, steps, held):
    for start_s in range(0, steps * step_s, step_s):
        if times_s[1] <= step_s:
            yield np.mean([v for t, v in zip(times_s, values, strict=True) if start_s <= t < start_s + step_s])
        else:
            yield values[start_s // times_s[1]] if held else np.interp(start_s, times_s, values)


@seeded
@given(
    values=st.lists(st.integers(0, 10_000).map(lambda n: n / 10_000), min_size=12, max_size=40),
    spacing_s=st.sampled_from([1, 5, 60, 900, 3600]),
    ratio=st.sampled_from([0.2, 0.5, 1, 1.5, 2, 6]),
    first=st.datetimes(dt.datetime(2001, 1, 1), dt.datetime(2035, 1, 1)).map(lambda t: t.replace(microsecond=0)),
    stamp=st.sampled_from(STAMPS),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,"]),
    above=st.sampled_from(["", "time|x\n", "Export\n\nTime|Value\n-|pu\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    order=st.sampled_from([1, -1]),
    key=st.sampled_from(["profiles.load", "profiles.pv", "prices.grid"]),
)
def test_any_spelling_gives_the_resampled_series(
    read, values, spacing_s, ratio, first, stamp, marks, above, encoding, order, key
):
    step_s, times_s = max(1, round(spacing_s * ratio)), [spacing_s * row for row in range(len(values))]
    steps = len(values) * spacing_s // step_s
    lines = [
        f"{first + dt.timedelta(seconds=time_s):{stamp}}|{str(value).replace('.', marks[1])}\n"
        for time_s, value in zip(times_s, values, strict=True)
    ]
    content = (above + "".join(lines[::order])).replace("|", marks[0]).encode(encoding)
    run = {"key": key, "start": f"{first:%H:%M:%S}", "step_s": step_s}
    result = read(content, steps=steps, **run)
    assert result == pytest.approx(list(expected(times_s, values, step_s, steps, key == "prices.grid")), abs=1e-8)
    assert read(content, steps=steps // 2, **run) == result[: steps // 2]


PIECES = [
    *',;\t \n"#:-./0',
    "\n",
    "09:00",
    "2024-01-31",
    "1/2/24",
    "1e400",
    "-9999",
    "time",
    "hour",
    "PM",
    "Z",
    "²",
    "\0",
]


@settings(seeded, max_examples=300)
@given(
    edits=st.lists(st.tuples(st.integers(0, 140), st.integers(0, 25), st.sampled_from(PIECES)), max_size=5),
    stamp=st.sampled_from(["2024-01-31 09:0{}", "31/01/2024,9:0{}", "9:0{}", "17066916{}0", "9,{}"]),
    keys=st.sampled_from(
        [{}, {"step_s": 60, "start": "09:00"}, {"normalize": True}, {"timezone": "Asia/Tokyo"}, {"time_column": [1, 2]}]
    ),
)
@pytest.mark.filterwarnings("error")
def test_a_damaged_file_gives_finite_values_or_a_problem(read, edits, stamp, keys):
    content = "time,x\n" + "".join(f"{stamp.format(minute)},0.{minute}\n" for minute in range(6))
    for place, cut, piece in edits:
        content = content[:place] + piece + content[place + cut :]
    with contextlib.suppress(ScenarioError):
        assert np.isfinite(read(content, keys)).all()
