"""A depot that charges its buses as fast as the voltage at its gate allows.

It uses only helics. Its one argument is the JSON file that `eem-cosim runner` writes; see docs/federation.md.
"""

import sys

import helics as h

CHARGERS_KW = 1500.0
NEEDED_KWH = 1500.0
LOWEST_PU = 0.955
KW_PER_PU = 15_000.0  # a third of what would close the gap in one step on this feeder, so that it cannot hunt
RAMP_KW = 300.0  # the most that it adds in a step


def main(config):
    federate = h.helicsCreateValueFederateFromConfig(config)
    power = h.helicsFederateGetPublication(federate, "depot/kw")
    voltages = h.helicsFederateGetInputByTarget(federate, "feeder/depot_voltages")
    h.helicsFederateEnterExecutingMode(federate)
    terms = h.helicsQueryExecute(h.helicsCreateQuery("global_value", "eem-cosim/terms"), federate)
    hours, needed_kwh, kw = terms["step_s"] / 3600, NEEDED_KWH, 0.0

    for step in range(terms["steps"]):
        h.helicsFederateRequestTime(federate, (step + 1) * terms["step_s"])
        if h.helicsInputIsUpdated(voltages):  # not before the feeder's first step
            kw += min(KW_PER_PU * (min(h.helicsInputGetVector(voltages)) - LOWEST_PU), RAMP_KW)
        kw = max(0.0, min(kw, CHARGERS_KW, needed_kwh / hours))
        needed_kwh -= kw * hours
        h.helicsPublicationPublishDouble(power, kw)
    h.helicsFederateDisconnect(federate)


if __name__ == "__main__":
    main(*sys.argv[1:])
