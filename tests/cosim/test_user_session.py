"""No setting of the user's own OpenDSSDirect session reaches our engines, and the session keeps them all."""

import opendssdirect as dss
import pytest

import cosim

SETTINGS = [
    (dss.Error.UseExceptions, False),
    (dss.Error.EarlyAbort, False),
    (dss.Error.ExtendedErrors, False),
    (dss.Basic.AdvancedTypes, True),
    (dss.Basic.COMErrorResults, False),
    (dss.Basic.CompatFlags, 0x3F),
    (dss.Settings.IterateDisabled, 1),
]


def simulation(*commands):
    overrides = {"time.steps": 2, "controller.policy": "none", "feeder.commands": ["disable load.611", *commands]}
    return cosim.Simulation("ieee13", overrides=overrides)


@pytest.mark.parametrize(("setting", "value"), SETTINGS, ids=[setting.__name__ for setting, _ in SETTINGS])
def test_a_run_is_as_in_a_plain_session(setting, value):
    plain, begun, before = [step.grid.v_pu.tolist() for step in simulation()], simulation(), setting()
    setting(value)
    try:
        for each in (simulation(), begun):
            assert [step.grid.v_pu.tolist() for step in each] == plain
        with pytest.raises(cosim.ScenarioError, match="OpenDSS error"):
            simulation("edit load.671 kw=12x0")
        assert setting() == value
    finally:
        setting(before)
