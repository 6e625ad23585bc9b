"""A transmission system, as a source behind an impedance: its voltage sags as the feeder draws power.

It uses only helics. Its one argument is the JSON file that `eem-cosim runner` writes; see docs/federation.md.
"""

import sys

import helics as h

NO_LOAD_PU = 1.0
IMPEDANCE_PU = 0.1 + 0.6j  # a weak 115 kV connection
BASE_VA = 100e6


def main(config):
    federate = h.helicsCreateValueFederateFromConfig(config)
    voltage = h.helicsFederateGetPublication(federate, "transmission/voltage")
    load = h.helicsFederateGetInputByTarget(federate, "feeder/load")
    h.helicsInputSetDefaultComplex(load, 0, 0)  # the feeder's first value comes after its first step
    h.helicsFederateEnterExecutingMode(federate)
    terms = h.helicsQueryExecute(h.helicsCreateQuery("global_value", "eem-cosim/terms"), federate)

    for step in range(terms["steps"]):
        h.helicsFederateRequestTime(federate, (step + 1) * terms["step_s"])
        drawn_pu = h.helicsInputGetComplex(load) / BASE_VA  # in the step before
        drop_pu = IMPEDANCE_PU * drawn_pu.conjugate() / NO_LOAD_PU
        h.helicsPublicationPublishDouble(voltage, abs(NO_LOAD_PU - drop_pu))
    h.helicsFederateDisconnect(federate)


if __name__ == "__main__":
    main(*sys.argv[1:])
