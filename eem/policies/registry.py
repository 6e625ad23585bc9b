"""The policies that a scenario can name. A new one is a file in this package and a row here."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PolicySpec:
    name: str
    builder: str  # a class that takes a PolicyContext; named as text, so that no run imports another policy's solvers
    needs_model: bool = False
    follows_curves: bool = False  # the inverters follow controller.curves by themselves
    causal: bool = True  # it uses no true value of a later step


POLICIES = {
    spec.name: spec
    for spec in (
        PolicySpec("none", "eem.policies.uncontrolled:Uncontrolled"),
        PolicySpec("volt_var", "eem.policies.uncontrolled:Uncontrolled", follows_curves=True),
        PolicySpec("dem", "eem.policies.deterministic:Deterministic", needs_model=True),
        PolicySpec("eem", "eem.policies.ergodic:Ergodic", needs_model=True),
        PolicySpec("eem_window", "eem.policies.window.mpc:Windowed", needs_model=True),
        PolicySpec("hindsight", "eem.policies.window.hindsight:Hindsight", needs_model=True, causal=False),
    )
}


def policy_spec(name: str) -> PolicySpec:
    """Any other name is a user's ``module:Class``."""
    return POLICIES.get(name) or PolicySpec(name, name)
