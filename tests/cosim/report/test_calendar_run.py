"""A run over a month's end and a change of the clocks: its tables, windows and report, against pandas."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.results.export import export_tables

ZONE = "Europe/Berlin"
SCENARIO = {
    "feeder": {"model": "ieee13"},
    "inverters": [{"name": "farm", "bus": "675", "kw": 2000}],
    "time": {"date": "2021-10-30", "timezone": ZONE, "start": "11:30", "step_s": 1800, "end": "2021-11-01 06:00"},
    "limits": {"window_s": 3600, "window_align": "clock", "average": [0.97, 1.06], "standard": "en_50160"},
    "controller": {"policy": "none"},
    "run": {"engine": "local"},
}


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return cosim.run(SCENARIO, out=tmp_path_factory.mktemp("calendar") / "run")


def test_timestamps(result, tmp_path):
    expected = pd.date_range("2021-10-30 11:30", "2021-11-01 05:30", freq="30min", tz=ZONE)
    for steps in (result.steps, pd.read_parquet(result.folder / "steps.parquet")):
        assert list(map(str, steps["timestamp"])) == list(map(str, expected))
    assert list(result.steps["time"]) == list(expected.strftime("%H:%M:%S"))
    export_tables(result, tmp_path)
    assert list(pd.read_csv(tmp_path / "steps.csv")["timestamp"]) == list(map(str, expected))


@pytest.mark.parametrize(
    ("zone", "first"), [("UTC+10", "11:30:00+10:00"), ("UTC", "11:30:00+00:00"), (None, "11:30:00")]
)
def test_timestamps_in_a_fixed_zone_or_none(tmp_path, zone, first):
    result = cosim.run(SCENARIO, out=tmp_path, overrides={"time.timezone": zone, "time.steps": 1}, report=False)
    assert str(result.steps["timestamp"][0]) == f"2021-10-30 {first}"


def test_windows_align_to_the_clock(result):
    voltages = result.voltages.drop(columns="step").set_index(result.steps["timestamp"])
    rms = np.sqrt((voltages**2).resample("1h").mean())
    out = ((rms < 0.9695) | (rms > 1.0605)).any(axis=1)
    assert 0 < out.sum() < len(out)
    assert (result.summary["windows"], result.summary["windows_out"]) == (len(out), out.sum())
    checks = {check["name"]: check for check in json.loads((result.folder / "validation.json").read_text())["checks"]}
    assert checks["summary"]["status"] == "passed"
    worst = checks["window_voltage"]["findings"][0]
    assert rms.loc[pd.Timestamp(worst["time"]), worst["where"]] == pytest.approx(worst["value"])


def test_the_controller_keeps_the_same_windows(tmp_path):
    time = {"start": "12:08", "step_s": 60, "steps": 22}
    limits = {"window_align": "clock", "average": [0.9, 1.0], "buses": ["675"]}
    keys = {"time": time, "limits": limits, "controller.policy": "hindsight"}
    result = cosim.run(SCENARIO, out=tmp_path, overrides=keys, report=False)
    squares = result.voltages.drop(columns="step") ** 2
    highest = np.sqrt(squares.groupby((np.arange(22) + 8) // 10).mean()).max(axis=1)
    assert list(highest) == pytest.approx([1.0] * 3, abs=5e-4)


def test_the_report_has_dates_months_and_hours(result):
    playwright = pytest.importorskip("playwright.sync_api")
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("there is no Chromium on PATH")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=program,
            args=["--disable-gpu", "--disable-background-networking", "--disable-component-update"],
        )
        page = browser.new_page(timezone_id="Asia/Kolkata")
        page.goto((result.folder / "report.html").as_uri())
        page.wait_for_selector("body[data-drawn]", timeout=120_000)
        times = page.evaluate("document.querySelector('.plot').data[0].x")
        rows = page.evaluate("[...document.querySelectorAll('tr')].map(row => [...row.cells].map(c => c.textContent))")
    steps, cost = result.steps, {row[0]: row[1] for row in rows}
    assert [time[:19] for time in times] == list(steps["timestamp"].dt.strftime("%Y-%m-%dT%H:%M:%S"))
    for pattern in ("%Y-%m", "%H:00"):
        for label, total in steps.groupby(steps["timestamp"].dt.strftime(pattern))["cost"].sum().items():
            assert cost[label] == f"{total:,.2f}"
    assert ["2021-10-30 11:30:00+02:00", "incomplete", "87"] in [row[:3] for row in rows]
