"""Build the policy and the grid model that a case names, importing no others."""

from eem.policies.base import Conditions, Policy, Setup
from eem.problem import GridModel
from federates.case import Case
from federates.user_class import load_user_class

_NOISY_CORRECTION_GAIN = 0.1  # averages about twenty measurements


def build_model(case: Case, setup: Setup) -> GridModel:
    name, channel, fleet = case.settings["controller"]["model"], case.settings["channel"], setup.inverters
    if name == "unbalanced":
        from eem.models.network import Network
        from eem.models.unbalanced import UnbalancedModel

        gain = _NOISY_CORRECTION_GAIN if channel["voltage_noise_pu"] or channel["power_noise"] else 1.0
        return UnbalancedModel(Network(**case.model_arrays), fleet.s_max_kva, gain)

    from eem.models.branch_flow import BranchFlowModel
    from eem.models.lindistflow import LinDistFlowModel
    from eem.models.radial import RadialFeeder

    model = BranchFlowModel if name == "branch_flow" else LinDistFlowModel
    return model(RadialFeeder(**case.model_arrays), fleet.site)


def _switches_by_itself(case: Case) -> bool:
    """Only the unbalanced model lists the relays."""
    relays = case.model_arrays.get("relay_position")
    return case.settings["feeder"]["controls"] == "auto" and (relays is None or len(relays) > 0)


def build_policy(case: Case, setup: Setup) -> Policy:
    settings, channel = case.settings["controller"], case.settings["channel"]
    conditions = Conditions(
        model_feedback=settings["feedback"] == "model",
        uncertain=bool(settings["forecast"] != "perfect" or channel["delay_steps"] or channel["loss"]),
        delay_steps=channel["delay_steps"],
        voltage_noise_pu=channel["voltage_noise_pu"],
        self_switching=_switches_by_itself(case),
    )
    match settings["policy"]:
        case "none" | "volt_var":
            from eem.policies.uncontrolled import Uncontrolled

            return Uncontrolled(setup)
        case "dem":
            from eem.policies.deterministic import Deterministic

            return Deterministic(setup, build_model(case, setup), conditions)
        case "eem":
            from eem.policies.ergodic import Ergodic

            step_size = None if settings["step_size"] == "auto" else settings["step_size"]
            return Ergodic(setup, build_model(case, setup), step_size, conditions)
        case "eem_window":
            from eem.policies.windowed import Windowed

            return Windowed(setup, build_model(case, setup), conditions)
        case "hindsight":
            from eem.policies.hindsight import Hindsight

            return Hindsight(setup, build_model(case, setup), case.inputs.at, conditions.model_feedback)
        case reference:
            from eem.policies.custom import Custom

            return Custom(setup, load_user_class(reference, case.module_folders)(setup))
