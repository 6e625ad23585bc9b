"""Sections of text, tables and charts as one HTML file that opens offline. Every string stays text.

series = run_series(result)  # cosim.report.series
lines = [Line("dem", series.voltages.lowest()), Line("dem", series.voltages.highest())]  # cosim.report.charts
chart = time_chart("Voltage envelope", "Voltage (pu)", lines, limits=band_limits(result.layout))
first_screen = [Banner("Passed", "All checks passed.", "pass"), Cards([Card("Cost", "1,814.80", "in 5 h")])]
table = Table(["Policy", "Verdict", "Cost"], [["dem", Badge("passed", "pass"), "1,814.80"]], numeric=[2])
sections = [PageSection("", first_screen), PageSection("Voltages", [chart, table, "A paragraph."])]
write_page(folder / "report.html", "Title", "Subtitle", sections)
"""

import json
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Literal
from xml.etree.ElementTree import Element, tostring

from cosim.errors import RunFolderError
from cosim.files import replacing
from cosim.report.charts import Chart, on_calendar
from cosim.report.private_paths import hiding
from cosim.scenario.clock import Clock

Tone = Literal["pass", "fail", "warn", "info"]

_HERE = Path(__file__).parent
_MARKS = {"pass": "\N{CHECK MARK}", "fail": "\N{BALLOT X}", "warn": "!", "info": ""}  # colour is never the only sign
_POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"


@dataclass(frozen=True)
class Badge:
    text: str
    tone: Tone


@dataclass(frozen=True)
class Banner:
    headline: str
    text: str
    tone: Tone


@dataclass(frozen=True)
class Card:
    label: str
    value: str
    note: str = ""
    tone: Tone = "info"


@dataclass(frozen=True)
class Cards:
    cards: Sequence[Card]


@dataclass(frozen=True)
class Table:
    columns: Sequence[str]
    rows: Sequence[Sequence[str | Badge]]
    numeric: Collection[int] = ()  # the columns to align on the right
    title: str = ""


@dataclass(frozen=True)
class Code:
    text: str


@dataclass(frozen=True)
class Folded:
    """Hidden until the reader opens it."""

    title: str
    parts: Sequence["Part"]


Part = str | Banner | Cards | Table | Code | Folded | Chart  # a string is a paragraph


@dataclass(frozen=True)
class PageSection:
    title: str  # one with a title is listed at the top of the page
    parts: Sequence[Part]


def write_page(
    path: Path,
    title: str,
    subtitle: str,
    sections: Sequence[PageSection],
    clock: Clock | None = None,
    private: Sequence[Path] = (),
) -> None:
    """Whole or not at all, without sections that have no parts. Raises RunFolderError.

    Time axes show ``clock``. No text names the page's own folder, or one of ``private``.
    """
    charts: list[Chart] = []
    shown = [(f"section-{number}", section) for number, section in enumerate(sections) if section.parts]
    links = [_tag("a", section.title, href=f"#{key}") for key, section in shown if section.title]
    main = _tag("main", _tag("header", _tag("h1", title), _tag("p", subtitle), _tag("nav", *links)))
    for key, section in shown:
        heading = [_tag("h2", section.title)] if section.title else []
        main.append(_tag("section", *heading, *(_element(part, charts) for part in section.parts), id=key))
    hide = hiding([path.parent, *private])
    for element in main.iter():
        element.text = element.text and hide(element.text)
    charts = [on_calendar(chart, clock) for chart in charts] if clock and clock.date else charts
    head = _tag(
        "head",
        _tag("meta", charset="utf-8"),
        Element("meta", {"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        Element("meta", name="viewport", content="width=device-width, initial-scale=1"),
        _tag("title", title),
        _tag("link", rel="icon", href="data:,"),
        _tag("style", (_HERE / "page.css").read_text(encoding="utf-8")),
    )
    markup = f'<!doctype html>\n<html lang="en">{_html(head)}<body>{_html(main)}\n'
    pieces = [markup.encode(errors="replace"), *(_scripts(charts) if charts else []), b"</body></html>\n"]
    try:
        with replacing(path, durable=False) as partial, partial.open("wb") as file:
            file.writelines(pieces)
    except OSError as error:
        raise RunFolderError(f"cannot write {path}: {error.strerror}") from None


def _scripts(charts: Sequence[Chart]) -> list[bytes]:
    package = find_spec("plotly")  # found, but not imported
    library = Path(package.origin).parent / "package_data" / "plotly.min.js" if package and package.origin else None
    if library is None or not library.is_file():
        raise RunFolderError("cannot draw the report's charts without plotly.min.js; run `pip install plotly`")
    figures = [{"title": chart.title, "views": list(chart.views.values()), "layout": chart.layout} for chart in charts]
    data = json.dumps(figures, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return [
        *(b'<script type="application/json" id="charts">', data.encode(), b"</script>\n<script>"),
        *(library.read_bytes(), b"</script>\n<script>", (_HERE / "page.js").read_bytes(), b"</script>\n"),
    ]


def _html(element: Element) -> str:
    return tostring(element, encoding="unicode", method="html")


def _tag(name: str, *content: str | Element, css: str = "", **attributes: str) -> Element:
    """``content`` is one text, or elements."""
    element = Element(name, attributes | ({"class": css} if css else {}))
    for item in content:
        if isinstance(item, str):
            element.text = item
        else:
            element.append(item)
    return element


def _marked(text: str, tone: Tone) -> str:
    return f"{_MARKS[tone]} {text}".strip()


def _element(part: Part, charts: list[Chart]) -> Element:
    match part:
        case str():
            return _tag("p", part)
        case Banner():
            headline = _tag("strong", _marked(part.headline, part.tone))
            return _tag("div", headline, _tag("span", part.text), css=f"banner {part.tone}")
        case Cards():
            return _tag("div", *map(_card, part.cards), css="cards")
        case Table():
            return _table(part)
        case Code():
            return _tag("pre", part.text)
        case Folded():
            return _tag("details", _tag("summary", part.title), *(_element(inner, charts) for inner in part.parts))
        case Chart():
            charts.append(part)
            return _figure(part)


def _card(card: Card) -> Element:
    parts = _tag("span", card.label), _tag("strong", card.value), _tag("small", card.note)
    return _tag("div", *parts, css=f"card {card.tone}")


def _table(table: Table) -> Element:
    def row(kind: str, cells: Sequence[str | Badge]) -> Element:
        shown = (
            cell if isinstance(cell, str) else _tag("span", _marked(cell.text, cell.tone), css=f"badge {cell.tone}")
            for cell in cells
        )
        return _tag("tr", *(_tag(kind, cell, css="number" * (n in table.numeric)) for n, cell in enumerate(shown)))

    body = _tag("tbody", *(row("td", cells) for cells in table.rows))
    title = [_tag("h3", table.title)] if table.title else []
    return _tag("div", *title, _tag("table", _tag("thead", row("th", table.columns)), body), css="table")


def _figure(chart: Chart) -> Element:
    bar = _tag("div", _tag("h3", chart.title), css="bar")
    if len(chart.views) > 1:
        bar.append(_tag("select", *(_tag("option", name) for name in chart.views), title="What to show"))
    bar.extend(_tag("button", f"Save {kind.upper()}", type="button", value=kind) for kind in ("svg", "png"))
    plot = _tag("div", css="plot", style=f"height: {int(chart.layout.get('height', 400))}px")
    return _tag("figure", bar, plot, _tag("figcaption", chart.caption), css="half" * chart.half_width)
