"""One series, written in many ways, reads as the same values."""

import datetime as dt
import io

import openpyxl
import pandas as pd
import pytest

from cosim.profiles import values
from cosim.profiles.tables import opening, records

VALUES = [0.25, 0.5, 0.75]
TIMES = [dt.datetime(2024, 1, 31, 9, minute) for minute in range(3)]
CLEAN = "time,load\n09:00,0.25\n09:01,0.5\n09:02,0.75\n"


def rows(template, header=""):
    return header + "".join(template.format(m=minute, v=value) + "\n" for minute, value in enumerate(VALUES))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("load", "Last à 20 °C").encode("cp1252"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\r\n\r\n") + ",,\n",
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "# " + CLEAN,
        "```csv\n" + CLEAN + "```\n",
        "Feeder 7, north\nExported,2024-02-01 10:00\nRows,3\n\n" + CLEAN + "Total,1.5\n",
        CLEAN.replace("load\n", "load\nhh:mm,pu\n"),
        CLEAN.replace("09:01", "time,load\n09:01"),
        CLEAN.replace("09:01", "# restart\n09:01"),
        CLEAN.replace("time,load\n", ""),
        'time,load\n"09:00","0,25"\n"09:01","0,5"\n"09:02","0,75"\n',
        "time,load\n09:00,25%\n09:01,50 %\n09:02,7.5e-1\n",
        "load,time\n0.75,09:02\n0.5,09:01\n0.25,09:00\n",
        "time,load\n09:01,0.5\n09:02,0.75\n09:00,0.25\n",
        rows("{m},09:0{m},{v}", ",time,load\n"),
        rows("1276,10{m},09:0{m},{v},ok", "SiteID,RECORD,time,load,remark\n"),
        rows("2024-01-31 09:0{m} {v}", "time load\n"),
        rows("2024-01-31 09:0{m} {v}", "date time load\n"),
        rows("2024-01-31,09:0{m},{v}", "Date,Time,load\n"),
        rows("09:0{m},31.01.2024,{v}"),
        rows("2024-01-31 00:00:00,09:0{m},{v}", "Date,Time,load\n"),
        rows("20240131,90{m},{v}", "date,time,load\n"),
        rows("45322,09:0{m},{v}", "date,time,load\n"),
        rows("2024,1,31,9,{m},{v}", "Year,Month,Day,Hour,Minute,load\n"),
        rows("9,{m},{v}", "hour,minute,load\n"),
        rows("0 days 09:0{m}:00,{v}"),
        rows("54{m},{v}", "time (min),load\n"),
        rows("2024-01-31 09:0{m},2024-01-31 10:0{m},{v}", "IntervalStart,IntervalEnd,load\n"),
        "Interval ending,load\n09:01,0.25\n09:02,0.5\n09:03,0.75\n",
        "time_s,load\n32400,0.25\n32460,0.5\n32520,0.75\n",
        "1706691600,0.25\n1706691660,0.5\n1706691720,0.75\n",
        "timestamp,load\n1706691600000,0.25\n1706691660000,0.5\n1706691720000,0.75\n",
        "time,load\n45322.375,0.25\n45322.375694,0.5\n45322.376389,0.75\n",
    ],
)
def test_layouts(read, content):
    assert read(content) == VALUES


@pytest.mark.parametrize(
    "stamp",
    [
        "2024-01-31T09:0{m}:00",
        "2024-01-31T09:0{m}:00.000Z",
        "2024-01-31 09:0{m}:00-07:00",
        "2024-01-31T09:0{m}:00+0530",
        "2024/1/31 9:0{m}",
        "31/01/2024 09:0{m}",
        "1/31/24 9:0{m} AM",
        "1/31/2024 9:0{m}:00 a.m.",
        "31.01.2024 09:0{m}",
        "31.01.2024 09:0{m} - 31.01.2024 09:1{m}",
        "31.1.2024 9.0{m}.00",
        "31-Jan-24 09:0{m}",
        "31 janv. 2024 09:0{m}",
        "January 31st 2024 09:0{m}",
        "Wed Jan 31 09:0{m}:00 PST 2024",
        "2024年1月31日 09:0{m}",
        "20240131090{m}",
        "20240131:090{m}",
    ],
)
def test_date_spellings(read, stamp):
    assert read(rows(stamp + ",{v}", "time,load\n"), {"date": "2024-01-31"}) == VALUES


def test_twelve_hour_clock(read):
    content = "11:00 PM,0.1\n12:00 AM,0.2\n1:00 AM,0.3\n"
    assert read(content, start="23:00", step_s=3600) == [0.1, 0.2, 0.3]


@pytest.mark.parametrize(
    "content",
    [
        "0.25\n0.5\n0.75\n",
        "load\n0,25\n0,5\n0,75\n",
        "0,25\r\n0,5\r\n0,75",
        "0,0.25\n1,0.5\n2,0.75\n",
        rows("{m},{v}", "t,x\n"),
    ],
)
def test_no_time_column(read, content):
    assert read(content, {"step_s": 60, "start": "09:00"}) == VALUES
    assert read(content, {"step_s": 60}, start="00:00") == VALUES
    assert "profiles.load.step_s" in read.refusal(content)
    assert "profiles.load.start" in read.refusal(content, {"step_s": 60})


@pytest.mark.parametrize(
    ("cells", "keys", "expected"),
    [
        (["1.234,5", "987", "2.000"], {}, [1234.5, 987, 2000]),
        (["1,234.5", "987", "2,000"], {}, [1234.5, 987, 2000]),
        (["1 234,5", "\u221212", "(3)"], {}, [1234.5, -12, -3]),
        (["$0.30", "0.1 €", "-$2"], {}, [0.3, 0.1, -2]),
        (["1,234", "2,500", "3,125"], {}, [1.234, 2.5, 3.125]),
        (["1.234", "987", "2.500"], {"decimal": ","}, [1234, 987, 2500]),
        (["1,234", "987", "2,500"], {"decimal": "."}, [1234, 987, 2500]),
    ],
)
def test_number_spellings(read, cells, keys, expected):
    content = "time;x\n" + "".join(f"09:0{minute};{cell}\n" for minute, cell in enumerate(cells))
    assert read(content, {"scale": 1, **keys}, key="prices.grid") == expected
    if keys:
        assert "prices.grid.decimal" in read.refusal(content, {"scale": 1}, key="prices.grid")


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, table in sheets.items():
        page = book.create_sheet(title)
        for row in table:
            page.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


def test_workbook(read):
    table = [["Export"], [], ["time", "load"], *zip(TIMES, VALUES, strict=True)]
    split = [["date", "time", "load"], *([t.date(), t.time(), 1 - v] for t, v in zip(TIMES, VALUES, strict=True))]
    assert read(workbook(About=[["Read me"]], Data=table)) == VALUES
    assert read(workbook(One=table, Two=split), {"sheet": "two"}) == VALUES[::-1]
    assert "set sheet to one of One, Two" in read.refusal(workbook(One=table, Two=split))
    assert "not a readable workbook" in read.refusal(workbook(One=table)[:500])


@pytest.mark.parametrize("zone", [None, "America/Denver"])
def test_parquet_with_its_times_in_the_index(read, zone):
    frame = pd.DataFrame({"load": VALUES}, index=pd.DatetimeIndex(TIMES, tz=zone), dtype="float32")
    assert read(frame.to_parquet()) == VALUES
    assert "Parquet" in read.refusal(frame.to_parquet()[:200])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("time,load\n", "no rows"),
        ("time,load\n09:00,0.5\n", "only one time"),
        (bytes(range(256)) * 8, "not a text table"),
        (CLEAN.replace("09:01", "noon"), "line 3: 'noon' is not a time"),
        (CLEAN.replace("0.5", "0,5"), "line 3: this row has 3 cells"),
        (CLEAN.replace(".", ","), "more cells than the header"),
        (CLEAN.replace("0.5", '"0.5') + "09:03,0.1\n" * 20, "line 3: a cell runs on"),
        ("time a b\n09:00 0.1 0.2\n09:01 0.1\n09:02 0.1 0.2\n09:03 0.1 0.2\n", "line 3: this row has 2 cells"),
    ],
)
def test_broken_files(read, content, cause):
    assert cause in read.refusal(content)


def test_size_limits(read, monkeypatch):
    monkeypatch.setattr(values, "MAX_VALUES", 2)
    assert "limit of 2 values" in read.refusal(CLEAN)
    monkeypatch.setattr(records, "MAX_TIMES", 2)
    assert "limit of 2 times" in read.refusal(CLEAN)
    assert "a line is over the limit" in read.refusal("1," * 4_000_000)
    monkeypatch.setattr(opening, "MAX_FILE_MB", 1)
    assert "limit of 1 MB" in read.refusal(CLEAN * 30_000)
