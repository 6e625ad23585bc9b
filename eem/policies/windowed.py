"""``eem_window``: instantaneous limits at each step, and average limits on each window's RMS."""

from eem.dispatch.assembly import dispatcher
from eem.dispatch.terms.window import Window
from eem.forecasting.sun import SunForecaster
from eem.policies.base import Policy, PolicyContext


def windowed(context: PolicyContext) -> Policy:
    setup, conditions = context.setup, context.conditions
    model = context.build_model()
    forecaster = SunForecaster(setup, conditions.lag_steps)
    window = Window(setup, model, conditions, forecaster)
    return dispatcher(setup, model, conditions, averaging=[window], forecaster=forecaster, as_in_the_paper=False)
