"""Which values a file gives to which name and step, and what is refused or reported."""

import pickle

import pytest

PV = {"key": "profiles.pv"}
PRICE = {"key": "prices.grid"}


def minutes(*values, header="time,x"):
    """Rows a minute apart from 09:00. None leaves a row out."""
    lines = (f"{9 + m // 60:02}:{m % 60:02},{value}\n" for m, value in enumerate(values) if value is not None)
    return header + "\n" + "".join(lines)


def test_a_step_takes_the_mean_of_its_half_open_interval(read):
    assert read(minutes(0.1, 0.3, 0.5, 0.9, 1.0, 0.0), step_s=120) == [0.2, 0.7, 0.5]


def test_coarser_power_is_interpolated_and_coarser_prices_are_held(read):
    content = minutes(0.2, 0.6, 0.4)
    assert read(content, step_s=30, steps=6) == [0.2, 0.4, 0.6, 0.5, 0.4, 0.4]
    assert "held to the end" in read.notes
    assert read(content, step_s=30, steps=6, **PRICE) == [0.2, 0.2, 0.6, 0.6, 0.4, 0.4]
    assert read(content, start="09:00:15", step_s=30) == [0.3, 0.5, 0.55]


def test_a_tariff_lists_only_its_changes(read):
    content = "from,price\n00:00,0.1\n07:00,0.2\n16:00,0.5\n21:00,0.1\n"
    assert read(content, start="00:00", step_s=3600, steps=24, **PRICE) == [0.1] * 7 + [0.2] * 9 + [0.5] * 5 + [0.1] * 3
    assert read("00:00,0.1\n07:00,0.2\n", start="23:00", **PRICE) == [0.2] * 3
    assert "set time.steps to 24" in read.refusal(content, start="00:00", step_s=3600, steps=25, **PRICE)


def test_hours_counted_from_one(read):
    content = "date,hour,price\n" + "".join(f"2024-01-31,{hour},{hour / 100}\n" for hour in range(1, 25))
    assert read(content, step_s=3600, **PRICE) == [0.1, 0.11, 0.12]


@pytest.mark.parametrize("header", ["time,S2,s1,spare", "time,Load.s2,S 1 (pu),spare", "time,s2_kW,S1_kW,spare"])
def test_columns_go_by_name(read, header):
    assert read(minutes(*["0.2,0.1,0.9"] * 2, header=header), names=["s1", "S2"], steps=1) == [[0.1, 0.2]]


def test_names_above_a_row_of_units(read):
    content = minutes(*["0.2,0.1"] * 2, header=",s2,s1\ntime,pu,pu")
    assert read(content, names=["s1", "s2"], steps=1) == [[0.1, 0.2]]


def test_names_that_are_numbers_are_names_first(read):
    assert read(minutes(*["0.2,0.1"] * 2, header="time,671,2"), names=["2", "671"], steps=1) == [[0.1, 0.2]]


def test_other_columns_are_dealt_in_turn(read):
    content = minutes(*["0.1,0.2"] * 2, header="time,north,south")
    assert read(content, names="xyz", steps=1) == [[0.1, 0.2, 0.1]]
    assert "north to x, south to y, north to z" in read.notes
    assert read(content, {"columns": ["South", 2]}, names="xyz", steps=1) == [[0.2, 0.1, 0.2]]


def test_numbered_columns_are_dealt_by_number(read):
    content = minutes(*["0.1,1.0,0.2"] * 2, header="time,home_1,home_10,home_2")
    assert read(content, names="xyz", steps=1) == [[0.1, 0.2, 1.0]]


def test_a_partial_match_is_refused_until_columns_settles_it(read):
    content, names = minutes(*["0.1,0.2"] * 2, header="time,s1,s9"), ["s1", "s2"]
    assert "none matches s2" in read.refusal(content, names=names)
    assert read(content, {"columns": [3, 2]}, names=names, steps=1) == [[0.2, 0.1]]
    assert read(content, {"columns": "s1"}, names=names, steps=1) == [[0.1, 0.1]]


@pytest.mark.parametrize(
    ("header", "row"),
    [("time,load,pv", "0.1,0.2"), ("time,p,pf", "0.1,0.9"), ("time,Mean,Max", "0.1,0.9"), ("time,east,roof", "0.1,25")],
)
def test_unlike_columns_are_not_dealt(read, header, row):
    message = read.refusal(minutes(row, row, row, header=header), {"normalize": True}, names="xy")
    assert message.startswith("profiles.load.columns")


def test_an_empty_column_does_not_shift_the_others(read):
    content = minutes(*["0.1,,0.3"] * 3, header="time,home_1,home_2,home_3")
    assert "home_2 holds no readings" in read.refusal(content, names="xy")


def test_a_price_takes_one_column(read):
    assert read(minutes(*["0.1,0.3"] * 3, header="time,Feed-in,Grid price"), **PRICE) == [0.3] * 3
    assert "buy, sell" in read.refusal(minutes(*["0.3,0.1"] * 3, header="time,buy,sell"), **PRICE)


def test_wrong_column_names_get_the_nearest(read):
    assert "did you mean 'power'?" in read.refusal(minutes(1, 1, 1, header="time,power"), {"columns": "pwer"})


def test_units_must_be_settled(read):
    assert "line 3: x reaches 900 times" in read.refusal(minutes(800, 900, 450), **PV)
    assert read(minutes(800, 900, 450), {"scale": 1e-3}, **PV) == [0.8, 0.9, 0.45]
    assert read(minutes(800, 900, 450, 1000), {"normalize": True, "scale": 0.5}, **PV) == [0.4, 0.45, 0.225]
    assert "profiles.load.scale" in read.refusal(minutes(4, 5, 6))
    assert read(minutes(4, 5, 6), {"scale": 1}) == [4, 5, 6]
    assert "per MWh" in read.refusal(minutes(31, 28, -4), **PRICE)
    assert "per MWh" in read.refusal(minutes(0.5, 0.1, -0.2, header="time,price\n,EUR/MWh"), **PRICE)
    assert read(minutes(31, 28, -4), {"scale": 1e-3}, **PRICE) == [0.031, 0.028, -0.004]


def test_negative_pv(read):
    assert read(minutes(-0.01, 0.4, -0.02, 0.0), step_s=120, steps=2, **PV) == [0.2, 0]
    assert "2 negative" in read.notes
    assert "negative scale" in read.refusal(minutes(-0.5, -0.6, -0.7), **PV)
    assert read(minutes(-0.5, -0.6, -0.7), {"scale": -1}, **PV) == [0.5, 0.6, 0.7]


@pytest.mark.parametrize("hole", [None, "", "NaN", "#N/A", "inf", -9999, "-9999.9", 9999, -999, 65535, "about 3"])
@pytest.mark.parametrize("key", ["profiles.load", "profiles.pv", "prices.grid"])
def test_short_gaps_are_filled_and_reported_and_long_ones_refused(read, key, hole):
    assert read(minutes(0.2, hole, 0.4, 0.4, 0.4), key=key) == [0.2, 0.2 if key == "prices.grid" else 0.3, 0.4]
    assert "filled 1 gap" in read.notes
    assert "line 3" in read.notes
    long = minutes(0.2, 0.2, *[hole] * 11, 0.2, 0.2)
    assert read.refusal(long, key=key).startswith(f"{key}.max_gap_s")
    assert read(long, {"max_gap_s": 660}, key=key) == [0.2] * 3
    assert read(long, key=key, steps=2) == [0.2] * 2
    assert "gap" not in read.notes


def test_a_file_must_cover_the_run(read):
    assert "set time.steps to 3 or fewer" in read.refusal(minutes(1, 1, 1), steps=4)
    assert "covers 09:00 to 09:02, but the run starts at 08:59" in read.refusal(minutes(1, 1, 1), start="08:59")
    assert "starts at 09:03" in read.refusal(minutes(1, 1, 1), start="09:03")


def test_several_rows_for_one_time(read):
    content = "time,node,price\n" + "".join(f"09:0{m},A,0.1\n09:0{m},B,0.2\n" for m in range(3))
    assert "where, by node (A, B)" in read.refusal(content, **PRICE)
    assert read(content, {"where": {"Node": "b"}}, **PRICE) == [0.2] * 3
    assert "use one of A, B" in read.refusal(content, {"where": {"node": "C"}}, **PRICE)
    assert read(content.replace("0.2", "0.1"), **PRICE) == [0.1] * 3
    assert "3 repeated" in read.notes


def days(*dates):
    """Hourly rows, whose value is the day's number plus a hundredth of the hour."""
    return "time,x\n" + "".join(f"{date} {h:02}:00,{d + h / 100}\n" for d, date in enumerate(dates) for h in range(24))


def test_several_days(read):
    content = days("2024-01-31", "2024-02-01", "2024-02-02")
    assert read(content, start="23:00", step_s=3600) == [0.23, 1.0, 1.01]
    assert "set date for another day" in read.notes
    assert read(content, {"date": "2024-02-01"}, start="23:00", step_s=3600) == [1.23, 2.0, 2.01]
    assert read(content, step_s=3600, steps=50)[-1] == 2.1
    assert "profiles.load.date" in read.refusal(content, {"date": "2024-02-03"})


def test_day_and_month(read):
    assert read(days("01/02/2024"), step_s=3600) == [0.09, 0.1, 0.11]
    assert read(days("01/02/2024", "02/02/2024"), start="23:00", step_s=3600) == [0.23, 1.0, 1.01]
    assert "day first" in read.notes
    content, date = days("01/02/2024", "02/01/2024"), {"date": "2024-02-01"}
    assert "line 2: '01/02/2024 00:00' could have" in read.refusal(content, date)
    assert read(content, date | {"day_first": True}, steps=1) == [0.09]
    assert read(content, date | {"day_first": False}, steps=1) == [1.09]
    assert read(content.replace("time", "time (MM/DD/YYYY)"), date, steps=1) == [1.09]


def test_a_utc_file_against_a_local_run(read):
    content, denver = days("2024-07-01"), {"timezone": "America/Denver"}
    for in_utc in (content.replace(":00,", ":00Z,"), content.replace("time", "time_utc")):
        assert read(in_utc, steps=1) == [0.09]
        assert "set timezone" in read.notes
        assert read(in_utc, denver, steps=1) == [0.15]
    assert read(content, denver, steps=1) == [0.09]
    assert read(content.replace("time", "time (UTC-7)"), denver, steps=1) == [0.08]
    assert read(content, denver | {"file_timezone": "-07:00"}, steps=1) == [0.08]


@pytest.mark.parametrize(
    ("date", "hours", "offsets"),
    [("2024-03-31", (0, 1, 3, 4, 5), (1, 1, 2, 2, 2)), ("2024-10-27", (0, 1, 2, 2, 3), (2, 2, 2, 1, 1))],
)
@pytest.mark.parametrize("order", [1, -1])
def test_daylight_saving_days_run_in_elapsed_time(read, date, hours, offsets, order):
    values, run = [0.1, 0.2, 0.3, 0.4, 0.5], {"start": "00:00", "step_s": 3600, "steps": 5}
    rows = list(zip(hours, offsets, values, strict=True))[::order]
    stated = "".join(f"{date}T0{hour}:00+0{offset}:00,{value}\n" for hour, offset, value in rows)
    bare = "".join(f"{date} 0{hour}:00,{value}\n" for hour, _, value in rows)
    assert read(stated, **run) == values
    assert read(bare, {"timezone": "Europe/Berlin"}, **run) == values
    assert "clocks change" in read.notes
    assert read(bare, {"timezone": "Europe/Berlin"}, start="03:00", steps=1) == [values[hours.index(3)]]
    if date == "2024-10-27":
        assert read.refusal(bare, **run).startswith("profiles.load.timezone")
    else:
        read(bare, **run)
        assert "set timezone" in read.notes


def test_sun_far_from_noon_is_reported(read):
    content = "".join(f"2024-01-01 {hour}:00,{max(0, 1 - abs(hour - 19) / 4)}\n" for hour in range(24))
    assert read(content, steps=1, **PV) == [0]
    assert "centred on 19:00" in read.notes
    assert read(content, {"file_timezone": "UTC", "timezone": "America/Denver"}, steps=1, **PV) == [0.25]
    assert "centred" not in read.notes


def test_elapsed_times_begin_at_start(read):
    content = "time_s,x\n0,0.1\n60,0.2\n120,0.3\n"
    assert read.refusal(content).startswith("profiles.load.start")
    assert read(content, {"start": "09:00"}) == [0.1, 0.2, 0.3]


def test_a_logger_on_standard_time(read):
    assert "set file_timezone" in read.refusal(days("2024-03-31"), {"timezone": "Europe/Berlin"})


def test_size_does_not_grow_with_steps_times_names(read):
    names = [f"s{index}" for index in range(2400)]
    path = read.folder / "wide.csv"
    path.write_text(",".join(["time", *names]) + "".join(f"\n{h}:00" + f",{h / 20}" * 2400 for h in range(15)))
    profile = read.profile({"file": path}, names=names, start="00:00", step_s=1, steps=50_000)
    assert len(pickle.dumps(profile)) < 1_000_000
    assert profile.at(45_000) == pytest.approx([12.5 / 20] * 2400)
