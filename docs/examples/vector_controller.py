"""The controller of outside_controller.py, on typed vectors and with only helics.

Its one argument is the JSON file that `eem-cosim runner` writes; see docs/federation.md.
"""

import sys

import helics as h

DROOP_PU, MOST, RESPONSE = 0.06, 0.44, 0.2


def main(config):
    federate = h.helicsCreateValueFederateFromConfig(config)
    p_set = h.helicsFederateRegisterGlobalTypePublication(federate, "controller/p_set_kw", "vector", "kW")
    q_set = h.helicsFederateRegisterGlobalTypePublication(federate, "controller/q_set_kvar", "vector", "kvar")
    sun = h.helicsFederateRegisterSubscription(federate, "player/forecast/available_kw")
    limits = h.helicsFederateRegisterSubscription(federate, "grid/measurements/q_min_kvar")
    voltages = h.helicsFederateRegisterSubscription(federate, "grid/measurements/inverter_v_pu")
    h.helicsFederateEnterExecutingMode(federate)
    terms = h.helicsQueryExecute(h.helicsCreateQuery("global_value", "eem-cosim/terms"), federate)
    step_s = terms["step_s"]

    for step in range(terms["steps"]):
        h.helicsFederateRequestTime(federate, (step + 1) * step_s + min(0.001, step_s / 10))
        if step == 0:
            q_min_kvar = h.helicsInputGetVector(limits)
            q_kvar = [0.0] * len(q_min_kvar)
        for number, v_pu in enumerate(h.helicsInputGetVector(voltages)):
            share = min((v_pu - 1) / DROOP_PU, 1) if v_pu > 1 else 0  # also where it is NaN, as before the first step
            q_kvar[number] += RESPONSE * (MOST * q_min_kvar[number] * share - q_kvar[number])
        h.helicsPublicationPublishVector(p_set, h.helicsInputGetVector(sun))
        h.helicsPublicationPublishVector(q_set, q_kvar)
    h.helicsFederateDisconnect(federate)


if __name__ == "__main__":
    main(*sys.argv[1:])
