"""Measured files, read with the keys that docs/profiles.md shows, against pandas or the file's own lines."""

import re
from pathlib import Path

import pandas as pd
import pytest
import yaml

PAGE = (Path(__file__).parents[3] / "docs" / "profiles.md").read_text()

# The file, and its value at 10:00 local time from the line that holds it.
AT_TEN = {
    "caiso_oasis_PRC_LMP_DAM_20200101.csv": (r"^2020-01-02T18:00.*DLAP_SCE-APND,DAM,LMP,.*,0,(.*),", 1e-3),
    "campbell_toa5_MET_2015_11_11.dat": (r"^11/11/2015 10:00,\d+,(.*?),", 1e-3),
    "midc_20181014.txt": (r"^10/14/2018,10:00,(.*?),", 1e-3),
    "opendss_1-day-1-s-Solar-2.csv": (r"\A(?:.*\n){14400}(.*)", 1e-3),
    "pvdaq_2020_data.csv": (r"2020-01-02 10:00:00,\d+,(\d+)", 1 / 36200),
    "smartstar_2011-04-02-b87.csv": (r"^1301752800,(.*)", 1 / 5.833666667),
    "surfrad_slv16001.dat": (r"^ 2016 +1 +1 +1 17 +0 +\S+ +\S+ +(\S+)", 1e-3),
}


def test_every_wild_file_is_shown(shared):
    assert sorted(path.name for path in (shared / "profiles" / "wild").iterdir()) == sorted(AT_TEN)


@pytest.mark.parametrize("name", AT_TEN)
def test_documented_snippet(read, shared, name):
    (snippet,) = (block for block in re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL) if name in block)
    ((section, sources),) = yaml.safe_load(snippet).items()
    ((key, source),) = sources.items()
    path = shared / "profiles" / "wild" / name
    pattern, scale = AT_TEN[name]
    value = read.table(source | {"file": path}, key=f"{section}.{key}", start="10:00", step_s=1, steps=3600)[0, 0]
    assert value == pytest.approx(scale * float(re.search(pattern, path.read_text(), re.MULTILINE)[1]))


@pytest.mark.parametrize("name", ["load_2011-04-02", "pv_2011-08-12", "pv_2011-09-16"])
def test_smartstar_days_match_pandas(read, shared, name):
    path = shared / "profiles" / f"smartstar_{name}.csv"
    frame = pd.read_csv(path, index_col=0, parse_dates=True).resample("30s").mean().interpolate()
    expected = frame.between_time("09:30", "14:29:30").to_numpy()[:, [n % frame.shape[1] for n in range(42)]]
    run = {"names": [f"s{n}" for n in range(42)], "start": "09:30", "step_s": 30, "steps": 600}
    assert abs(read.table({"file": path}, key=f"profiles.{name.split('_')[0]}", **run) - expected).max() < 1e-12
