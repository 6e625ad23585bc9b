"""Files on the run's calendar: their days, their intervals, their shapes and their flaws."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cosim.profiles.tables import text_file
from cosim.profiles.times import nearby

PV, PRICE, HOURLY = {"key": "profiles.pv"}, {"key": "prices.grid"}, {"step_s": 3600}
DENVER = {"timezone": "America/Denver"}


def table(header, line, first="2024-05-01", count=72, freq="h", zone=None):
    times = pd.date_range(first, periods=count, freq=freq, tz=zone)
    return header + "\n" + "".join(line(time, row) + "\n" for row, time in enumerate(times))


PLAIN = table("time,x", lambda t, n: f"{t},{n / 100}")


def test_files_follow_the_runs_date_unless_they_have_their_own(read):
    assert read(PLAIN, date="2024-05-02", steps=1) == [0.33]
    assert read(PLAIN, {"date": "2024-05-03"}, date="2030-01-01", steps=1) == [0.57]
    assert "change time.date, or give the file a date" in read.refusal(PLAIN, date="2023-05-02")


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("x", lambda t, n: f"{n / 1e4}"),
        ("hour,x", lambda t, n: f"{n + 1},{n / 1e4}"),
        ("Month,Day,Hour,x", lambda t, n: f"{t.month},{t.day},{t.hour},{n / 1e4}"),
        ("Month,Day,Hour,x", lambda t, n: f"{t:%b},{t.day},{t.hour + 1},{n / 1e4}"),
        ("DOY,Hour,x", lambda t, n: f"{t.day_of_year},{t.hour},{n / 1e4}"),
        ("Date/Time,x", lambda t, n: f" {t:%m/%d}  {t.hour + 1:02}:00:00,{n / 1e4}"),
        ("Time stamp,x", lambda t, n: f'"{t:%b} {t.day}, {t:%I:%M %p}",{n / 1e4}'),
    ],
)
def test_a_year_with_no_year_is_addressed_by_month_and_day(read, header, line):
    content = table(header, line, "2001-01-01", 8760)
    assert read(content, date="2024-06-21", steps=1, **HOURLY) == [(171 * 24 + 9) / 1e4]
    assert read(content, {"date": "2023-02-28"}, start="23:00", steps=2, **HOURLY) == [0.1415, 0.1416]


def test_a_date_is_never_ignored(read):
    content = table("x", lambda t, n: f"{n / 100}")
    assert read.refusal(content, {"step_s": 3600, "date": "2024-01-03"}).startswith("profiles.load.date")
    assert read(content, {"step_s": 3600}, date="2024-01-03", steps=1) == [0.09]
    assert "its first day is taken as 2024-01-03" in read.notes
    months = table("month,hour,x", lambda t, n: f"{t.day},{t.hour},{n / 100}")
    assert "months but no days" in read.refusal(months, date="2024-02-10")
    assert read(months, {"where": {"month": 2}}, date="2024-02-10", steps=1) == [0.33]
    days = table("month,day,hour,x", lambda t, n: f"{t.month},{t.day},{t.hour},{n / 100}", "2000-12-30")
    assert read(days, date="2024-01-01", steps=1) == [0.57]
    assert read.refusal(days, date="2024-06-01").startswith("profiles.load.date")


def test_a_real_year_from_july_to_june_is_no_typical_one(read):
    content = table("time,x", lambda t, n: f"{t},0.5", "2020-07-01", 730, "12h")
    assert read.refusal(content, date="2021-07-05").startswith("profiles.load.date")


@pytest.mark.parametrize(("date", "hours"), [("2024-03-10", [0, 1, 3, 4]), ("2024-11-03", [0, 1, 1, 2])])
def test_one_day_plays_on_every_day_by_the_clocks(read, date, hours):
    run = {"date": date, "start": "00:00", "steps": 100, **HOURLY, **DENVER}
    clock = pd.date_range(date, periods=100, freq="h", tz="America/Denver").hour
    assert list(clock[:4]) == hours
    assert read(table("time,x", lambda t, n: f"{t:%H:%M},{n / 100}", count=24), **run) == list(clock / 100)
    tariff = read("from,price\n02:00,0.1\n07:00,0.2\n21:00,0.3\n", **run, **PRICE)
    assert tariff == [0.1 if 2 <= hour < 7 else 0.2 if 7 <= hour < 21 else 0.3 for hour in clock]


@pytest.mark.parametrize(("start", "step_s"), [("09:00", 600), ("09:10", 1500), ("09:10", 5400), ("09:00", 7200)])
@pytest.mark.parametrize(
    ("header", "line", "keys"),
    [
        ("time,x", "{0},{2}", {"values": "mean"}),
        ("time,x", "{1},{2}", {"stamps": "end"}),
        ("from,to,x", "{0},{1},{2}", {}),
        ("time,x", "{0} - {1},{2}", {}),
        ("period end,x", "{1},{2}", {}),
        ("INTERVALENDTIME,x", "{1},{2}", {}),
        ("end_time,x", "{1.value},{2}", {}),
        ("Date,Hour Ending,x", "{0:%Y-%m-%d},{3}00,{2}", {}),
        ("time,kWh", "{0},{2}", {}),
    ],
)
def test_interval_means_keep_their_energy(read, header, line, keys, start, step_s):
    means = np.random.default_rng(1).random(72).round(3)
    content = table(header, lambda t, n: line.format(t, t + pd.Timedelta("1h"), means[n], t.hour + 1))
    by_minute = means.repeat(60)[540 + int(start[3:]) :][: 8 * step_s // 60]
    assert read(content, keys, start=start, step_s=step_s, steps=8) == pytest.approx(by_minute.reshape(8, -1).mean(1))


def test_keys_overrule_what_was_assumed(read):
    content = table("period end,x", lambda t, n: f"{t},{n / 100}")
    assert read(content, step_s=1800) == [0.1, 0.1, 0.11]
    assert "assumed that each value is the mean of the interval that ends at its time" in read.notes
    assert read(content, {"stamps": "start", "values": "instant"}, step_s=1800) == [0.09, 0.095, 0.1]
    assert "assumed" not in read.notes


def test_uneven_and_missing_intervals(read):
    blocks = "from,to,x\n00:00,07:00,0.1\n07:00,10:00,0.4\n10:00,22:00,0.2\n22:00,24:00,0.3\n"
    assert read(blocks, start="06:00", step_s=7200, steps=9) == [0.25, 0.4, *[0.2] * 6, 0.3]
    assert read(PLAIN.replace("2024-05-01 10:00:00,0.1\n", ""), {"values": "mean"}, **HOURLY) == [0.09, 0.1, 0.11]
    assert "filled 1 gap" in read.notes


@pytest.mark.parametrize("first", ["2024-03-10", "2024-11-03"])
def test_true_ends_across_the_clock_changes(read, first):
    content = table("end,x", lambda t, n: f"{t:%Y-%m-%d %H:%M},{n / 100}", first, freq="30min", zone="America/Denver")
    assert read(content, date=first, start="00:00", step_s=1800, steps=9, **DENVER) == [n / 100 for n in range(1, 10)]


def test_a_reading_in_the_skipped_hour_matters_only_in_summer(read):
    content = table("time,x", lambda t, n: f"{t},{n / 100}", "2024-03-09")
    assert read(content, date="2024-03-09", steps=1, **DENVER) == [0.09]
    assert "set file_timezone to -07:00" in read.refusal(content, date="2024-03-11", **DENVER)
    assert read(content, {"file_timezone": "-07:00"}, date="2024-03-11", steps=1, **DENVER) == [0.56]
    assert read(content.replace(",0.26", ","), date="2024-03-11", steps=1, **DENVER) == [0.57]


@pytest.fixture(params=["whole", "in blocks"])
def blocks(request, monkeypatch):
    """A file of any size is read as a large one is: by a sample, then block by block."""
    if request.param == "in blocks":
        for name, size in (("BLOCK_CHARS", 700), ("WHOLE_CHARS", 100)):
            monkeypatch.setattr(text_file, name, size)


@pytest.mark.parametrize("order", [["time", "home"], ["home", "time"]])
@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_long_table_is_its_pivot(read, blocks, order, form):
    times = pd.date_range("2024-11-03", periods=60, freq="15min", tz="America/Denver")
    wide = pd.DataFrame(np.random.default_rng(0).random((60, 3)).round(3), times, ["h10", "h2", "h1"])
    long = wide.rename_axis(index="time", columns="home").stack().rename("kw").reset_index().sort_values(order)
    long["time"] = long["time"].dt.tz_localize(None)
    content = long.to_csv(index=False) if form == "csv" else long.to_parquet(index=False)
    run = {"date": "2024-11-03", "start": "00:00", "step_s": 900, "steps": 60, **DENVER}
    assert read(content, {"series": "home"}, names=["H2", "h10"], **run) == wide[["h2", "h10"]].to_numpy().tolist()
    dealt = read(content, {"series": "home", "normalize": True}, names="abcd", **run)
    assert np.allclose(dealt, (wide / wide.max())[["h1", "h2", "h10", "h1"]])
    assert "none matches other" in read.refusal(content, {"series": "home"}, names=["h1", "other"], **run)
    assert "name that column in series" in read.refusal(content, **run)


@pytest.mark.parametrize(
    "label",
    [
        lambda n: f"{n // 2:02}:{n % 2 * 30:02}",
        lambda n: f"{(n + 1) // 2 % 24}:{(n + 1) % 2 * 30:02}",
        lambda n: f"{n / 2:04.1f}",
        lambda n: f"{n + 1}",
        lambda n: f"hh_{n}",
    ],
)
def test_a_row_for_each_day(read, label):
    content = "Solar homes\nCustomer,Category,date," + ",".join(map(label, range(48))) + ",Row Quality\n"
    for home, category, day in ((h, c, d) for h in (1, 2) for d in (13, 14) for c in ("GC", "GG")):
        values = (home + (day - 13) / 2 + n / 100 if category == "GC" else 0 for n in range(48))
        content += f"{home},{category},{day}/07/2012,{','.join(map(str, values))},\n"
    keys = {"series": "Customer", "where": {"Category": "GC"}}
    assert read(content, keys, names="xy", start="23:30", step_s=900) == [[1.47, 2.47], [1.47, 2.47], [1.5, 2.5]]
    assert "by Category (GC, GG)" in read.refusal(content, {"series": "Customer"})


@pytest.mark.parametrize(
    "header",
    [
        "temp_1,temp_2",
        "V rms A,Voltage B",
        "pv_1,pv_2",
        "home_1 (kvar),home_2 (kvar)",
        "a (kW),b (kWh)",
        "qload",
        "load,WP1",
        "2024-05-01,2024-05-02",
    ],
)
def test_only_the_wanted_quantity_is_dealt(read, header):
    content = table(f"time,{header}", lambda t, n: f"{t}" + ",0.5" * (header.count(",") + 1))
    assert read.refusal(content, names="xy").startswith("profiles.load.columns")
    assert read(content, {"columns": 2}, steps=1) == [0.5]


def test_reactive_columns_are_left_out(read):
    content = table("time,H0_qload,H0_pload,G1_qload,G1_pload", lambda t, n: f"{t},-0.05,0.6,0.1,0.8")
    assert read(content, names="xy", steps=1) == [[0.6, 0.8]]
    assert read(content, names=["g1", "h0"], steps=1) == [[0.8, 0.6]]


@pytest.mark.parametrize(
    "flaw",
    ["soon,0.5", "{},0,5,7", '{},"0.5', "{},900", "{},-3", "{}Z,0.5", "{0},0.1\n{0},0.2", "2024-13-45 09:00,0.5"],
)
def test_a_flaw_refuses_the_file_only_within_the_run(read, blocks, flaw):
    content = PLAIN.replace("2024-05-02 10:00:00,0.34", flaw.format("2024-05-02 10:00:00"))
    assert read(content, **HOURLY, **PV) == [0.09, 0.1, 0.11]
    assert read(content, date="2024-05-02", start="11:00", **HOURLY, **PV) == [0.35, 0.36, 0.37]
    assert "line 36" in read.refusal(content, date="2024-05-02", **HOURLY, **PV)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: "# made up\nSite,7\n\n" + text + "Total,25.56\n" + ",\n" * 500,
        lambda text: text.replace(",", ";").replace(".", ",").encode("utf-16"),
        lambda text: text.replace(",", "   "),
        lambda text: text.replace("\n", "\r\r\n"),
        lambda text: text.replace("2024-05-03 00", "time,x\n# joined\n2024-05-03 00"),
        lambda text: (text + "Gerät,1\n").encode("cp1252"),
    ],
)
def test_untidy_files_in_blocks(read, blocks, change):
    assert read(change(PLAIN), start="00:00", steps=72, **HOURLY) == [n / 100 for n in range(72)]


@pytest.mark.parametrize("order", [1, -1])
def test_a_very_long_file_is_thinned_far_from_the_run(read, monkeypatch, order):
    monkeypatch.setattr(nearby, "MANY_LINES", 10)
    monkeypatch.setattr(text_file, "WHOLE_CHARS", 1000)
    values = np.arange(1, 8641) % 997
    values[8000] = 2000
    lines = table("", lambda t, n: f"{t},{values[n]}", "2024-03-01", 8640, "5min").splitlines(keepends=True)
    content, run = "time,x\n" + "".join(lines[::order]), {"start": "00:00", "step_s": 300, "steps": 600}
    assert read(content, {"normalize": True}, **run) == list(values[:600] / 2000)
    assert read(content, {"normalize": True}, date="2024-03-15", **run) == list(values[4032:4632] / 2000)
    assert "set file_timezone" in read.refusal(content, {"normalize": True}, date="2024-03-25", **DENVER)


def test_a_wrong_unit_shows_outside_the_run_too(read):
    content = table("time,ghi", lambda t, n: f"{t},{800 * (6 < t.hour < 18)}")
    assert read.refusal(content, start="01:00", **PV).startswith("profiles.pv.scale")


def test_no_setting_is_advised_that_gives_wrong_values(read):
    content = table("date,period,x", lambda t, n: f"{t:%Y-%m-%d},{n % 48 + 1},{n / 100}", count=96, freq="30min")
    assert "where" not in read.refusal(content, {"columns": "x"})
    hole = "".join(line for line in PLAIN.splitlines(keepends=True) if "05-02" not in line)
    assert "set max_gap_s" not in read.refusal(hole, date="2024-05-02")


def test_reading_a_file_does_not_import_pandas(tmp_path):
    (tmp_path / "x.csv").write_text("day;home;x\n" + "".join(f"13.01.2024 12:0{m};a;0,{m}\n" for m in range(9)))
    code = f"""
import sys
from cosim.scenario.loading import load_scenario
from cosim.profiles.build import build_profile
keys = {{"time.steps": 4, "profiles.load": {{"file": {str(tmp_path / "x.csv")!r}, "series": "home"}}}}
scenario = load_scenario({{"feeder": {{"model": "ieee13"}}, "inverters": "from_feeder"}}, keys)
print(build_profile(scenario, "profiles.load", ["a"]).at(2)[0], "pandas" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parents[3]).split() == [
        b"0.1",
        b"False",
    ]
