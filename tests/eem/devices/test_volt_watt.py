import pytest

from tests.eem.closed_loop import run, weak_line


def test_volt_watt_is_a_share_of_the_rated_kw_and_not_of_the_kva(tmp_path):
    """IEEE 1547-2018 gives the curve in shares of the rated active power: 1 at 1.06 pu, down to 0.2 at 1.10."""
    result = run(weak_line(tmp_path, steps=1), "controller.policy=volt_var", "inverters.pv.kva=4000")
    v_pu = result["v_pu"].max()
    assert 1.06 < v_pu < 1.08
    assert result["p_set_kw"][0, 0] == pytest.approx(3000 * (1 - 0.8 * (v_pu - 1.06) / 0.04), abs=1)
    assert result["q_kvar"][0, 0] == pytest.approx(-4000 * 0.44 * (v_pu - 1.02) / 0.06, abs=1)
