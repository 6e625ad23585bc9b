"""What a step costs."""

from eem.types import StepInputs


def cost_per_hour(inputs: StepInputs, substation_kw: float, surplus_kw: float) -> float:
    """The paper's cost: the import at the grid's price, and the sites' exports at the feed-in tariff."""
    return inputs.grid_price * substation_kw + inputs.feed_in_price * surplus_kw
