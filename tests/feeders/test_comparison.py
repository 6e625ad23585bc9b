"""The check in which OpenDSS compiles the model by itself."""

from dataclasses import asdict

import pytest

from cosim.scenario.loading import load_scenario
from cosim.simulation.prepare import prepare
from cosim.validation.fidelity import compiled_check
from feeders.reader import script

MASTER = """clear
new circuit.small basekv=12.47 bus1=src
Redirect PARTS\\lines.DSS
new loadshape.day npts=2 mult=(file=C:\\study\\day.csv) action=sngsave
new load.town bus1=b kv=12.47 kw=900 daily=day
new generator.mill bus1=b kv=12.47 kw=200 debugtrace=yes
set voltagebases=[12.47] loadmult=0.9
calcvoltagebases
/*
new load.ghost bus1=b
*/
set datapath={folder}/results demandinterval=yes
solve
export voltages {folder}/voltages.csv
save circuit dir={folder}/saved
solve mode=yearly number=99999999
"""


@pytest.fixture
def check(tmp_path, monkeypatch):
    """Checks also that nothing was written."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "Lines.dss").write_text("new line.l bus1=src bus2=b r1=1 x1=2 length=3\nshow voltages")
    (tmp_path / "day.csv").write_text("0.5\n1\n", encoding="utf-16")

    def checked(ending="", commands=(), change=lambda layout: None):
        (tmp_path / "master.dss").write_text(MASTER.format(folder=tmp_path) + ending)
        feeder = {"model": str(tmp_path / "master.dss"), "commands": commands}
        inverters = [{"name": "pv", "bus": "b", "kw": 1}]
        scenario = load_scenario({"feeder": feeder, "inverters": inverters, "controller": {"policy": "none"}})
        layout, before = asdict(prepare(scenario).layout), sorted(tmp_path.rglob("*"))
        change(layout)
        found = compiled_check(scenario, layout, 1e-4)
        assert sorted(tmp_path.rglob("*")) == before
        return found

    return checked


def test_a_model_from_windows_that_writes_files_is_compiled_without_doing_so(check):
    found = check(commands=["generator.mill.kw=300"])
    assert found.status == "passed"
    assert (found.figures["load_kw"], found.figures["generation_kw"]) == pytest.approx((810, 300), abs=0.01)


@pytest.mark.parametrize(
    ("misread", "named"),
    [
        (lambda line: "" if "generator" in line else line, "only one of the two has generator.mill"),
        (lambda line: line.replace("kw=200", "kw=100"), "its generation is 200.0 kW"),
        (lambda line: line.replace("length=3", "length=4"), "node b."),
    ],
)
def test_a_fault_in_our_reader_is_found(check, monkeypatch, misread, named):
    lines = script.command_lines
    monkeypatch.setattr(script, "command_lines", lambda text: ((n, misread(line)) for n, line in lines(text)))
    found = check()
    assert found.status == "failed" and named in found.message


def test_a_wrong_rating_in_the_run_is_found(check):
    found = check(change=lambda layout: layout["loads"][0].update(kw=900))
    assert found.status == "failed" and "its load is 810.0 kW" in found.message


def test_a_replaced_voltage_base_is_a_warning(check):
    found = check(commands=["setkvbase bus=b kvll=13.2"])
    assert found.status == "warning" and "bus b" in found.message


@pytest.mark.parametrize(
    ("ending", "reason"),
    [
        ("var @report=export\n@report voltages", "is a variable"),
        ("new loadshape.../x npts=1 mult=[1] action=sngsave", "another folder"),
        ("generator.mill.shaftmodel=turbine.dll", "load a program"),
        ("new load.town bus1=b kv=12.47 kw=5", "error 266"),
    ],
)
def test_where_it_cannot_be_done_safely_it_says_why(check, ending, reason):
    found = check(ending)
    assert found.status == "not_checked" and reason in found.message
