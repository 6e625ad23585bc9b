"""Who was curtailed: each inverter's share of its own sun."""

from collections.abc import Mapping

from cosim.report.charts import Chart, Points, plain, xy_chart
from cosim.validation.outcome import Check

_MOST_MARKED = 100  # beyond it, markers of the usual size run into each other


def share_charts(check: Check) -> list[Chart]:
    """None for a lone inverter."""
    shares = check.figures["shares"]
    return [share_chart({"Share": shares})] if len(shares) > 1 else []


def share_chart(runs: Mapping[str, Mapping[str, float]]) -> Chart:
    """For each run's name, the share of each inverter."""
    ranked = {run: sorted(shares.items(), key=lambda item: item[1]) for run, shares in runs.items()}
    points = [
        Points(run, range(1, len(units) + 1), [100 * share for _, share in units], joined=True)
        for run, units in ranked.items()
    ]
    caption = "Over the whole run; the rest was curtailed or lost to trips. A level line is fair. Hover for the name."
    chart = xy_chart("Share of the sun", "Inverters, the worst served first", "Sun used (%)", points, caption=caption)
    for trace, units in zip(chart.views[""], ranked.values(), strict=True):
        trace["hovertext"] = [plain(name) for name, _ in units]
        trace["marker"]["size"] = 8 if len(units) <= _MOST_MARKED else 3
    chart.layout["yaxis"]["range"] = [0, 105]
    chart.layout["xaxis"]["dtick"] = max(max(map(len, ranked.values())) // 10, 1)
    return chart
