"""The feeder at each policy's capacity, with a mark where its limit binds."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.report.charts import COLOURS, Chart, Json, plain
from cosim.report.feeder_charts import feeder_charts
from cosim.results.result import load
from cosim.studies.hosting.capacity import Capacity, size
from cosim.studies.hosting.trial import CURTAILMENT, Breach
from cosim.validation.blocks import blocks


def capacity_map(capacities: list[Capacity], element_buses: Mapping[str, str]) -> list[Chart]:
    """One chart with a view for each, or none if no run has voltages to show."""
    views, chart, schematic = {}, None, False
    for capacity in capacities:
        trial = capacity.best or capacity.failed
        if trial is None or not trial.ending.complete:
            continue
        result = load(trial.study_run.folder)
        layout = result.layout
        buses = {voltage["name"].partition(".")[0] for voltage in layout["voltages"]}
        if len(buses & set(layout["coordinates"])) <= len(buses) / 2:
            layout, schematic = layout | {"coordinates": _tree(layout)}, True
        lowest_pu, highest_pu = np.full((2, len(layout["voltages"])), np.nan)
        for block in blocks(result, ["voltages"]):
            lowest_pu = np.fmin(lowest_pu, np.fmin.reduce(block["voltages"]))
            highest_pu = np.fmax(highest_pu, np.fmax.reduce(block["voltages"]))
        if charts := feeder_charts(layout, lowest_pu, highest_pu):
            chart, marks = charts[0], _mark(capacity.breach, layout, element_buses) if capacity.breach else []
            views[f"{capacity.search.label}, at {size(trial.kw)} kW"] = [*chart.views[""], *marks]
    if chart is None:
        return []
    caption = f"{chart.caption} The ring marks where the limit binds."
    caption += " The model has too few coordinates, so this is a schematic." * schematic
    frame = chart.layout | ({"yaxis": {"visible": False}} if schematic else {})
    title = "Where the limit binds" if len(views) > 1 else f"Where the limit binds: {next(iter(views))}"
    return [replace(chart, title=title, views=views, layout=frame, caption=caption, half_width=False)]


def _mark(breach: Breach, layout: Mapping[str, Any], element_buses: Mapping[str, str]) -> list[Json]:
    """A place is an inverter, a line or transformer, "bus 65", or a node."""
    where = breach.where
    if breach.limit in (CURTAILMENT, "instant_overload", "window_overload"):
        where = next((unit["legs"][0]["name"] for unit in layout["inverters"] if unit["name"] == where), "")
    bus = element_buses.get(where.lower()) or where.removeprefix("bus ").partition(".")[0]
    if bus not in layout["coordinates"]:
        return []
    x, y = layout["coordinates"][bus]
    marker = {"symbol": "circle-open", "size": 30, "color": COLOURS[1], "line": {"width": 3}}
    ring = {"x": [x], "y": [y], "mode": "markers", "marker": marker, "cliponaxis": False, "hoverinfo": "name"}
    return [ring | {"name": plain(str(breach))}]


def _tree(layout: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    """Branches from the source go to the right, and each lateral has a row of its own."""
    neighbours = defaultdict(list)
    for first, second, _ in layout["branches"]:
        neighbours[first].append(second)
        neighbours[second].append(first)
    places: dict[str, tuple[float, float]] = {}
    waiting, row, last_depth = [(layout["source_bus"], 0)], 0, -1
    while waiting:
        bus, depth = waiting.pop()
        if bus not in places:
            row -= depth <= last_depth
            places[bus], last_depth = (depth, row), depth
            waiting += [(neighbour, depth + 1) for neighbour in neighbours[bus]]
    return places
