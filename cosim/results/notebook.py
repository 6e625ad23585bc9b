"""A result as a notebook shows it. The plots are plain SVG, so they need no script and last in a saved notebook."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
import pyarrow as pa

from cosim.results import fairness, outages
from cosim.scenario.clock import Clock

_WIDTH, _HEIGHT, _LEFT, _TOP, _BOTTOM = 640, 190, 60, 22, 20
_COLOURS = ("#0072b2", "#d55e00", "#009e73")  # of the Okabe-Ito palette, which the colour-blind can tell apart

Chunks = Callable[[str], Iterable[pa.Table]]


def as_html(summary: Mapping[str, Any], layout: Mapping[str, Any], chunks: Chunks, verdict: str | None) -> str:
    rows: dict[str, Any] = {"Run": "{name}: {policy}, {status}, {steps} of {steps_planned} steps".format(**summary)}
    rows |= {"Cause": summary["cause"], "It knew": summary.get("controller_knew"), "Verdict": verdict}
    plots = []
    if summary["v_min_pu"] is not None:
        rows |= {
            "Cost": f"{summary['cost']:,.2f}",
            "Windows out": "{windows_out} of {windows}".format(**summary),
            "Voltages": "{v_min_pu:.4f}-{v_max_pu:.4f} pu; {steps_out} steps out".format(**summary),
            "Curtailed": "{curtailed_kwh:,.1f} of {available_kwh:,.1f} kWh".format(**summary),
            "Fairness": fairness.described(summary),
        }
        plots = _plots(summary, layout, chunks)
    lines = [*rows.items(), *(("Outage", outages.described(each)) for each in summary.get("outages", ()))]
    lines += [("Note", note) for note in summary["notes"]]
    cell = 'style="text-align: left"'
    body = "".join(f"<tr><th {cell}>{key}</th><td {cell}>{escape(text)}</td></tr>" for key, text in lines if text)
    return f"<div><table>{body}</table>{''.join(plots)}</div>"


def _plots(summary: Mapping[str, Any], layout: Mapping[str, Any], chunks: Chunks) -> list[str]:
    extremes = []
    for chunk in chunks("voltages"):
        v_pu = np.array([column.to_numpy() for column in chunk.drop_columns("step").columns])
        steps = chunk["step"].to_numpy()
        for outage in summary.get("outages", ()):
            during = (steps >= outage["first_step"]) & (steps < outage["first_step"] + outage["steps"])
            v_pu[np.ix_(np.isin(chunk.column_names[1:], outage["voltages"]), during)] = np.nan
        extremes.append([np.fmax.reduce(v_pu), np.fmin.reduce(v_pu)])
    highest, lowest = np.concatenate(extremes, axis=1)

    def total(table: str, column: str) -> np.ndarray:
        return (
            np.concatenate([chunk[column].to_numpy() for chunk in chunks(table)]).reshape(len(lowest), -1).sum(axis=1)
        )

    names = {"available_kw": "available kW", "p_kw": "delivered kW", "q_kvar": "kvar"}
    clock = Clock.of(layout)
    return [
        _plot("Voltage (pu)", {"highest": highest, "lowest": lowest}, clock, layout["average_pu"]),
        _plot("Inverters", {label: total("inverters", name) for name, label in names.items()}, clock),
        _plot("Substation", {unit: total("steps", f"substation_{unit.lower()}") for unit in ("kW", "kvar")}, clock),
    ]


def _plot(title: str, lines: Mapping[str, np.ndarray], clock: Clock, limits: Sequence[float] = ()) -> str:
    values, steps = np.concatenate([*lines.values(), limits]), len(next(iter(lines.values())))
    low, high = np.nanmin(values), np.nanmax(values)
    span, width = (high - low) or 1.0, _WIDTH - _LEFT

    def y(value: float) -> float:
        return round(_TOP + (high - value) / span * (_HEIGHT - _TOP - _BOTTOM), 1)

    legend = "".join(f'<tspan dx="14" fill="{c}">{name}</tspan>' for name, c in zip(lines, _COLOURS, strict=False))
    parts = [f'<text x="{_LEFT}" y="13"><tspan font-weight="bold">{title}</tspan>{legend}</text>']
    for tick in np.linspace(low, high, 4):
        label = f"{tick:,.0f}" if span > 30 else f"{tick:.3f}"
        parts.append(f'<text x="{_LEFT - 5}" y="{y(tick) + 4}" text-anchor="end">{label}</text>')
        parts.append(f'<path d="M{_LEFT} {y(tick)}h{width}" stroke="#888" opacity="0.25"/>')
    parts += [f'<path d="M{_LEFT} {y(limit)}h{width}" stroke="#888" stroke-dasharray="5"/>' for limit in limits]
    for share, anchor in ((0, "start"), (0.5, "middle"), (1, "end")):
        time = escape(clock.text(round(share * steps)))
        parts.append(f'<text x="{_LEFT + share * width}" y="{_HEIGHT - 4}" text-anchor="{anchor}">{time}</text>')
    for line, colour in zip(lines.values(), _COLOURS, strict=False):
        # Each pixel's lowest and highest value, so that no peak is lost. A step with no value leaves a gap.
        pieces, path, pen = np.array_split(line, min(steps, width)), [], "M"
        for number, piece in enumerate(pieces):
            known, x = piece[np.isfinite(piece)], _LEFT + number * width / len(pieces)
            if len(known):
                path.append(f"{pen}{x:.1f} {y(known.min())}V{y(known.max())}h{width / len(pieces):.2f}")
            pen = "L" if len(known) else "M"
        parts.append(f'<path d="{"".join(path)}" fill="none" stroke="{colour}" stroke-width="1.5"/>')
    style = f"max-width: {_WIDTH}px; display: block; font: 12px sans-serif"
    box = f'xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {_HEIGHT}"'
    return f'<svg {box} fill="currentColor" style="{style}">{"".join(parts)}</svg>'
