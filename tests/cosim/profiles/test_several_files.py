"""Files, sheets and the members of an archive as one series."""

import gzip
import io
import shutil
import zipfile

import pandas as pd
import pytest

import cosim
from cosim.scenario.errors import ScenarioError
from cosim.validation.verdict import validate

HOURS = pd.date_range("2024-01-30", "2024-02-02 23:00", freq="h")
WHOLE = pd.DataFrame({"time": HOURS, "load": HOURS.day / 100 + HOURS.hour / 10_000, "note": "ok"})
JANUARY, FEBRUARY = WHOLE[:48], WHOLE[48:]
ACROSS = {"date": "2024-01-31", "start": "22:00", "step_s": 3600, "steps": 4}
RIGHT = [0.3122, 0.3123, 0.01, 0.0101]


def csv(frame):
    return frame.to_csv(index=False).encode()


def workbook(**sheets):
    with pd.ExcelWriter(data := io.BytesIO()) as writer:
        for title, frame in sheets.items():
            frame.to_excel(writer, sheet_name=title, index=False)
    return data.getvalue()


def archive(members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as file:
        for name, content in members.items():
            file.writestr(name, content)
    return data.getvalue()


def test_sheets_and_archives_run_on_across_a_months_end(read):
    readme = "This export holds 2 months of data for you\nIt was made in 2024 by the meter portal\n"
    book = workbook(About=pd.DataFrame({"a": ["Load"]}), Feb=FEBRUARY, Jan=JANUARY)
    titled = b"February, second export\n\n" + csv(FEBRUARY[["load", "note", "time"]]) + b"1.5,Total,\n"
    for content in (
        book,
        gzip.compress(csv(WHOLE)),
        archive({"year.xlsx": book}),
        archive({"d/1.csv": csv(JANUARY), "d/2.csv": titled, "README.txt": readme, "__MACOSX/._1.csv": "\0" * 99}),
        archive({"1.zip": archive({"1.csv": csv(WHOLE[:50])}), "2.parquet": FEBRUARY.to_parquet(index=False)}),
    ):
        assert read(content, **ACROSS) == RIGHT
    assert read(book, {"sheet": ["jan", "feb"]}, **ACROSS) == RIGHT
    assert "joined as one series: Jan, Feb" in read.notes
    assert "goes on for 2 h more" in read.refusal(book, {"sheet": "Jan"}, **ACROSS)


def test_parts_that_are_not_one_series_are_refused(read):
    for content in (
        workbook(Home=WHOLE, Shop=WHOLE.assign(load=0.9)),
        workbook(Home=JANUARY, Shop=FEBRUARY.rename(columns={"load": "pv"})),
        workbook(Home=JANUARY[:24].assign(time=HOURS[:24].time), Shop=FEBRUARY[:24].assign(time=HOURS[:24].time)),
        archive({"a.csv": b"Timezone: UTC\n" + csv(JANUARY), "b.csv": b"Timezone: EST\n" + csv(FEBRUARY)}),
    ):
        assert read.refusal(content, **ACROSS).startswith("profiles.load.sheet")
    assert "not a readable workbook or archive" in read.refusal(archive({"a.csv": csv(WHOLE)})[:-30])
    assert "not a readable workbook or archive" in read.refusal(gzip.compress(csv(WHOLE))[:-30])


def test_a_message_has_the_parts_own_line(read):
    wild = FEBRUARY.assign(load=FEBRUARY.load.mask(FEBRUARY.time == "2024-02-01 01:00", 55))
    assert "data.csv, sheet Feb, line 3: load reaches 55" in read.refusal(workbook(Jan=JANUARY, Feb=wild), **ACROSS)
    read(archive({"1.csv": csv(JANUARY), "2.csv": csv(wild)}), {"normalize": True}, **ACROSS)
    assert "55 on line 3 of 2.csv" in read.notes


@pytest.mark.parametrize("files", ["[load_1.csv, load_2.csv]", "load_*.csv"])
def test_a_run_hashes_each_file_and_finds_them_after_a_move(tmp_path, files):
    project = tmp_path / "project"
    project.mkdir()
    for number, frame in enumerate((JANUARY, FEBRUARY), 1):
        (project / f"load_{number}.csv").write_bytes(csv(frame))
    (project / "s.yaml").write_text(
        f"{{time: {ACROSS}, feeder: {{model: ieee13}}, inverters: [{{name: a, bus: '675', kw: 9}}], "
        f"profiles: {{load: {{file: {files}}}}}, controller: {{policy: none}}, run: {{engine: local}}}}"
    )
    result = cosim.run(project / "s.yaml", out=project / "run", report=False)
    assert (result.loads["671"] / 1155).tolist() == pytest.approx(RIGHT)
    moved = shutil.move(project, tmp_path / "moved")
    assert validate(cosim.load(moved / "run"))["profile_files"].message.startswith("2 files, unchanged")
    (moved / "load_2.csv").unlink()
    assert validate(cosim.load(moved / "run"))["profile_files"].figures["changed"] == ["load_2.csv"]
    with pytest.raises(ScenarioError, match=r"load_2\.csv: there is no such file|goes on for 2 h more"):
        cosim.run(moved / "s.yaml", out=moved / "again")
