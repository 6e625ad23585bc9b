"""The player: publishes each step's true load, sun and prices, and the controller's forecast of them."""

import time
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from eem.policies.base import Forecast
from federates.case import Case
from federates.job import Job
from federates.lifeline import Lifeline
from federates.link import ACTUAL, FORECAST, joined

# The player needs no input, so only the grid's word keeps it from queueing the whole run in the others' memory.
ACKNOWLEDGE_EVERY = 32
LEAD_STEPS = 2 * ACKNOWLEDGE_EVERY
_FORECAST_STREAM = 1


def forecast_of(case: Case, actual: Forecast) -> Forecast:
    """Prices are always known. Persistence has nothing to go on in the first step, and gets that one right."""
    settings = case.settings["controller"]
    if settings["forecast"] == "persistence":
        before = case.inputs.at(max(actual.step - 1, 0))
        return replace(actual, load_kw=before.load_kw, available_kw=before.available_kw)
    if settings["forecast"] == "noisy":
        random = case.random(_FORECAST_STREAM, actual.step)
        load_kw, available_kw = (
            values * np.maximum(random.normal(1, settings["forecast_std"], len(values)), 0)
            for values in (actual.load_kw, actual.available_kw)
        )
        return replace(actual, load_kw=load_kw, available_kw=available_kw)
    return actual


def as_fields(values: Forecast) -> dict[str, ArrayLike]:
    return {name: getattr(values, name) for name in ("load_kw", "available_kw", "grid_price", "feed_in_price")}


def run(job: Job, lifeline: Lifeline) -> None:
    case, acknowledged = job.case, job.first_step
    with joined("player", job, lifeline, publishes=[ACTUAL, FORECAST], reads=[]) as link:
        for step in link.steps():
            began = time.perf_counter()
            actual = case.inputs.at(step)
            link.publish(FORECAST, step, as_fields(forecast_of(case, actual)))
            link.publish(ACTUAL, step, as_fields(actual) | {"player_ms": 1000 * (time.perf_counter() - began)})
            while step - acknowledged >= LEAD_STEPS:
                lifeline.mark("waiting", step)
                acknowledged = int(link.hear(0.02) or acknowledged)
