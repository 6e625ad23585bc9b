import json

import numpy as np

from cosim.report.charts import Line, time_chart
from cosim.report.details import Bundle


def test_a_day_of_a_thousand_inverters_stays_small_and_keeps_a_lone_spike():
    """Of the report's 15 MB, plotly.js takes 5 and the other charts about 2."""
    quantities, steps, count = list("abcde"), 2880, 1000
    bundle = Bundle({"start_s": 0, "step_s": 30}, steps, quantities, count)
    random = np.random.default_rng(0)
    for first in range(0, steps, 240):
        values = random.random((5, 240, count))
        if first == 1200:
            values[2, 7, 321] = 9.0
        bundle.add(list(values))
    views = {str(unit): [Line(name, bundle.series(name, unit)) for name in quantities] for unit in range(count)}
    assert len(json.dumps(time_chart("Power", "kW", views).views)) < 6e6
    spiked = bundle.series("c", 321)
    assert (spiked.values.max(), spiked.time_s[spiked.values.argmax()]) == (9.0, 1207 * 30)
