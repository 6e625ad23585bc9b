"""A model with a life of its own gives the same tables on both engines, and after a resume."""

import pytest

import cosim
from tests.feeders.timeseries.random_models import random_model


def test_storage_delays_and_a_standard_inverter_survive_the_federation_and_a_resume(site, tmp_path):
    (tmp_path / "master.dss").write_text(random_model(7, "daily", 1, own_pv=False))
    sections = {
        "feeder": {"model": str(tmp_path / "master.dss"), "controls": "auto"},
        "time": {"start": "00:00", "step_s": 1, "steps": 16},
        "profiles": {"load": "from_feeder", "pv": "from_feeder"},
        "limits": {"window_s": 8},
    }
    overrides = {"inverters": [{"name": "big", "bus": "c", "kw": 3000, "standard": "ieee1547"}]}
    unbroken = site(**sections).run(overrides=overrides)
    assert unbroken.elements["storage.s.kwh"].nunique() > 1
    place = site(run={"engine": "local"}, **sections)
    place.misbehave(9, "raise ValueError('bad gain')")
    with pytest.raises(cosim.RunFailed):
        place.run(overrides=overrides)
    place.misbehave(None, None)
    cosim.resume(place.out, report=False)
    place.assert_same_tables(unbroken)
