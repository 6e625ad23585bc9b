"""A transmission system under several feeders: the WSCC 9-bus case in PYPOWER, iterated with them in each step.

It needs helics and pypower. Its one argument is the JSON file that `eem-cosim runner` writes; see docs/transmission.md.
"""

import sys

import helics as h
from pypower.api import case9, ppoption, runpf
from pypower.idx_bus import PD, QD, VM

# Each feeder's bus, and how many like it that bus serves on top of its own load.
FEEDERS = {"town": (5, 20), "suburb": (7, 10), "valley": (9, 10)}


def voltages_pu(loads_va):
    """At each feeder's bus, from the complex power that each draws."""
    case = case9()
    for name, (bus, copies) in FEEDERS.items():
        load_mva = copies * loads_va[name] / 1e6
        case["bus"][bus - 1, [PD, QD]] += load_mva.real, load_mva.imag
    solved, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    if not converged:
        raise RuntimeError("the transmission system has no solution")
    return {name: solved["bus"][bus - 1, VM] for name, (bus, _) in FEEDERS.items()}


def main(config):
    federate = h.helicsCreateValueFederateFromConfig(config)
    voltages = {name: h.helicsFederateGetPublication(federate, f"transmission/{name}/voltage") for name in FEEDERS}
    loads = {name: h.helicsFederateGetInputByTarget(federate, f"{name}/load") for name in FEEDERS}
    for load in loads.values():
        h.helicsInputSetDefaultComplex(load, 0, 0)
    h.helicsFederateEnterExecutingMode(federate)
    terms = h.helicsQueryExecute(h.helicsCreateQuery("global_value", "town/eem-cosim/terms"), federate)

    # The rounds at time 0 settle the voltages before the run. Step k is settled at time (k + 1) * step_s.
    time_s = 0.0
    while time_s <= terms["steps"] * terms["step_s"]:
        drawn_va = {name: h.helicsInputGetComplex(load) for name, load in loads.items()}
        for name, voltage_pu in voltages_pu(drawn_va).items():
            h.helicsPublicationPublishDouble(voltages[name], voltage_pu)
        # HELICS grants the same time again whenever a feeder publishes another load.
        request = h.HELICS_ITERATION_REQUEST_ITERATE_IF_NEEDED
        time_s, state = h.helicsFederateRequestTimeIterative(federate, time_s + terms["step_s"], request)
        if state == h.HELICS_ITERATION_RESULT_ERROR:
            sys.exit("the federation has failed; eem-cosim.log says why")
    h.helicsFederateDisconnect(federate)


if __name__ == "__main__":
    main(*sys.argv[1:])
