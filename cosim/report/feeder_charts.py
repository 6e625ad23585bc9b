"""Where on the feeder the voltages were worst: on a map, and against the distance from the source."""

from collections import defaultdict, deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.report.charts import Chart, Json, axis, band_limits, colour, limit_shapes, packed, plain
from cosim.report.thinning import POINTS
from cosim.validation.meters import columns_by_phase, phase_label

_BLUE_TO_ORANGE = [[0, "#053061"], [0.25, "#4393c3"], [0.5, "#e6e6e6"], [0.75, "#f1a340"], [1, "#7f3b08"]]
_MOST_BUSES = 10_000
_MOST_LABELS = 15
_HEIGHT = 480


def feeder_charts(layout: Mapping[str, Any], lowest_pu: np.ndarray, highest_pu: np.ndarray) -> list[Chart]:
    """The arrays hold each monitored voltage's extremes over the run, and NaN for one that was never live."""
    live = np.flatnonzero(np.isfinite(lowest_pu + highest_pu))
    if not len(live):
        return []
    layout = {**layout, "voltages": [layout["voltages"][column] for column in live]}
    lowest_pu = lowest_pu[live]
    highest_pu = highest_pu[live]
    buses = {_bus(voltage) for voltage in layout["voltages"]}
    mapped = len(buses & set(layout["coordinates"])) > len(buses) / 2
    profile = _profile(layout, lowest_pu, highest_pu, half_width=mapped)
    return [_map(layout, lowest_pu, highest_pu), profile] if mapped else [profile]


def _bus(voltage: Mapping[str, Any]) -> str:
    return voltage["name"].partition(".")[0]


def _map(layout: Mapping[str, Any], lowest_pu: np.ndarray, highest_pu: np.ndarray) -> Chart:
    places, voltages, middle = layout["coordinates"], layout["voltages"], np.mean(layout["average_pu"])
    worst_pu = np.where(highest_pu - middle > middle - lowest_pu, highest_pu, lowest_pu)
    worst_of_bus: dict[str, int] = {}
    for column in np.argsort(-np.abs(worst_pu - middle)).tolist():
        worst_of_bus.setdefault(_bus(voltages[column]), column)
    # The worst are drawn last, and so on top.
    shown = [(bus, column) for bus, column in worst_of_bus.items() if bus in places][:_MOST_BUSES][::-1]
    reach = max(np.abs(worst_pu - middle).max(), layout["average_pu"][1] - middle)
    wires = [
        point
        for first, second, _ in layout["branches"]
        if first in places and second in places
        for point in (places[first], places[second], (np.nan, np.nan))
    ]
    size = 9 if len(shown) < 500 else 4
    scale = {"colorscale": _BLUE_TO_ORANGE, "cmin": middle - reach, "cmax": middle + reach}
    bar = {"title": {"text": "Worst voltage (pu)", "side": "right"}, "thickness": 14, "outlinewidth": 0}
    traces = [
        _at(wires) | {"line": {"color": "#9ca3af", "width": 1}, "hoverinfo": "skip", "showlegend": False},
        _at([places[bus] for bus, _ in shown])
        | {
            "mode": "markers",
            "marker": {"color": packed([worst_pu[column] for _, column in shown]), "size": size, "colorbar": bar}
            | scale
            | {"line": {"color": "#6b7280", "width": 0.5 * (size > 4)}},
            "hovertext": [plain(voltages[column]["name"]) for _, column in shown],
            "hovertemplate": "%{hovertext}: %{marker.color:.4f} pu<extra></extra>",
            "showlegend": False,
        },
    ]
    sites = {bus: names for bus, names in _sites(layout).items() if bus in places}
    # Under the buses, whose colours a crowd of marks would hide.
    traces.insert(1, _at([places[bus] for bus in sites]) | _inverter_marks(list(sites.values()), 2 * size))
    if layout["source_bus"] in places:
        marker = {"symbol": "square-open", "size": 16, "color": "#111827", "line": {"width": 2}}
        source = {"name": "Source", "mode": "markers", "marker": marker, "hoverinfo": "name"}
        traces.append(_at([places[layout["source_bus"]]]) | source)
    hidden = {"visible": False}
    frame = {"xaxis": hidden, "yaxis": hidden | {"scaleanchor": "x"}, "margin": {"l": 0, "b": 8}, "height": _HEIGHT}
    caption = f"Each bus is coloured by its voltage furthest from {middle:g} pu, on any phase and in any step."
    if left_out := len(worst_of_bus) - len(shown):
        caption += f" {left_out:,} buses are not drawn; the chart against distance covers them."
    return Chart("Feeder map", {"": traces}, frame, caption, half_width=True)


def _at(points: list[Any]) -> Json:
    x, y = np.reshape(points, (-1, 2)).T
    return {"x": packed(x, exact=True), "y": packed(y, exact=True)}


def _sites(layout: Mapping[str, Any]) -> dict[str, list[str]]:
    sites = defaultdict(list)
    for unit in layout["inverters"]:
        sites[_bus(unit["legs"][0])].append(unit["name"])
    return sites


def _inverter_marks(names: list[list[str]], size: int) -> Json:
    few = len(names) <= _MOST_LABELS
    return {
        "name": "Inverter",
        "mode": "markers+text" if few else "markers",
        "text": [plain(", ".join(together[:3]) + ", ..." * (len(together) > 3)) for together in names],
        "textposition": "top center",
        "hoverinfo": "text",
        "cliponaxis": False,
        "marker": {"symbol": "diamond-open", "size": size, "color": "#111827", "line": {"width": 1.5 if few else 0.6}},
        "opacity": 1 if few else 0.45,
    }


def _distances(layout: Mapping[str, Any]) -> tuple[dict[str, float], str]:
    """Along the fewest branches. Lengths with no unit are recorded as 0, and then branches are counted instead."""
    branches = layout["branches"]
    in_km = sum(km > 0 for _, _, km in branches) > len(branches) / 2
    neighbours = defaultdict(list)
    for first, second, km in branches:
        neighbours[first].append((second, km if in_km else 1))
        neighbours[second].append((first, km if in_km else 1))
    distances, waiting = {layout["source_bus"]: 0.0}, deque([layout["source_bus"]])
    while waiting:
        bus = waiting.popleft()
        for neighbour, length in neighbours[bus]:
            if neighbour not in distances:
                distances[neighbour] = distances[bus] + length
                waiting.append(neighbour)
    return distances, f"Distance from the source ({'km' if in_km else 'branches'})"


def _profile(layout: Mapping[str, Any], lowest_pu: np.ndarray, highest_pu: np.ndarray, half_width: bool) -> Chart:
    distances, x_title = _distances(layout)
    names = [voltage["name"] for voltage in layout["voltages"]]
    x = np.array([distances.get(_bus(voltage), 0.0) for voltage in layout["voltages"]])
    traces: list[Json] = []
    for number, (phase, columns) in enumerate(columns_by_phase(layout["voltages"]).items()):
        for sign, v_pu, symbol in ((1, highest_pu, "triangle-up"), (-1, lowest_pu, "triangle-down")):
            kept = columns[_outermost(x[columns], sign * v_pu[columns])]
            traces.append(
                {
                    "name": phase_label(phase, capital=True),
                    "legendgroup": phase,
                    "showlegend": sign > 0,
                    "x": packed(x[kept]),
                    "y": packed(v_pu[kept]),
                    "hovertext": [plain(names[column]) for column in kept],
                    "mode": "markers",
                    "marker": {"color": colour(number), "symbol": symbol, "size": 7 if len(names) < POINTS else 4},
                }
            )
    sites = _sites(layout)
    highest_of_bus = {_bus(layout["voltages"][column]): column for column in np.argsort(highest_pu).tolist()}
    sited = {highest_of_bus[bus]: units for bus, units in sites.items() if bus in highest_of_bus}
    marks = _inverter_marks(list(sited.values()), 13 if len(sited) < 50 else 7)
    if sited:
        points = {"x": packed(x[list(sited)]), "y": packed(highest_pu[list(sited)])}
        traces.insert(0, points | marks | {"mode": "markers", "legendrank": 1001})
    limits = band_limits(layout)
    frame = {"xaxis": axis(x_title), "yaxis": axis("Voltage (pu)", limits), "shapes": limit_shapes(limits)}
    caption = "Each voltage's highest (\N{BLACK UP-POINTING TRIANGLE}) and lowest (\N{BLACK DOWN-POINTING TRIANGLE})."
    return Chart("Voltage against distance", {"": traces}, frame | {"height": _HEIGHT}, caption, half_width)


def _outermost(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of many points, only the highest in each stretch of x."""
    if len(x) <= POINTS // 2:
        return np.arange(len(x))
    falling = np.argsort(-y)
    stretch = (x[falling] / (x.max() or 1) * (POINTS // 2)).astype(int)
    return falling[np.unique(stretch, return_index=True)[1]]
