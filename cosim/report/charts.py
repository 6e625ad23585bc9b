"""Charts, as the plain JSON that plotly.js draws. Importing plotly's Python classes would outlast a short run."""

import base64
import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from cosim.report.thinning import Series
from cosim.scenario.clock import DAY_S, ZONE_GRAIN_S, Clock

# Okabe and Ito's palette, which readers with any kind of colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#6b7280"
_SYMBOLS = ("circle", "square", "diamond", "triangle-up", "cross", "x", "star", "triangle-down")
_FEW_POINTS = 12

Dash = Literal["solid", "dash", "dot", "dashdot"]
Json = dict[str, Any]


@dataclass(frozen=True)
class Chart:
    title: str
    views: Mapping[str, Sequence[Json]]  # plotly traces; with several views, the reader picks one from a list
    layout: Json
    caption: str = ""
    half_width: bool = False


@dataclass(frozen=True)
class Line:
    """Lines with one name share a legend entry, and by default a colour. One with no name only shades."""

    name: str
    series: Series
    colour: str | None = None
    dash: Dash = "solid"
    width: float = 1.5
    fill: bool = False  # shade the space between this line and the one before it
    held_until_s: float | None = None  # draw each value level until the next, and the last until this time
    panel: int = 0  # which of the chart's stacked y axes


@dataclass(frozen=True)
class Limit:
    """Level lines across the first panel."""

    name: str
    values: Sequence[float]
    dash: Dash = "dash"


@dataclass(frozen=True)
class Points:
    name: str
    x: Sequence[float] | Sequence[str]  # text makes an axis of categories
    y: Sequence[float]
    labels: Sequence[str] | None = None  # written beside the points
    x_spread: Sequence[float] | None = None
    y_spread: Sequence[float] | None = None
    colour: str | None = None
    joined: bool = False


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def plain(text: str) -> str:
    """Plotly reads tags and links in any text that it shows."""
    return html.escape(text, quote=False)


def packed(values: ArrayLike, *, exact: bool = False) -> Json:
    """Numbers in the binary form that page.js unpacks: seven digits each, unless ``exact`` needs more."""
    wide = np.asarray(values, dtype="<f8")
    with np.errstate(over="ignore"):
        narrow = wide.astype("<f4")
    kept = wide if exact and not np.array_equal(narrow, wide, equal_nan=True) else narrow
    return {f"f{kept.itemsize}": base64.b64encode(kept.tobytes()).decode()}


def band_limits(layout: Mapping[str, Any]) -> list[Limit]:
    """Both voltage bands of a run."""
    return [Limit("Average limits", layout["average_pu"]), Limit("Instant limits", layout["instant_pu"], "dot")]


def time_chart(
    title: str,
    y_titles: str | Sequence[str],
    lines: Sequence[Line] | Mapping[str, Sequence[Line]],
    *,
    limits: Sequence[Limit] = (),
    caption: str = "",
    half_width: bool = False,
) -> Chart:
    """Several ``y_titles`` stack as many panels. A mapping of ``lines`` lets the reader pick one set by its name."""
    views = lines if isinstance(lines, Mapping) else {"": lines}
    titles = [y_titles] if isinstance(y_titles, str) else y_titles
    layout: Json = {"height": 180 + 190 * len(titles), "shapes": limit_shapes(limits), "hovermode": "closest"}
    for panel, text in enumerate(titles):
        top = 1 - panel / len(titles)
        domain = [max(top - 1 / len(titles), 0), top - 0.06 * bool(panel)]
        layout[f"yaxis{_axis_number(panel)}"] = axis(text, () if panel else limits) | {"domain": domain}
    last_s = max((line.series.time_s[-1:].sum() for view in views.values() for line in view), default=0)
    day = "day %-j " if last_s >= DAY_S else ""
    layout["xaxis"] = {
        "title": {"text": "Time of day"},
        "type": "date",
        "anchor": f"y{_axis_number(len(titles) - 1)}",
        **_time_formats(day, day),
    }
    layout["meta"] = {"last_s": float(last_s)}
    return Chart(title, {name: _line_traces(view) for name, view in views.items()}, layout, caption, half_width)


def _time_formats(day: str, full_date: str) -> Json:
    """By the spacing of the ticks, in ms."""
    formats = {(None, 999): "%H:%M:%S.%L", (999, 59_999): "%H:%M:%S", (59_999, 86_399_999): "%H:%M"}
    stops = [{"dtickrange": span, "value": day + text} for span, text in formats.items()]
    stops.append({"dtickrange": (86_399_999, None), "value": full_date.strip() or "%H:%M"})
    return {"hoverformat": f"{full_date}%H:%M:%S", "tickformatstops": stops}


def on_calendar(chart: Chart, clock: Clock) -> Chart:
    """A time chart with real dates. From each of ``shifts`` on, page.js adds its seconds to the elapsed time."""
    if chart.layout.get("xaxis", {}).get("type") != "date":
        return chart
    first_s = clock.start_s // ZONE_GRAIN_S * ZONE_GRAIN_S
    times_s = np.arange(first_s, max(chart.layout["meta"]["last_s"], first_s) + ZONE_GRAIN_S, ZONE_GRAIN_S)
    added_s = clock.midnight_s + replace(clock, step_s=1).wall_s(times_s - clock.start_s) - times_s
    changes = np.flatnonzero(np.diff(added_s, prepend=np.nan))
    title = {"text": plain(f"Time ({clock.timezone})" if clock.timezone else "Time")}
    x_axis = chart.layout["xaxis"] | _time_formats("%-d %b ", "%Y-%m-%d ") | {"title": title}
    shifts = np.column_stack([times_s[changes], added_s[changes]]).tolist()
    return replace(chart, layout=chart.layout | {"xaxis": x_axis, "meta": {"shifts": shifts}})


def xy_chart(
    title: str,
    x_title: str,
    y_title: str,
    points: Sequence[Points],
    *,
    limits: Sequence[Limit] = (),
    caption: str = "",
    half_width: bool = False,
) -> Chart:
    """Each set of points has its own colour and symbol."""
    categories = any(isinstance(x, str) for group in points for x in group.x)
    traces = []
    for number, group in enumerate(points):
        shade = group.colour or colour(number)
        trace: Json = {
            "name": plain(group.name),
            "x": [plain(str(x)) for x in group.x] if categories else packed(group.x, exact=True),
            "y": packed(group.y, exact=True),
            "mode": "markers" + "+lines" * group.joined + "+text" * bool(group.labels),
            "marker": {"color": shade, "size": 11, "symbol": _SYMBOLS[number % len(_SYMBOLS)]},
            "line": {"color": shade},
            "cliponaxis": False,
        }
        if group.labels:
            trace |= {"text": [plain(label) for label in group.labels], "textposition": "top center"}
        for key, spread in (("error_x", group.x_spread), ("error_y", group.y_spread)):
            if spread is not None:
                trace[key] = {"type": "data", "array": packed(spread), "color": shade, "thickness": 1.2}
        traces.append(trace)
    x_axis = axis(x_title) | {"type": "category" if categories else "linear"}
    layout = {"height": 400, "xaxis": x_axis, "yaxis": axis(y_title, limits), "shapes": limit_shapes(limits)}
    return Chart(title, {"": traces}, layout, caption, half_width)


def axis(title: str, limits: Sequence[Limit] = ()) -> Json:
    """With room beyond the ``limits``, which would otherwise lie on the frame."""
    found: Json = {"title": {"text": plain(title)}, "hoverformat": ",.6~g"}
    if levels := [value for limit in limits for value in limit.values]:
        room = 0.08 * (max(levels) - min(levels) or abs(levels[0]))
        found["autorangeoptions"] = {"include": [min(levels) - room, max(levels) + room]}
    return found


def limit_shapes(limits: Sequence[Limit]) -> list[Json]:
    return [
        {
            "type": "line",
            "xref": "paper",
            "x0": 0,
            "x1": 1,
            "y0": value,
            "y1": value,
            "line": {"color": "#111827", "width": 1.2, "dash": limit.dash},
            "name": plain(limit.name),
            "legendgroup": plain(limit.name),
            "showlegend": number == 0,
        }
        for limit in limits
        for number, value in enumerate(limit.values)
    ]


def _axis_number(panel: int) -> str:
    return str(panel + 1) if panel else ""


def _line_traces(lines: Sequence[Line]) -> list[Json]:
    traces = []
    named: dict[str, str] = {}
    for line in lines:
        first = line.name not in named
        shade = line.colour or named.get(line.name) or colour(len(named))
        named.setdefault(line.name, shade)
        time_s, values, where = line.series.time_s, line.series.values, line.series.where
        style: Json = {"color": shade, "dash": line.dash, "width": line.width}
        trace: Json = {"name": plain(line.name), "legendgroup": plain(line.name), "showlegend": first, "line": style}
        if line.held_until_s is not None and len(values):
            time_s, values = np.append(time_s, line.held_until_s), np.append(values, values[-1])
            where = [*where, where[-1]] if where else None
            style["shape"] = "hv"
        else:
            known = np.pad(np.isfinite(values), 1)
            # A line cannot show a value that has a gap on both sides.
            if len(values) <= _FEW_POINTS or (known[1:-1] & ~known[:-2] & ~known[2:]).any():
                trace |= {"mode": "lines+markers", "marker": {"size": 4}}
        trace |= {"x": packed(time_s, exact=True), "y": packed(values)}
        if not line.name:
            trace |= {"showlegend": False, "hoverinfo": "skip", "mode": "lines", "connectgaps": True}
        elif where:
            trace["hovertext"] = [plain(name) for name in where]
        if line.fill:
            red, green, blue = bytes.fromhex(shade[1:])
            trace |= {"fill": "tonexty", "fillcolor": f"rgba({red},{green},{blue},0.1)"}
        if line.panel:
            trace["yaxis"] = f"y{_axis_number(line.panel)}"
        traces.append(trace)
    return traces
