"""The report, as a reader's browser shows it."""

import shutil
from xml.etree import ElementTree

import pytest

import cosim
from cosim.postprocessing import write_both

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("there is no Chromium on PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=QUIET)


@pytest.fixture
def show(browser, tmp_path):
    """Opens a run's report far from UTC, and at the end holds the page to no error and no request."""
    page, troubles = browser.new_page(timezone_id="Asia/Kolkata", viewport={"width": 1280, "height": 720}), []
    address = (tmp_path / "report.html").as_uri()
    page.on("console", lambda message: message.type in ("error", "warning") and troubles.append(message.text))
    page.on("pageerror", troubles.append)
    page.on("dialog", lambda dialog: (troubles.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda sent: sent.url.startswith((address, "data:", "blob:")) or troubles.append(sent.url))

    def open_report(run):
        write_both(cosim.load(run), tmp_path)
        page.goto(address)
        page.wait_for_selector("body[data-drawn]")
        return page

    yield open_report
    page.close()
    assert not troubles


def figure(page, title):
    return page.locator("figure", has=page.locator("h3", has_text=title))


def traces(page, title):
    script = "plot => plot.data.map(({name, x, y}) => ({name, x, y}))"
    return figure(page, title).locator(".plot").evaluate(script)


def test_every_chart_is_drawn_and_can_be_saved(show, device_run):
    page, result = show(device_run), cosim.load(device_run)
    assert page.locator("figure h3").all_inner_texts() == [
        *("Voltage envelope", "Window RMS", "Feeder map", "Voltage against distance", "Voltage unbalance"),
        *("Highest loading", "Power", "Share of the sun", "Running cost", "Running curtailment"),
        *("Error of the predicted voltages", "Predicted losses", "Duals", "Tracking of pv114 (emulator)"),
    ]
    assert page.locator("figure:has(.scatterlayer .trace)").count() == 14
    cards = page.locator(".cards")
    assert f"{result.summary['cost']:,.2f}" in cards.inner_text() and cards.bounding_box()["y"] < 400
    assert "EMULATED" in page.locator(".banner").last.inner_text()

    lowest, highest = (trace for trace in traces(page, "Voltage envelope") if trace["name"] == "Phase B")
    phase_b = result.voltages.filter(regex=r"\.2$")
    assert highest["y"] == pytest.approx(phase_b.max(axis=1).tolist())
    assert lowest["y"] == pytest.approx(phase_b.min(axis=1).tolist())
    assert lowest["x"][1].endswith("T10:00:30.000")
    assert traces(page, "Running cost")[0]["y"][-1] == pytest.approx(result.summary["cost"])

    with page.expect_download() as download:
        figure(page, "Voltage envelope").get_by_text("Save SVG").click()
    assert download.value.suggested_filename == "voltage-envelope.svg"
    assert "Voltage (pu)" in "".join(ElementTree.parse(download.value.path()).getroot().itertext())


def test_names_stay_text_and_each_inverter_can_be_picked(show, good_run):
    page, result = show(good_run), cosim.load(good_run)
    assert page.title() == page.locator("h1").inner_text() == result.summary["name"]
    assert not figure(page, "Feeder map").count()
    assert figure(page, "Voltage against distance").get_by_text("Distance from the source (km)").count()

    name = result.layout["inverters"][1]["name"]
    figure(page, "Power").locator("select").select_option(label=f"{name} at mid")
    delivered = next(trace for trace in traces(page, "Power") if trace["name"] == "Delivered")
    assert delivered["y"] == pytest.approx(result.inverters.query("inverter == @name").p_kw.tolist(), abs=0.001)

    plot = figure(page, "Voltage against distance").locator(".plot")
    plot.evaluate("plot => Plotly.Fx.hover(plot, [{curveNumber: 0, pointNumber: 1}])")
    assert plot.locator(".hovertext").text_content() == name
    assert not page.locator("main img, figure a[*|href]").count()
