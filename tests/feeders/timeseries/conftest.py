import pytest

import cosim
from cosim.validation.verdict import validate

FEEDER = """
new circuit.small basekv=12.47 pu=1.03 bus1=src mvasc3=200 mvasc1=200
new linecode.oh nphases=3 r1=0.4 x1=0.45 r0=0.8 x0=1.4 c1=0 c0=0 units=km
new line.l1 bus1=src bus2=a linecode=oh length=3 units=km
new line.l2 bus1=a bus2=b linecode=oh length=5 units=km
new load.town bus1=a kv=12.47 kw=800 kvar=200
"""


@pytest.fixture
def scenario(tmp_path):
    """Writes the small feeder with these lines added."""

    def written(lines, **keys):
        (tmp_path / "master.dss").write_text(f"{FEEDER}{lines}\nset voltagebases=[12.47 4.16]\ncalcvoltagebases\n")
        return {
            "feeder": {"model": str(tmp_path / "master.dss")} | keys.pop("feeder", {}),
            "inverters": [{"name": "pv", "bus": "b", "kw": 100}],
            "time": {"steps": 3},
            "profiles": {"load": 1.0, "pv": 0},
            "controller": {"policy": "none"},
            "run": {"engine": "local"},
        } | keys

    return written


@pytest.fixture
def run(scenario, tmp_path_factory):
    """A run of it that has replayed."""

    def ran(lines, **keys):
        result = cosim.run(scenario(lines, **keys), out=tmp_path_factory.mktemp("run"), report=False)
        result.validation = validate(result)
        for name in ("replay", "power_balance", "delivery"):
            assert result.validation[name].status == "passed", result.validation[name].message
        return result

    return ran
