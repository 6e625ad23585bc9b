"""A comparison's report.html: cost beside compliance, and then the policies overlaid."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from cosim.report.charts import COLOURS, Chart, Dash, Line, Points, band_limits, colour, time_chart, xy_chart
from cosim.report.page import Badge, Banner, Code, Folded, Part, Section, Table, write_page
from cosim.report.series import RunSeries, run_series
from cosim.report.thinning import Series
from cosim.result import load
from cosim.studies import measures
from cosim.studies.compare import COLUMNS, NUMERIC, Entry, remarks
from cosim.studies.folder import REPORT
from cosim.validation.outcome import clock, counted
from scenario.loading import dump_scenario

_DASHES: tuple[Dash, ...] = ("solid", "dash", "dot")


def write_report(entries: Sequence[Entry], folder: Path) -> None:
    scenario = entries[0].trial.scenario
    results = {entry.policy: load(entry.trial.folder) for entry in entries if entry.ending.complete}
    plotted = {policy: result for policy, result in results.items() if result.summary["v_min_pu"] is not None}
    first: list[Part] = [*_banners(entries), Table(COLUMNS, [*map(_row, entries)], NUMERIC), measures.LEGEND]
    first += remarks(entries)
    subtitle, overlays = f"{len(entries)} policies on identical inputs", []
    if plotted:
        layout = next(iter(plotted.values())).layout
        series = {policy: run_series(result) for policy, result in plotted.items()}
        first += _trade_offs({policy: result.summary for policy, result in plotted.items()}, series, layout)
        overlays = _overlays(series, layout)
        steps = scenario.time.steps
        subtitle += f" \N{MIDDLE DOT} {counted(steps, 'step')} of {layout['step_s']:g} s, "
        subtitle += f"{clock(layout, 0)} to {clock(layout, steps)} \N{MIDDLE DOT} seed {scenario.seed}"
    sections = [Section("", first), *overlays, Section("The runs", _provenance(entries))]
    write_page(folder / REPORT, scenario.name, subtitle, sections)


def _banners(entries: Sequence[Entry]) -> list[Part]:
    valid = [entry for entry in entries if entry.passed and not entry.ending.summary["unconverged_steps"]]
    causal = [entry for entry in valid if entry.policy != "hindsight"]
    if causal:
        best = min(causal, key=lambda entry: entry.ending.summary["cost"])
        cost = best.ending.summary["cost"]
        text = f"{best.policy}, at a cost of {measures.COST.text(cost)}."
        cheaper = [entry.policy for entry in entries if entry.passed is False and entry.ending.summary["cost"] < cost]
        text += f" Cheaper, but failing validation: {', '.join(cheaper)}." * bool(cheaper)
        banner = Banner("Cheapest controller that passes validation", text, "pass")
    else:
        banner = Banner("No controller passes validation", "Each run's own report says where and when.", "fail")
    unfinished = [entry for entry in entries if not entry.ending.complete]
    return [banner, *(Banner(f"{entry.policy}: {entry.cells()[-1]}", entry.verdict, "warn") for entry in unfinished)]


def _row(entry: Entry) -> list[str | Badge]:
    *cells, verdict = entry.cells()
    return [*cells, Badge(verdict, "warn" if entry.passed is None else "pass" if entry.passed else "fail")]


def _trade_offs(
    summaries: Mapping[str, Mapping[str, Any]], series: Mapping[str, RunSeries], layout: Mapping[str, Any]
) -> list[Chart]:
    low, high = layout["average_pu"]

    def excess_pu(policy: str) -> float:
        windows = series[policy].windows
        return float(max(0, *(low - windows.lowest().values), *(windows.highest().values - high)))

    def chart(title: str, x_title: str, x: Callable[[str], float], caption: str) -> Chart:
        points = [Points(policy, [x(policy)], [summary["cost"]]) for policy, summary in summaries.items()]
        return xy_chart(title, x_title, "Cost", points, caption=caption, half_width=True)

    windows = next(iter(summaries.values()))["windows"]
    return [
        chart(
            "Cost against compliance",
            f"Windows out, of {windows:,}",
            lambda policy: summaries[policy]["windows_out"],
            "Lower and further left is better. Only a policy at zero keeps the average limits.",
        ),
        chart(
            "Cost against the worst window",
            f"Furthest that a window's RMS was beyond {low:g}-{high:g} (pu)",
            excess_pu,
            "How far out, where the plot beside it shows how often.",
        ),
    ]


def _overlays(series: Mapping[str, RunSeries], layout: Mapping[str, Any]) -> list[Section]:
    def lines(*picks: Callable[[RunSeries], Series], held: bool = False) -> list[Line]:
        return [
            Line(policy, pick(run), colour(n), _DASHES[n // len(COLOURS) % 3], held_until_s=run.end_s if held else None)
            for n, (policy, run) in enumerate(series.items())
            for pick in picks
        ]

    limits, hint = band_limits(layout), " Click a policy in the legend to hide it."
    voltages = [
        time_chart(
            "Window RMS",
            "RMS voltage (pu)",
            lines(lambda run: run.windows.lowest(), lambda run: run.windows.highest(), held=True),
            limits=limits[:1],
            caption=f"The lowest and highest RMS over each window of {layout['window_steps'] * layout['step_s']:g} s."
            + hint,
        ),
        time_chart(
            "Voltage envelope",
            "Voltage (pu)",
            lines(lambda run: run.voltages.lowest(), lambda run: run.voltages.highest()),
            limits=limits,
            caption=f"The lowest and highest of {len(layout['voltages']):,} monitored voltages in each step.{hint}",
        ),
    ]
    energy = [
        time_chart("Running cost", "Cost so far", lines(lambda run: run.running_cost), half_width=True),
        time_chart(
            "Running curtailment",
            "Curtailed so far (kWh)",
            lines(lambda run: run.running_curtailed_kwh),
            half_width=True,
        ),
        time_chart("Substation power", "Import (kW)", lines(lambda run: run.substation_kw)),
    ]
    return [Section("Voltages", voltages), Section("Cost and energy", energy)]


def _provenance(entries: Sequence[Entry]) -> list[Part]:
    trial = entries[0].trial
    summaries = [entry.ending.summary for entry in entries if entry.ending.complete]
    policies = ",".join(entry.policy for entry in entries)
    rows = [[entry.policy, f"{entry.trial.folder.name}/", entry.verdict] for entry in entries]
    return [
        Table(["Policy", "Run folder", "Verdict"], rows),
        f"To repeat them, save the scenario below as scenario.yaml, and run: "
        f"eem-cosim compare scenario.yaml --policies {policies}",
        *(f"Versions: {', '.join(map(' '.join, summary['versions'].items()))}." for summary in summaries[:1]),
        *dict.fromkeys(f"Note: {note}" for summary in summaries for note in summary["notes"]),
        Table(["Input", "SHA-256"], [*trial.variant.input_hashes.items()]),
        Folded("Scenario", [Code(dump_scenario(trial.scenario))]),
    ]
