"""``dem``: the paper's deterministic scheme, which keeps the tight limits at every step."""

from eem.dispatch.assembly import dispatcher
from eem.policies.base import Policy, PolicyContext


def deterministic(context: PolicyContext) -> Policy:
    return dispatcher(context.setup, context.build_model(), context.conditions, as_in_the_paper=True)
