import copy
import pickle
import re
from pathlib import Path

import jsonschema
import pytest
import yaml
from hypothesis import example, given, settings
from hypothesis import strategies as st

from cosim.profiles.build import build_profile
from cosim.scenario.errors import ScenarioError
from cosim.scenario.loading import dump_scenario, load_scenario, read_scenario
from cosim.scenario.schema import json_schema
from docs.generate import pages

DOCS = Path(__file__).parents[3] / "docs"
SMALL = "feeder: {model: ieee13}\ninverters:\n  - {name: pv1, bus: 675, kw: 500}\n"
DEVICE = "hil.devices=[{inverter: pv1, address: 'tcp://127.0.0.1:5020'}]"


@pytest.fixture
def write(tmp_path):
    def write(text=SMALL, encoding="utf-8"):
        path = tmp_path / "my study.yaml"
        path.write_bytes(text.encode(encoding))
        return path

    return write


def found(source, *overrides):
    return {problem.key: problem.message for problem in read_scenario(source, overrides)[1]}


def test_defaults(write):
    scenario = load_scenario(write(SMALL + "controller:\n"))
    assert (scenario.name, scenario.seed, scenario.inverters[0].kva) == ("my study", 0, 500)
    assert (scenario.window_steps, scenario.wall_step_s, scenario.input_files()) == (20, None, [])
    assert load_scenario(write(), ["time.step_s=900"]).limits.window_s == 900


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_yaml_as_people_type_it(write, encoding):
    text = """
name: 2024  # µ at 20 °C
time: {start: 12:30, step_s: 1e1, steps: 010}
feeder: {model: IEEE13, commands: set mode=snap}
inverters:
  - &plant {name: no, bus: 114.10, kw: 1.5e3}
  - {<<: *plant, name: 007, bus: 19}
limits: {buses: [1e3, 650, s*], exclude: 610, line_amps: {650632: 400}}
controller: {step_size: 1e-3, options: {name: 1e-3, flag: true}}
"""
    scenario = load_scenario(write(text.replace("\n", "\r\n"), encoding))
    assert (scenario.name, scenario.time.start_s, scenario.time.step_s, scenario.time.steps) == ("2024", 45000, 10, 10)
    assert [(i.name, i.bus, i.kw) for i in scenario.inverters] == [("no", "114.10", 1500), ("007", "19", 1500)]
    assert (scenario.limits.buses, scenario.limits.exclude) == (("1e3", "650", "s*"), ("610",))
    assert scenario.limits.line_amps == {"650632": 400}
    assert (scenario.feeder.model, scenario.feeder.commands) == ("ieee13", ("set mode=snap",))
    assert scenario.controller.options == {"name": 0.001, "flag": True}
    assert load_scenario(write(dump_scenario(scenario))) == scenario


def test_paths(write, tmp_path, monkeypatch):
    (elsewhere := tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(elsewhere)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    text = SMALL.replace("ieee13", "..\\Model\\M.dss") + (
        'profiles: {load: {file: "data\\new.csv"}, pv: {file: ~/pv.csv}}\n'
        "hil: {devices: [{inverter: pv1, address: emulated, emulator: {dump: unit.json}}]}"
    )
    scenario = load_scenario(write(text), ["prices.grid={file: p.csv, date: 2024-01-31, where: {id: 1.10}}"])
    assert scenario.feeder.model == str(tmp_path.parent / "Model/M.dss")
    assert scenario.input_files() == [tmp_path / "data/new.csv", tmp_path / "home/pv.csv", elsewhere / "p.csv"]
    assert scenario.hil.devices[0].emulator.dump == tmp_path / "unit.json"
    assert load_scenario(write(dump_scenario(scenario))) == scenario == pickle.loads(pickle.dumps(scenario))


def test_overrides(write):
    path = write(SMALL + "profiles: {pv: {synthetic: gaussian, mean: 0.8, scale: 0.9}}")
    sets = ["inverters.0.kw=7", "inverters[0].bus=1.10", "inverters.PV1.overload=1.2", "time.start=9:30", "seed = 4"]
    scenario = load_scenario(path, [*sets, "inverters.1={name: b, bus: 2, kw: 1}", "profiles.pv.file=sun.csv"])
    first = scenario.inverters[0]
    assert (first.name, first.bus, first.kw, first.kva, first.overload) == ("pv1", "1.10", 7, 7, 1.2)
    assert (len(scenario.inverters), scenario.time.start, scenario.seed) == (2, "09:30", 4)
    assert (scenario.profiles.pv.file.name, scenario.profiles.pv.scale) == ("sun.csv", 0.9)


def test_a_mapping_is_left_unchanged():
    source = yaml.safe_load(SMALL)
    before = copy.deepcopy(source)
    assert load_scenario(source, {"inverters.0.kw": 9, "limits.average": (0.97, 1.03)}).inverters[0].kw == 9
    assert source == before


@pytest.mark.parametrize(
    ("overrides", "wall_step_s"),
    [(["time.speed=10"], 3), ([DEVICE], 30), ([DEVICE, "time.speed=0.5"], 60), (["time.speed=max"], None)],
)
def test_pacing(write, overrides, wall_step_s):
    assert load_scenario(write(), overrides).wall_step_s == wall_step_s


@pytest.mark.parametrize(
    ("overrides", "key", "fix"),
    [
        ("sead=1", "sead", "did you mean 'seed'?"),
        ("seed", "seed", "key.path=value"),
        ("seed=true", "seed", "give a number"),
        ("time.start=25:00", "time.start", '"09:30"'),
        ("time.steps=1e9", "time.steps", "10000000"),
        ("time.step_s=30 s", "time.step_s", "no unit"),
        ("time.speed=fast", "time.speed", "'max'"),
        ("time={steps:60}", "time.steps:60", "space after the colon"),
        ("feeder.controls=Fixed.", "feeder.controls", "'fixed', 'auto' or 'dispatched'"),
        ("feeder=ieee13", "feeder", "keys and values"),
        ("feeder={modle: ieee13}", "feeder.modle", "'model'"),
        ("inverters=[]", "inverters", "from_feeder"),
        ("inverters=all", "inverters", "from_feeder"),
        ("inverters.0={name: a, bus: 1, kW: 5}", "inverters[0].kW", "'kw'"),
        ("inverters.0={name: a, kw: 5}", "inverters[0].bus", "required"),
        ("inverters.0.kw=-5", "inverters[0].kw", "greater than 0"),
        ("inverters.0.kw=nan", "inverters[0].kw", "finite"),
        ("inverters.4.kw=5", "inverters.4.kw", "it has 1"),
        ("inverters.1={name: PV1, bus: 1, kw: 5}", "inverters[1].name", "inverters[0]"),
        ("profiles.pv=800", "profiles.pv", "multiple of the rated kW"),
        ("profiles.pv=sun.csv", "profiles.pv", "{file: PATH}"),
        ("profiles.pv={synthetic: homes}", "profiles.pv", "clouds"),
        ("profiles.pv={synthetic: clouds, covr: 1}", "profiles.pv.covr", "'cover'"),
        ("profiles.pv={synthetik: clouds}", "profiles.pv.synthetik", "'synthetic'"),
        ("profiles.pv={file: a.csv, colums: x}", "profiles.pv.colums", "'columns'"),
        ("profiles.pv={file: a.csv, timezone: Denver}", "profiles.pv.timezone", "America/Denver"),
        ("profiles.pv={file: a.csv, date: 1/2/24}", "profiles.pv.date", "year-month-day"),
        ("limits.average=[1.02, 0.98]", "limits.average", "write [0.98, 1.02]"),
        ("limits.average=[216, 253]", "limits.average", "per unit"),
        ("limits.average=[0.9, x]", "limits.average[1]", "a number"),
        ("limits.instant=[0.97, 1.06]", "limits.instant", "[0.95, 1.06]"),
        ("limits.window_s=100", "limits.window_s", "try 90"),
        ("limits.buses=[]", "limits.buses", "all"),
        ("controller.policy=eme", "controller.policy", "eem"),
        ("controller.step_size=big", "controller.step_size", "'auto'"),
        ("hil.devices=[{inverter: pv2, address: emulated}]", "hil.devices[0].inverter", "'pv1'"),
        ("hil.devices=[{inverter: pv1, adress: emulated}]", "hil.devices[0].adress", "'address'"),
        (f"{DEVICE};time.speed=max", "time.speed", "1 or less"),
        (f"{DEVICE};time.speed=2", "time.speed", "1 or less"),
    ],
)
def test_one_fault_gives_one_problem_with_a_fix(write, overrides, key, fix):
    problems = found(write(), *overrides.split(";"))
    assert list(problems) == [key]
    assert fix in problems[key]


def test_all_problems_come_at_once_and_the_rest_is_kept(write):
    text = """
seed: 1
seed: 2
time: {start: noon, step_s: 0}
feeder: {model: ieee13, controls: manual}
inverters:
  - {name: a, bus: 675, kw: lots}
  - 12
  - {name: A, bus: nowhere, kw: 5}
profiles: {load: {file: night.csv}, pv: {file: absent.csv, scale: big}}
prices: {grid: {file: nigth.csv}}
limits: {average: [1.02, 0.98], instant: [0.97, 1.03], window_s: 50}
"""
    path = write(text)
    (path.parent / "night.csv").write_text("01:00,0.5\n02:00,0.5\n")
    scenario, problems = read_scenario(path)
    assert [problem.key for problem in problems] == [
        *("seed", "time.start", "time.step_s", "feeder.controls", "inverters[0].kw", "inverters[1]"),
        *("profiles.pv.scale", "limits.average", "inverters[2].name"),
    ]
    assert "lines 2 and 3" in problems[0].message
    assert [inverter.bus for inverter in scenario.inverters] == ["675", "675", "nowhere"]
    for key in ("profiles.load", "profiles.pv"):
        build_profile(scenario, key, ["a"])
    with pytest.raises(ScenarioError, match=r"prices\.grid\.file: .* did you mean 'night\.csv'"):
        build_profile(scenario, "prices.grid", ["price"])
    with pytest.raises(ScenarioError) as caught:
        load_scenario(path)
    assert pickle.loads(pickle.dumps(caught.value)).problems == problems


def test_without_a_feeder_the_other_sections_are_still_checked():
    scenario, problems = read_scenario({"limits": {"window_s": 45}})
    assert (scenario, [problem.key for problem in problems]) == (None, ["feeder", "inverters", "limits.window_s"])


BOMB = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(9))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("- a\n", "not a scenario"),
        ("time:\n\tsteps: 1\n", "line 2: .*spaces, not tabs"),
        ("time: {steps: 1\nseed: 2\n", "from line 1 on"),
        ("limits: {buses: [*1]}", "quotes"),
        ("name: café", "line 1: .*UTF-8"),
        ("a: " + "[" * 100_000, "20 levels"),
        ("a: &a [*a]", "20 levels"),
        ("a: &a {<<: *a}", "20 levels"),
        (BOMB, "200,000 values"),
        ("#" * 2_000_001, "2 MB"),
        ("a: !!python/name:os.getcwd", "tag"),
    ],
    ids=lambda value: value[:20],
)
def test_unreadable_files(write, text, cause):
    assert re.search(f"my study.yaml.*{cause}", found(write(text, "cp1252"))["scenario"])


def documented():
    return re.search(r"```yaml\n(.*?)```", (DOCS / "scenarios.md").read_text(), re.DOTALL)[1]


KEYS = ["name", "time", "time.start", "feeder", "feeder.model", "inverters", "inverters.0", "inverters.0.bus"]
KEYS += ["inverters.1.kw", "profiles", "profiles.pv", "profiles.pv.synthetic", "prices.grid.file", "limits.buses"]
KEYS += ["limits.average", "limits.line_amps", "hil.devices", "hil.devices.0.address", "controller.curves.volt_var"]
VALUES = st.recursive(
    st.sampled_from([None, True, -1, 10**400, 0.5, float("nan"), "", "x", "a\0", "from_feeder"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["file", "bus", "kW", "z"]), inner),
    max_leaves=4,
)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@example({"inverters": [None, {"bus": True}]})
@example({"hil.devices": [{}, None]})
@given(st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=3))
def test_any_values_give_a_scenario_or_problems(overrides):
    scenario, problems = read_scenario(yaml.safe_load(SMALL), overrides)
    assert scenario is not None or any(problem.key.startswith("feeder") for problem in problems)


def test_shared_scenarios(shared, write):
    paths = sorted((shared / "scenarios").glob("*.yaml"))
    assert paths
    for path in paths:
        scenario = load_scenario(path)
        assert all(file.is_file() for file in scenario.input_files())
        assert load_scenario(write(dump_scenario(scenario))) == scenario
        jsonschema.validate(yaml.safe_load(path.read_text()), json_schema())


def test_the_generated_pages_are_current():
    for path, text in pages().items():
        assert path.read_text(encoding="utf-8") == text, "run python -m docs.generate"


def test_the_schema_and_the_reader_agree_on_the_documented_example(write):
    data = yaml.safe_load(documented())
    jsonschema.validate(data, json_schema())
    jsonschema.validate(yaml.safe_load(dump_scenario(load_scenario(write(documented())))), json_schema())
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(data | {"time": {"stepz": 1}}, json_schema())


def test_every_key_is_documented():
    text = (DOCS / "scenarios.md").read_text() + (DOCS / "profiles.md").read_text()
    schema = json_schema()
    own = "TimeSettings FeederSettings InverterSpec Limits RunSettings Prices FileSource Plant Gaussian Homes Clouds"
    for section in (schema, *(schema["$defs"][name] for name in own.split())):
        assert [key for key in section["properties"] if not re.search(rf"[`.]{key}[`.]", text)] == []
