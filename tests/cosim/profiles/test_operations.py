"""Counters, held states, sums, energies, nights, and what the lines above a header say."""

import numpy as np
import pandas as pd
import pytest

PV = {"key": "profiles.pv"}
DAY = {"date": "2024-06-21", "start": "00:00", "step_s": 3600, "steps": 24}


def sunny(minutes, days=3, seed=0):
    """The mean kW of a 5 kW plant in each interval, from 20 June, under seeded cloud."""
    starts = pd.date_range("2024-06-20", periods=days * 1440 // minutes, freq=f"{minutes}min")
    hours = starts.hour + (starts.minute + minutes / 2) / 60
    clear = 5 * np.maximum(np.sin((hours.to_numpy() - 5) / 16 * np.pi), 0) * (hours > 5)
    return pd.Series(clear * np.random.default_rng(seed).uniform(0.6, 1, len(starts)), starts).round(3)


def by_hour(kw):
    return (kw["2024-06-21"].resample("h").mean() / 5).tolist()


def text(series, name="x", above=""):
    return above + series.rename(name).rename_axis("time").to_csv(na_rep="NaN")


@pytest.mark.parametrize("minutes", [5, 15, 60])
@pytest.mark.parametrize("habit", ["lifetime", "daily", "asleep", "no rows", "zeros", "newest first"])
def test_a_counter_gives_the_power_that_it_counted(read, minutes, habit):
    kw = sunny(minutes, seed=minutes)
    kwh = (kw * minutes / 60).shift(1, fill_value=0)
    total = kwh.groupby(kwh.index.date).cumsum() if habit == "daily" else 41_000 + kwh.cumsum()
    dark = (total.index.hour < 4) | (total.index.hour > 21)
    total = {"asleep": total.mask(dark), "no rows": total[~dark], "zeros": total.mask(dark, 0)}.get(habit, total)
    content = text(total[::-1] if habit == "newest first" else total, "E (kWh)")
    for keys in ({}, {"normalize": True}, {"scale": 0.2}):
        assert read.refusal(content, keys, **DAY, **PV).startswith("profiles.pv.values")
    assert read(content, {"values": "counter", "scale": 0.2}, **DAY, **PV) == pytest.approx(by_hour(kw), abs=1e-6)
    peaked = read(content, {"values": "counter", "normalize": True}, **DAY, **PV)
    assert peaked == pytest.approx(np.array(by_hour(kw)) * 5 / kw.max(), abs=1e-6)


def test_a_counter_keeps_its_energy_across_a_short_gap_and_refuses_a_long_one(read):
    def rows(*totals):
        return "time,kWh\n" + "".join(f"09:{5 * n:02},{total}\n" for n, total in enumerate(totals))

    keys, run = {"values": "counter", "scale": 0.1}, {"step_s": 300, "steps": 4}
    assert read(rows(10, 11, "", 12, 12.5), keys, **run) == [1.2, 0.6, 0.6, 0.6]
    assert "spread over missing readings" in read.notes
    assert read(rows(10, 11, 10.5, 10, 11), keys, **run) == [1.2, -0.6, -0.6, 1.2]  # a net meter
    assert read.refusal(rows(10, 11, "", "", "", "", 12, 13), keys, **run).startswith("profiles.load.max_gap_s")
    assert "set time.steps to 2" in read.refusal(rows(10, 11, 12), keys, **run)


@pytest.mark.parametrize(("full_scale", "per_kwh"), [(100_000, 1), (1000, 1), (2**16, 1000), (2**32 / 1000, 1)])
def test_a_counter_that_wraps_loses_no_energy(read, full_scale, per_kwh):
    kw = sunny(15)
    total = (kw * per_kwh / 4).shift(1, fill_value=0).cumsum()
    content = text((total - total["2024-06-21 11:00"] + 0.4 * per_kwh) % full_scale, "Reading")
    assert "set values to counter" in read.refusal(content, {"normalize": True}, **DAY)
    assert read(content, {"values": "counter", "scale": 0.2 / per_kwh}, **DAY) == pytest.approx(by_hour(kw), abs=1e-6)
    assert "wraps at" in read.notes


@pytest.mark.parametrize("fault", ["lower meter", "higher meter", "set back", "one low reading", "zeroed at midnight"])
def test_a_break_in_a_counter_is_no_power(read, fault):
    times = pd.date_range("2024-06-20", periods=288, freq="15min")
    total = pd.Series(41_000 + np.arange(288) / 2, times)  # 2 kW
    later = times >= "2024-06-21 12:00"
    total = {
        "lower meter": total - 30_000 * later,
        "higher meter": total + 30_000 * later,
        "set back": total - 10 * later,
        "one low reading": total.mask(times == "2024-06-21 12:00", 12.3),
        "zeroed at midnight": pd.Series(np.arange(288) % 96 / 2, times),
    }[fault]
    assert read(text(total, "kWh"), {"values": "counter", "normalize": True}, **DAY) == [1] * 24


def test_a_counter_is_told_in_any_column_and_despite_a_slip(read):
    kw = sunny(15)
    total = 41_000 + (kw / 4).cumsum()
    total["2024-06-21 02:00"] -= 0.01
    beside = pd.DataFrame({"a": kw, "b": total}).rename_axis("time").to_csv()
    for content, keys in ((text(total, "Yield"), {}), (text(total, "kWh"), {"stamps": "end"}), (beside, {})):
        assert "only rises" in read.refusal(content, keys | {"normalize": True}, names="ab", **DAY)


@pytest.mark.parametrize("name", ["load", "total_load", "GHI", "value"])
@pytest.mark.parametrize(("first", "last", "spacing"), [(1000, 1400, "min"), (1000, 1010, "min"), (0, 1000, "h")])
def test_a_ramp_is_played_as_it_is(read, name, first, last, spacing):
    ramp = pd.Series(np.linspace(first, last, 25), pd.date_range("2024-06-21", periods=25, freq=spacing))
    run = DAY | {"step_s": pd.Timedelta(1, spacing).total_seconds()}
    assert read(text(ramp, name), {"scale": 0.001, "columns": name}, **run) == pytest.approx(
        (ramp[:24] / 1000).tolist()
    )


@pytest.mark.parametrize(("period_min", "noise"), [(400, 0), (60, 0), (400, 0.05)])
def test_uneven_samples_are_joined_by_lines(read, period_min, noise):
    minutes = np.cumsum([0, *[1, 1, 1, 6] * 20])
    values = 0.5 + 0.3 * np.sin(2 * np.pi * minutes / period_min) + np.random.default_rng(0).normal(0, noise, 81)
    content = text(pd.Series(values, pd.Timestamp("2024-06-21 09:00") + pd.to_timedelta(minutes, "min")))
    assert read(content, steps=60) == pytest.approx(np.interp(range(60), minutes, values))
    assert "set values to held" in read.notes


@pytest.mark.parametrize(
    ("minutes", "states"),
    [([0, 1, 2, 11, 12, 21, 22], [20, 21, 22, 300, 23, 310, 24]), ([0, 9, 10, 18, 25, 26, 33], [0, 1, 0, 1, 0, 1, 0])],
)
def test_brief_or_recurring_states_are_not_joined_by_lines(read, minutes, states):
    content = "time,x\n" + "".join(f"09:{minute:02},{state}\n" for minute, state in zip(minutes, states, strict=True))
    assert "set values to held" in read.refusal(content, {"scale": 0.003}, steps=22)


def test_a_run_that_starts_before_the_days_first_row_is_told_when_it_can(read):
    kw = sunny(60).loc["2024-06-21"]
    content = text(kw[kw > 0] / 5)
    assert "set time.start to 05:00 or later" in read.refusal(content, **DAY, **PV)
    assert read(content, **DAY | {"start": "05:00", "steps": 3}, **PV) == pytest.approx(by_hour(kw)[5:8])


def test_one_inverter_may_wake_before_another(read):
    kw = sunny(15)
    both = pd.DataFrame({"inv1": kw.mask(kw == 0), "inv2": kw.mask(kw < 0.7)})
    content = both.rename_axis("time").to_csv()
    expected = by_hour(both.fillna(0).sum(axis=1) / 2)
    assert read(content, {"sum": True, "scale": 0.1, "stamps": "start"}, **DAY, **PV) == pytest.approx(expected)


def test_a_scale_for_irradiation_may_hold_a_plants_losses(read):
    kw = sunny(30)
    played = read(text(kw * 100, "GHI (Wh/m2)"), {"scale": 0.002 * 0.7}, **DAY, **PV)
    assert played == pytest.approx(by_hour(0.7 * kw)) and "allow for the interval" in read.notes


def test_a_constant_is_played_beside_an_empty_column_unless_it_is_an_identifier(read):
    content = "time,x,remark\n09:00,0.5,\n09:01,0.5,\n09:02,0.5,\n"
    assert read(content) == [0.5] * 3
    assert "no column holds data" in read.refusal(content.replace("0.5", "1"))


def test_two_counters_add_up(read):
    content = "time,T1 (kWh),T2 (kWh)\n09:00,10,50\n10:00,11,50\n11:00,11.5,50.2\n12:00,11.5,52\n"
    assert read(content, {"values": "counter", "sum": True}, step_s=3600) == [1, 0.7, 1.8]


@pytest.mark.parametrize("seed", range(4))
def test_a_state_holds_until_it_changes(read, seed):
    rng = np.random.default_rng(seed)
    seconds = np.cumsum([0, *rng.choice([7, 20, 45, 400, 5000], 60)])
    states = pd.Series(rng.permutation(61) / 100, pd.Timestamp("2024-06-21") + pd.to_timedelta(seconds, "s"))
    expected = states.resample("s").ffill().resample("10min").mean()[:36].tolist()
    run = DAY | {"step_s": 600, "steps": 36}
    assert "set values to held" in read.refusal(text(states), **run)
    assert read(text(states), {"values": "held"}, **run) == pytest.approx(expected)
    assert read(text(states).replace("time", "last_changed"), **run) == pytest.approx(expected)


def test_each_series_of_a_log_keeps_its_own_state_and_an_unknown_one_is_a_gap(read):
    content = "id,x,time\na,0.1,09:00\nb,0.5,09:00\na,0.3,09:30\nb,0.7,10:45\na,0.2,11:00\n"
    keys = {"values": "held", "series": "id"}
    assert read(content, keys, names="ab", step_s=3600) == [[0.2, 0.5], [0.3, 0.55], [0.2, 0.7]]
    assert read(content, keys | {"sum": True}, step_s=3600) == [0.7, 0.85, 0.9]
    unknown = content.replace("0.3", "unavailable")
    assert "a has no reading from 09:30" in read.refusal(unknown, keys, names="ab", step_s=3600)


def test_a_sum_is_normalized_by_its_own_peak(read):
    content = "time,L1,L2\n09:00,1,3\n09:01,3,2\n09:02,2,0\n09:03,4,6\n"
    assert read(content, {"sum": True, "normalize": True}, names="xy") == [[0.4] * 2, [0.5] * 2, [0.2] * 2]
    mixed = content.replace("L1,L2", "a (W),b (kW)")
    assert "are in kw, w" in read.refusal(mixed, {"sum": True, "columns": [2, 3]})


def test_a_listed_column_that_nothing_plays_is_named(read):
    content = "time,east,west\n09:00,0.1,0.3\n09:01,0.2,0.2\n09:02,0.3,0.0\n"
    keys = {"columns": ["east", "west"]}
    assert read(content, keys, **PV) == [0.1, 0.2, 0.3]
    assert "nothing plays west; sum would add them up" in read.notes
    assert read(content, keys | {"sum": True}, **PV) == [0.4, 0.4, 0.3]
    assert read(content.replace("east", "Normal"), names="xy", **PV)[0] == [0.1, 0.3]


def test_the_parts_of_the_irradiance_add_up_unless_one_is_normal_to_the_sun(read):
    content = "time,direct,diffuse\n09:00,0.1,0.3\n09:01,0.2,0.2\n09:02,0.3,0.0\n"
    assert read.refusal(content, names="xy", **PV).startswith("profiles.pv.sum")
    assert read(content, {"sum": True}, **PV) == [0.4, 0.4, 0.3]
    assert read(content, {"sum": False}, **PV) == [0.1, 0.2, 0.3]
    assert read.refusal(content.replace("direct", "DNI"), {"columns": [2, 3]}, **PV).startswith("profiles.pv.plant")


def test_a_total_that_is_logged_as_it_changes_is_a_counter_and_no_state(read):
    minutes = np.cumsum([0, *[1, 1, 1, 1, 56] * 4])
    content = text(pd.Series(900 + minutes / 60, pd.Timestamp("2024-06-21") + pd.to_timedelta(minutes, "min")))
    content, run = content.replace("time", "last_changed"), DAY | {"steps": 3}
    assert "set values to counter" in read.refusal(content, {"normalize": True}, **run)
    assert read(content, {"values": "counter"}, **run) == [1, 1, 1]


def test_where_takes_a_list(read):
    content = "time,r,x\n09:00,day,0.1\n09:00,out,9\n09:01,day,0.2\n09:01,out,9\n09:02,night,0.3\n09:02,out,9\n"
    keys = {"where": {"r": ["day", "night"]}}
    assert "by r (day, out, night), with one value or a list" in read.refusal(content, {"scale": 1})
    assert read(content, keys) == [0.1, 0.2, 0.3]
    assert "did you mean 'night'" in read.refusal(content, {"where": {"r": ["day", "nihgt"]}})
    both = content + "09:01,night,0.4\n"
    assert read.refusal(both, keys).startswith("profiles.load.sum")
    assert read(both, keys | {"sum": True}) == [0.1, 0.6, 0.3]


@pytest.mark.parametrize(
    ("name", "above", "per_kw", "keys"),
    [
        ("E (kWh)", "", 1 / 4, {"values": "energy", "scale": 0.2}),
        ("E (kWh)", "", 1 / 4, {"scale": 0.8}),  # as the first releases asked
        ("GHI (Wh/m\N{SUPERSCRIPT TWO})", "", 50, {"scale": 0.001}),
        ("GHI (Wh/m2)", "", 50, {"scale": 0.004}),
        ("GHI", "# 2. GHI. Global irradiation (Wh/m2)\n", 50, {"scale": 0.001}),
        ("H [MJ m-2]", "", 0.18, {"scale": 1 / 3.6}),
        ("GHI (kWh/m2)", "", 0.05, {}),
    ],
)
def test_energy_in_each_interval_as_power(read, name, above, per_kw, keys):
    kw = sunny(15)
    assert read(text(kw * per_kw, name, above), keys, **DAY, **PV) == pytest.approx(by_hour(kw))


@pytest.mark.parametrize("stamp", ["{0:%FT%T}.0/{1:%FT%T}.0", "{0:%FT%R}Z/{1:%FT%R}Z", "{0:%FT%T}/PT15M"])
def test_an_iso_interval_is_a_mean_from_its_start(read, stamp):
    kw = sunny(15)
    content = text(kw.rename(lambda start: stamp.format(start, start + pd.Timedelta("15min"))))
    assert read(content, {"scale": 0.2}, **DAY | {"step_s": 300, "steps": 288}, **PV) == pytest.approx(
        (kw["2024-06-21"] / 5).repeat(3).tolist()
    )


@pytest.mark.parametrize("minutes", [5, 60])
@pytest.mark.parametrize("days", [slice(None), slice("2024-06-21", "2024-06-21")])
def test_a_night_without_readings_is_dark_but_a_lost_afternoon_is_a_gap(read, minutes, days):
    kw, keys = sunny(minutes), {"scale": 0.2, "stamps": "start"}
    awake = kw.mask(kw == 0)[days]
    assert read(text(awake), keys, **DAY, **PV) == pytest.approx(by_hour(kw))
    assert "with no readings as zero" in read.notes
    if days == slice(None):
        assert read(text(awake.dropna()), keys, **DAY, **PV) == pytest.approx(by_hour(kw))
    assert "no reading" in read.refusal(text(awake), keys, **DAY)  # a load does not sleep
    for lost in (("2024-06-21 15:00", "2024-06-21 23:00"), ("2024-06-21 10:00", "2024-06-21 14:00")):
        broken = awake.copy()
        broken[lost[0] : lost[1]] = np.nan
        assert "no reading" in read.refusal(text(broken), keys, **DAY, **PV)


@pytest.mark.parametrize(
    ("above", "hours_ahead"),
    [
        ("# Units: time in UTC, local_time in Asia/Tokyo", 0),
        ("# Time reference: Universal time (UT)", 0),
        ("All timestamps are in GMT", 0),
        ("Times are UTC", 0),
        ("# all times UTC", 0),
        ("# Timestamps: UTC", 0),
        ("# UTC", 0),
        ("Dates (month/day/year): 06/20/2024 through 06/22/2024 in UTC", 0),
        ("Time zone:,America/New_York", -4),
        ("Timezone: (UTC-05:00) America/New_York", -4),
        ("# timezone = UTC+05:30", 5.5),
        ('# {"tz": "Europe/London"}', 1),
        ("Time zone,-7", -7),
        ("Zeitzone: CET/CEST", 2),
        ("Time Zone: PST", -8),
        ("site,timezone,height\nroof,Asia/Tokyo,12 m\n", 9),
        ("latitude,utc_offset_seconds,timezone\n52.5,3600,Europe/Berlin\n", 1),
        ("Exported at 12:00 UTC", 2),
        ("Time zone: plant time", 2),
        ("Time zone: (UTC+01:00) Amsterdam", 2),
    ],
)
def test_a_zone_above_the_header(read, above, hours_ahead):
    times = pd.date_range("2024-06-20", periods=144, freq="30min")
    content = text(pd.Series((times.hour + times.minute / 60) / 100, times), above=above + "\n")
    run = DAY | {"start": "12:00", "step_s": 1800, "steps": 1, "timezone": "Europe/Berlin"}
    assert read(content, **run) == [(10 + hours_ahead) / 100]
    assert ("not understood" in read.notes) == above.endswith(("plant time", "Amsterdam"))
    assert read(content, {"file_timezone": "UTC"}, **run) == [0.1]


@pytest.mark.parametrize(("header", "extra"), [("channel", "1"), ("version", "0.5"), ("k", "{}"), ("", "1")])
def test_a_constant_or_an_index_takes_no_turn(read, header, extra):
    content = f"{header},time,reading\n" + "".join(f"{extra.format(n)},09:0{n},0.{n}\n" for n in range(5))
    assert read(content, names="xy") == [[0, 0], [0.1, 0.1], [0.2, 0.2]]


def test_an_empty_home_keeps_its_turn(read):
    assert read("time,home_1,home_2\n09:00,0,0.1\n09:01,0,0.2\n", names="xy", steps=1) == [[0, 0.1]]


def test_round_thousands_with_a_dot_are_not_taken_for_decimals(read):
    content = "time;W\n09:00;200\n09:01;3.000\n09:02;210\n"
    assert read.refusal(content, {"scale": 0.001}).startswith("profiles.load.decimal")
    assert read(content, {"scale": 0.001, "decimal": ","}) == [0.2, 3, 0.21]
    assert read(content.replace(";", ","), {"scale": 0.001}) == [0.2, 0.003, 0.21]
