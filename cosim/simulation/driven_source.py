"""A feeder whose source a guest drives is built at the guest's first voltage.

So the first taps, and the controller's model, are those of a scenario that sets that voltage by a command.
"""

from dataclasses import replace

from cosim.scenario.errors import ScenarioError
from cosim.simulation.case import Case
from cosim.simulation.failures import Failure
from cosim.simulation.prepare import prepare


def at_source(case: Case, source_pu: float) -> Case:
    feeder = case.scenario.feeder
    feeder = feeder.model_copy(update={"commands": (*feeder.commands, f"batchedit vsource..* pu={source_pu!r}")})
    return replace(case, scenario=case.scenario.model_copy(update={"feeder": feeder}))


def modelled_at_source(case: Case, source_pu: float) -> Case:
    try:
        return replace(case, model_arrays=prepare(at_source(case, source_pu).scenario).model_arrays)
    except ScenarioError as error:
        raise Failure(f"cannot model the feeder with its source at {source_pu:g} pu: {error}") from None
