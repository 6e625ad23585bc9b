"""State estimation from few meters, against the plant's own voltages."""

from dataclasses import replace

import numpy as np
import pytest

FIELD = {"meters": "inverters", "feeder.controls": "fixed", "channel": {}}
P_KW, Q_KVAR = [700, 400, 500, 900], [-250, 0, -100, 100]


def estimate(bench, spoil=lambda measurement: measurement):
    true = bench.apply(P_KW, Q_KVAR, step=30)
    for _ in range(3):
        v_pu = bench.model.observe(spoil(bench.case.metered(true))).v_pu
    return v_pu - true["v_pu"], true


@pytest.mark.parametrize("seed", range(3))
def test_unmetered_voltages_are_found_and_the_uncertainty_is_honest(rig, seed):
    bench = rig("configs/ieee123_field.yaml", seed=seed, **FIELD)
    error_pu, true = estimate(bench)
    assert np.isnan(bench.case.metered(true).v_pu).all() and np.abs(error_pu).max() < 0.006
    std_pu = bench.model.v2_std / 2
    assert np.mean(np.abs(error_pu) < 2 * std_pu + 1e-4) > 0.9 and std_pu.max() < 0.006
    assert bench.model.expected_load_kw(None).sum() == pytest.approx(true["load_kw"].sum(), rel=0.03)


def test_a_listed_meter_pins_its_bus_even_where_no_limit_applies(rig):
    without, _ = estimate(blind := rig("configs/ieee123_field.yaml", **FIELD))
    metered = rig("configs/ieee123_field.yaml", **FIELD | {"meters": ["250", "610"]})
    error_pu, _ = estimate(metered)
    near = [name.startswith("250.") for name in metered.setup.voltage_names]
    assert np.abs(error_pu[near]).max() < min(3e-4, np.abs(without[near]).max())
    assert (metered.model.v2_std[near] < blind.model.v2_std[near] / 2).all()


@pytest.mark.parametrize("meters", ["all", "inverters"])
def test_one_missing_reading_leaves_the_rest_of_the_correction(rig, meters):
    wrong = {"meters": meters, "controller.feeder_commands": ["vsource.source.pu=1.01"]}
    bench = rig("configs/ieee123_field.yaml", **FIELD | wrong)

    def spoil(measurement):
        v_pu, terminal_pu = measurement.v_pu.copy(), measurement.inverter_v_pu.copy()
        v_pu[7] = terminal_pu[1] = np.nan
        return replace(measurement, v_pu=v_pu, inverter_v_pu=terminal_pu)

    _, true = estimate(bench, spoil)
    load_kw = bench.model.expected_load_kw(true["load_kw"])
    error_pu = np.sqrt(bench.model.linearise(load_kw, true["p_kw"], true["q_kvar"]).v2) - true["v_pu"]
    assert np.abs(np.delete(error_pu, 7)).max() < (1e-4 if meters == "all" else 0.007)
    assert np.abs(np.median(error_pu)) < 0.002
