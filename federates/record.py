"""What the journal keeps of each step."""

from federates.case import Case
from federates.journal import Fields
from hil.readings import READING_FIELDS

_TIMING_FIELDS = ("step_ms", "player_ms", "controller_ms", "bridge_ms", "grid_ms", "pacing_error_ms", "overrun")


def journal_fields(case: Case) -> Fields:
    layout = case.layout
    scalars = (
        *("cost", "grid_price", "feed_in_price", "substation_kw", "substation_kvar", "losses_kw", "flow_status"),
        *("solver_status", "predicted_substation_kw", "predicted_losses_kw", "predicted_cost", "relaxation_gap"),
        *_TIMING_FIELDS,
    )
    by_inverter = (
        *("available_kw", "p_sent_kw", "q_sent_kvar", "p_set_kw", "q_set_kvar", "p_kw", "q_kvar"),
        *("inverter_v_pu", "s2_dual"),
    )
    fields: Fields = dict.fromkeys(scalars, ("<f8", (1,))) | dict.fromkeys(
        by_inverter, ("<f8", (len(layout.inverters),))
    )
    return fields | {
        "v_pu": ("<f8", (len(layout.voltages),)),
        "predicted_v_pu": ("<f4", (len(layout.voltages),)),
        "v2_dual": ("<f4", (len(layout.voltages),)),
        "load_kw": ("<f8", (len(layout.loads),)),
        "taps": ("<f8", (len(layout.regulators),)),
        "capacitors": ("<f8", (len(layout.capacitor_steps),)),
        "devices": ("<f8", (len(case.device_inverters) * len(READING_FIELDS),)),
    }
