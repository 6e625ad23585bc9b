"""Exports in their publishers' layouts, with made-up data, and the right value of each."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cosim.simulation import drafts

PV, PRICE = {"key": "profiles.pv"}, {"key": "prices.grid"}
HOURLY = {"step_s": 3600}
YEAR = pd.date_range("2001-01-01", periods=8760, freq="h")
SOURCE_YEARS = (2004, 2012, 1999, 2008, 2008, 2015, 2001, 2010, 2003, 2016, 2005, 1998)


def code(time):
    """A value from which the month, the day and the hour can be read back."""
    return time.month * 50 + time.day + time.hour / 100


def codes(first, count):
    return pytest.approx([code(time) / 1000 for time in pd.date_range(first, periods=count, freq="h")])


def year_of(line, head="", foot=""):
    return head + "".join(line(time, SOURCE_YEARS[time.month - 1]) + "\n" for time in YEAR) + foot


TYPICAL = {
    "TMY3": lambda: year_of(
        lambda t, y: f"{t:%m/%d}/{y},{t.hour + 1:02}:00,1400,{code(t)},1",
        '724666,"TOWN",CO,-7.0,39.7,-105.2,1829\nDate (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),GHI (W/m^2),GHI source\n',
    ),
    "EPW": lambda: year_of(
        lambda t, y: f"{y},{t.month},{t.day},{t.hour + 1},60,?9?9E0,5.1,1.8,79,99000,0,1415,288,{code(t)},1,2,999900",
        "LOCATION,Town,CO,USA,TMY3,724666,39.7,-105.2,-7.0,1829\nDESIGN CONDITIONS,0\n"
        'COMMENTS 1,"made up"\nDATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31\n',
    ),
    "NSRDB": lambda: year_of(
        lambda t, y: f"{y},{t.month},{t.day},{t.hour},30,7,{code(t)},,,",
        "Source,Location ID,City,State,Country,Latitude,Longitude,Time Zone,Elevation,Local Time Zone\n"
        "NSRDB,1,-,-,-,39.7,-105.2,-7,1829,-7\nYear,Month,Day,Hour,Minute,DNI,GHI,,,\n",
    ),
    "PVWatts": lambda: year_of(
        lambda t, _: f'"{t.month}","{t.day}","{t.hour}","9","{4 * code(t)}"',
        '"PVWatts: Hourly PV Performance Data"\n"Lat (deg N):","39.7"\n"DC System Size (kW):","4"\n\n'
        '"Month","Day","Hour","Beam Irradiance (W/m^2)","AC System Output (W)"\n',
        '"Totals"," "," ","78840","6000000"\n',
    ),
}


@pytest.mark.parametrize("name", TYPICAL)
def test_typical_years_in_local_standard_time(read, name):
    content = TYPICAL[name]()
    assert read(content, date="2023-06-21", **HOURLY, **PV) == codes("2023-06-21 09:00", 3)
    assert f"read as {name}" in read.notes
    zone = "America/Denver" if name == "PVWatts" else "-06:00"  # The others state their own.
    titled = "Our site\n\n" + content
    assert read(titled, date="2023-06-21", timezone=zone, **HOURLY, **PV) == codes("2023-06-21 08:00", 3)
    assert read(content, {"date": "1990-12-31"}, start="23:00", **HOURLY, **PV) == codes("1990-12-31 23:00", 3)
    leap = read(content, date="2024-02-28", start="00:00", steps=72, **HOURLY, **PV)
    assert leap[24:] == codes("2023-02-28", 48)
    assert "28th plays again" in read.notes


def test_a_flaw_in_a_tmy3_sites_row_loses_only_itself(read):
    head = "Date (MM/DD/YYYY),Time (HH:MM),GHI (W/m^2)\n"
    rows = "".join(f"06/21/2004,{hour:02}:00,{hour}\n" for hour in range(1, 25))
    run = {"date": "2004-06-21", "timezone": "-06:00", "steps": 1, **HOURLY, **PV}
    assert read("1,TOWN,CO,-7.0,n/a,-105.2,1829\n" + head + rows, **run) == [0.009]
    assert read("1,TOWN,CO,n/a,39.7,-105.2,1829\n" + head + rows, **run) == [0.010]


def test_a_real_tmy3_year_agrees_with_pvlib(read):
    pvlib = pytest.importorskip("pvlib")
    path = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
    ghi = pvlib.iotools.read_tmy3(path, coerce_year=2023)[0]["ghi"].to_numpy() / 1000
    run = {"date": "2023-01-01", "timezone": "America/New_York", "start": "00:00", "step_s": 900, "steps": 35040}
    assert np.allclose(read.table({"file": path}, **run, **PV)[:, 0], ghi.repeat(4))


def test_pvgis(read):
    months = "".join(f"{month},{year}\n" for month, year in enumerate(SOURCE_YEARS, 1))
    typical = year_of(
        lambda t, y: f"{y}{t:%m%d:%H%M},2.0,{code(t)},-0.0",
        f"Latitude (decimal degrees): 45.000\nIrradiance Time Offset (h): 0.25\nmonth,year\n{months}"
        "time(UTC),T2m,G(h),Gb(n)\n",
        "\nT2m: 2-m air temperature (degree Celsius)\n\nPVGIS (c) European Union, 2001-2024\n",
    )
    run = {"date": "2023-06-21", "timezone": "Europe/Rome", "start": "09:15", "step_s": 60, "steps": 1}
    assert read(typical, **run, **PV) == codes("2023-06-21 07:00", 1)
    hourly = "Nominal power of the PV system (c-Si) (kWp):\t5.0\ntime,P,G(i),Int\n" + "".join(
        f"20200621:{hour:02}10,{100 * hour},7,0.0\n" for hour in range(24)
    )
    assert read(hourly, **HOURLY, **PV) == [0.18, 0.2, 0.22]


def test_aemo_ends_its_intervals_in_market_time_and_shortened_them(read):
    ends = [*pd.date_range("2021-09-01 00:30", "2021-10-01", freq="30min")]
    ends += [*pd.date_range("2021-10-01 00:05", "2021-10-04", freq="5min")]
    rows = "".join(f"NSW1,{end:%Y/%m/%d %H:%M:%S},7000,{end.hour * 100 + end.minute},TRADE\n" for end in ends)
    content = "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE\n" + rows
    assert read(content, date="2021-09-30", start="23:25", step_s=1200, steps=1, **PRICE) == [2.33 / 4]
    assert read(content, date="2021-10-01", step_s=300, **PRICE) == [0.905, 0.91, 0.915]
    assert read(content, date="2021-10-03", timezone="Australia/Sydney", step_s=300, **PRICE) == [0.805, 0.81, 0.815]
    assert read(content.replace(",905,", ",9999,"), date="2021-10-01", steps=1, **PRICE) == [9.999]


@pytest.mark.parametrize("first", ["2022-03-27", "2022-10-30"])
@pytest.mark.parametrize("layout", ["old", "new"])
def test_entsoe_across_the_clock_changes(read, first, layout):
    starts = pd.date_range(first, periods=48, freq="h", tz="Europe/Berlin")
    if layout == "old":
        lines = [f'"{t:%d.%m.%Y %H:%M} - {t:%d.%m.%Y} {t.hour + 1:02}:00","{n}"\n' for n, t in enumerate(starts)]
        lines[2:2] = ['"27.03.2022 02:00 - 27.03.2022 03:00",""\n'] * (first == "2022-03-27")
    else:
        stamps = [f"{t:%d/%m/%Y %H:%M:%S}" + f" ({t:%Z})" * (0 < n < 4) for n, t in enumerate(starts)]
        lines = [f'"{stamps[n]} - {stamps[n + 1]}","{n}"\n' for n in range(47)]
    content = '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]"\n' + "".join(lines)
    run = {"date": first, "start": "00:00", "steps": 40, **HOURLY, **PRICE}
    assert read(content, **run) == [n / 1000 for n in range(40)]
    assert read(content, timezone="Europe/London", **run) == [n / 1000 for n in range(1, 41)]


@pytest.mark.parametrize("first", ["2021-03-14", "2021-11-07"])
def test_ercot_across_the_clock_changes(read, first):
    run = {"date": first, "timezone": "America/Chicago", "start": "00:00", "steps": 40}
    hours = pd.date_range(first, periods=48, freq="h", tz="America/Chicago")
    native = [f"{t:%m/%d/%Y} {t.hour + 1:02}:00{' DST' * t.fold},{n / 100}\n" for n, t in enumerate(hours)]
    assert read("Hour Ending,COAST\n" + "".join(native), **run, **HOURLY) == [n / 100 for n in range(40)]
    quarters = pd.date_range(first, periods=192, freq="15min", tz="America/Chicago")
    lines = [
        f"{t:%m/%d/%Y},{t.hour + 1},{t.minute // 15 + 1},{point},{n * sign},{'NY'[t.fold]}\n"
        for n, t in enumerate(quarters)
        for point, sign in (("HB_WEST", 1), ("HB_PAN", -1))
    ]
    content = "DeliveryDate,DeliveryHour,DeliveryInterval,SettlementPointName,SettlementPointPrice,DSTFlag\n"
    content += "".join(sorted(lines, key=lambda line: line[-2] == "N"))
    assert "SettlementPointName (HB_WEST, HB_PAN)" in read.refusal(content, **run, **PRICE)
    west = {"where": {"SettlementPointName": "HB_WEST"}}
    assert read(content, west, step_s=900, **run, **PRICE) == [n / 1000 for n in range(40)]


def test_nem12(read):
    def day(date, values, quality="A"):
        return f"300,{date},{','.join(map(str, values))},{quality},,,20240703000000,\n"

    content = "100,NEM12,202407030000,FROM,TO\n200,NMI1,E1B1,1,E1,N1,M1,KWH,30,\n"
    content += day(20240701, np.arange(48) / 100) + day(20240702, [0] * 48, "V") + "400,1,24,N,,\n400,25,48,A,,\n"
    content += "200,NMI1,E1B1,2,B1,N2,M1,KWH,30,\n" + day(20240701, [0.7] * 48)
    content += "200,NMI2,E1,1,E1,N1,M2,WH,30,\n" + day(20240701, [250] * 48) + "900\n"
    assert read(content, names="xy", step_s=1200) == [[0.18, 0.25], [0.185, 0.25], [0.19, 0.25]]
    assert "scale must be 2 / the rated kW" in read.notes
    assert read(content, {"where": {"Suffix": "B1"}}, steps=1, **PV) == [0.7]
    assert read.refusal(content, **PV).startswith("profiles.pv.where")
    assert "NMI1 has no reading from 2024-07-02 00:00" in read.refusal(content, date="2024-07-02")
    finer = content.replace("WH,30,\n" + day(20240701, [250] * 48), "WH,15,\n" + day(20240701, [250] * 96))
    assert read(finer, names="xy", steps=1) == [[0.09, 0.25]]


def test_green_button(read):
    starts = pd.date_range("2023-11-05", periods=100, freq="15min", tz="America/Los_Angeles")
    content = 'Name,A HOME\nAddress,"1 MAIN ST, TOWN"\n\nTYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES\n'
    for n, t in enumerate(starts):
        content += f"Electric usage,{t:%Y-%m-%d,%H:%M,%H}:{t.minute + 14},{n / 100},kWh,$0.{n:02},\n"
    run = {"date": "2023-11-05", "timezone": "America/Los_Angeles", "start": "00:00", "step_s": 300, "steps": 300}
    assert read(content, **run) == [n // 3 / 100 for n in range(300)]
    assert "scale must be 4 / the rated kW" in read.notes
    assert read.refusal(content, **run | {"timezone": None}).startswith("profiles.load.timezone")


def test_midc_keeps_standard_time(read):
    content = "DATE (MM/DD/YYYY),MST,x\n" + "".join(f"07/14/2018,{h:02}:00,{h / 100}\n" for h in range(24))
    assert read(content, timezone="America/Denver", steps=1) == [0.08]


CASES = {  # what each gives, from its first step on
    "date_ignored": ("available_kw", [750, 724]),
    "hour_ending_clock": ("available_kw", [131, 383, 609]),
    "interval_ending_price": ("grid_price", [5, 0.05, 0.05]),
    "preamble_as_header": ("available_kw", [793]),
    "interval_means": ("available_kw", [0] * 6 + [1000] * 6),
    "day_rows": ("load_kw", [231, 1039.5, 1039.5, 1039.5, 231]),
    "reactive_dealt": ("load_kw", [693, 693]),
    "real_price_as_marker": ("grid_price", [0.04, -0.99999, -0.99999, 0.04]),
    "spring_blank_row": ("grid_price", [0.112, 0.113]),
    "dst_suffix": ("load_kw", [577.5, 577.5]),
    "typical_year": ("available_kw", [1000, 966, 866, 707, 500, 259, *[0] * 13, 259, 500, 707, 866, 966, 1000, 966]),
}


@pytest.mark.parametrize("name", CASES)
def test_shared_cases(shared, name):
    case, (quantity, expected) = drafts.read(shared / "cases" / "files" / name / "s.yaml").prepare(), CASES[name]
    assert case.layout.loads[0].name == "671"
    found = [np.ravel(getattr(case.inputs.at(step), quantity))[0] for step in range(len(expected))]
    assert found == pytest.approx(expected, rel=1e-3)
