import tracemalloc

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cosim.report.series import Extremes, RunSeries
from cosim.report.thinning import Thinner
from cosim.validation.meters import phases_of


def voltages(*names, base_v=7200):
    return [{"name": name, "base_v": base_v} for name in names]


@given(st.integers(1, 400), st.integers(4, 60), st.integers(1, 90), st.integers(0, 1000))
def test_every_span_keeps_its_extremes_at_their_own_times(rows, points, chunk, seed):
    random = np.random.default_rng(seed)
    values = np.where(random.random((rows, 2)) < 0.2, np.nan, random.normal(size=(rows, 2)))
    thinner = Thinner(rows, 2, 100, 30, points)
    for first in range(0, rows, chunk):
        thinner.add(values[first : first + chunk])
    series = thinner.series(1)
    kept = ((series.time_s - 100) / 30).astype(int)
    assert len(kept) <= points + 3 and (np.diff(kept) > 0).all() and (kept[0], kept[-1]) == (0, rows - 1)
    np.testing.assert_array_equal(series.values, values[kept, 1])
    for first in range(0, rows, thinner.span):
        span = values[first : first + thinner.span, 1]
        assert np.isnan(span).all() or {first + np.nanargmin(span), first + np.nanargmax(span)} <= set(kept)


def test_an_extreme_keeps_its_node_and_phase():
    v_pu = np.ones((5000, 4))
    v_pu[1234, 2], v_pu[4321, 3] = 1.2, 0.8
    extremes = Extremes(voltages("a.1", "a.2", "b.1", "c.1-2"), 5000, 0, 1, points=20)
    extremes.add(v_pu)
    assert extremes.phases == ["A", "B", "AB"]
    highest, lowest = extremes.highest("A"), extremes.lowest()
    assert (1234, 1.2, "b.1") in zip(highest.time_s, highest.values, highest.where, strict=True)
    assert (4321, 0.8, "c.1-2") in zip(lowest.time_s, lowest.values, lowest.where, strict=True)
    assert extremes.highest("B").values.max() == 1


def test_the_halves_of_a_split_phase_service_are_not_phases_a_and_b():
    low_voltage = voltages("home.1", "home.2", "shop.1", "shop.2", "shop.3", base_v=120)
    assert phases_of(low_voltage + voltages("pole.1", "pole.2")) == ["split", "split", "A", "B", "C", "A", "B"]


def test_memory_does_not_grow_with_the_steps():
    layout = {"voltages": voltages(*(f"{bus}.1" for bus in range(50))), "start_s": 0, "step_s": 1, "window_steps": 3}
    block = {"voltages": np.ones((250, 50))} | {
        f"steps.{name}": np.ones(250) for name in ("cost", "curtailed_kw", "substation_kw")
    }

    def peak_bytes(steps):
        tracemalloc.start()
        series = RunSeries(layout | {"window_steps": steps // 100}, steps)
        for _ in range(steps // 250):
            series.add(block)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert series.running_cost.values[-1] == steps
        return peak

    assert peak_bytes(50_000) < 1.2 * peak_bytes(5_000)
