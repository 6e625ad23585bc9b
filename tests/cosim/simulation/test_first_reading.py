"""A run that the first release began goes on with that release's reading of the model."""

import json
from dataclasses import asdict

import pytest

import cosim
from cosim.simulation import drafts
from cosim.simulation.first_reading import as_recorded

MASTER = """
new circuit.small basekv=12.47 bus1=src
new line.l bus1=src bus2=b r1=1 x1=1 length=1
new load.plant bus1=b kv=12.47 kw=2000 status=fixed
new pvsystem.roof bus1=b kv=12.47 pmpp=1000 kva=1000 %pmpp=50
new storage.bat bus1=b kv=12.47 kwrated=300 kva=300 kwhrated=1 state=discharging
set voltagebases=[12.47]
calcvoltagebases
"""


def test_every_load_follows_the_profile_and_storage_stays_as_it_is(tmp_path):
    (tmp_path / "master.dss").write_text(MASTER)
    scenario = {"feeder": {"model": str(tmp_path / "master.dss")}, "inverters": "from_feeder", "time": {"steps": 3}}
    case = drafts.read(scenario | {"profiles": {"load": 0.5, "pv": 0.8}, "controller": {"policy": "none"}}).prepare()
    recorded = json.loads(json.dumps(asdict(case.layout)))
    assert as_recorded(case, recorded) is case
    first = {
        "voltages": recorded["voltages"],
        "loads": [{key: load[key] for key in ("name", "bus", "kw", "kvar")} for load in recorded["loads"]],
        "inverters": [
            {key: unit[key] for key in ("name", "bus", "kw", "kva", "overload", "legs")}
            for unit in recorded["inverters"]
        ],
    }
    for reading, drawn_kw in ((case, 2000 - 500 + 3), (as_recorded(case, first), 1000 - 800 - 300)):
        *_, last = cosim.Simulation(reading)
        assert last.grid.substation_kw - last.grid.losses_kw == pytest.approx(drawn_kw, abs=0.1)
