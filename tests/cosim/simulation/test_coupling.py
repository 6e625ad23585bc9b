import pytest

import cosim
from cosim.simulation import drafts


def prepared(**helics):
    return drafts.read("ieee13", {"controller.policy": "none", "helics": helics}).prepare()


def test_every_problem_of_the_section_is_named():
    subscribe = [
        {"topic": "a", "target": "load_kw", "element": "6711"},
        {"topic": "b", "target": "source_pu", "default": 2400},
        {"topic": "c", "target": "source_pu"},
    ]
    publish = [{"topic": "a", "quantity": "inverter_power"}, {"topic": "v", "quantity": "voltage", "element": "9"}]
    with pytest.raises(cosim.ScenarioError) as of_keys:
        prepared(guests=["grid"], broker="no:where", subscribe=subscribe, publish=publish)
    with pytest.raises(cosim.ScenarioError, match="did you mean '671'") as of_feeder:
        prepared(subscribe=subscribe, publish=[publish[0] | {"topic": "s"}, publish[1]])
    with pytest.raises(cosim.ScenarioError, match="the run's own federates"):
        prepared(subscribe=[{"topic": "grid/measurements", "target": "grid_price"}])
    problems = (*of_keys.value.problems, *of_feeder.value.problems)
    assert {problem.key.removeprefix("helics.") for problem in problems} == {
        *("broker", "guests[0]", "subscribe[0].topic", "subscribe[0].element", "subscribe[1].default"),
        *("subscribe[2].target", "publish[0].element", "publish[1].element"),
    }


@pytest.mark.parametrize("more", [{"run.engine": "local"}, {"controller.policy": "hindsight"}, {}])
def test_what_cannot_hear_a_guest_refuses_a_subscription(more):
    with pytest.raises(cosim.ScenarioError, match=r"guest|other federates"):
        cosim.Simulation("ieee13", overrides={"helics.subscribe": [{"topic": "a", "target": "grid_price"}]} | more)


def test_a_source_that_follows_a_shape_cannot_be_driven_too():
    commands = ["new loadshape.v npts=2 interval=12 mult=(0.97 0.98)", "edit vsource.source daily=v"]
    settings = {"controller.policy": "none", "helics.subscribe": [{"topic": "v", "target": "source_pu"}]}
    with pytest.raises(cosim.ScenarioError, match="would override the guest"):
        drafts.read("ieee13", settings | {"feeder.commands": commands}).prepare()


def test_a_publishers_unit_is_converted_or_refused():
    targets = [{"target": "source_pu"}, {"target": "load_kw", "element": "671"}, {"target": "grid_price"}]
    targets.append({"target": "feed_in_price", "scale": 0.01})
    source, load, price, cents = prepared(subscribe=[{"topic": "t"} | each for each in targets]).coupling.inputs
    assert 115 / 3**0.5 * source.factor("kV") == pytest.approx(1)
    assert (load.factor("W"), load.factor(""), price.factor("EUR/MWh"), cents.factor("c/kWh")) == (1e-3, 1, 1e-3, 0.01)
    for item, unit in ((source, "A"), (load, "mW"), (load, "kvar"), (price, "k$/kWh"), (price, "kWh")):
        with pytest.raises(ValueError, match="scale"):
            item.factor(unit)


@pytest.mark.parametrize("model", ["unbalanced", "branch_flow"])
def test_the_controllers_model_follows_a_source_that_jumps(model):
    from cosim.simulation.control_loop import ControlLoop
    from cosim.simulation.driven_source import at_source, modelled_at_source
    from cosim.simulation.grid_loop import GridLoop

    settings = {"controller.policy": "dem", "controller.model": model}
    case = drafts.read("sce56", settings | {"helics.subscribe": [{"topic": "v", "target": "source_pu"}]}).prepare()
    grid, control, last = GridLoop(at_source(case, 1.01)), ControlLoop(modelled_at_source(case, 1.01)), None
    for step, source_pu in enumerate((1.01, 0.99, 1.015)):
        actual = case.coupling.apply(case.inputs.at(step), [source_pu])
        command, expected = control.step(case.forecast(actual), last and case.metered(vars(last)))
        last = grid.step(actual, command)
        assert last.v_pu[0] == pytest.approx(source_pu, abs=1e-5)
        assert expected.predicted_v_pu == pytest.approx(last.v_pu, abs=1e-4)
