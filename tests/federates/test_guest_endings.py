"""A seeded family of guests. Healthy ones complete with the right values, and a broken one never passes in silence.

GUEST_SEEDS=FIRST:STOP runs other seeds than the few of the suite.
"""

import json
import os
import random
import sys

import helics
import numpy as np
import pytest

import cosim
from cosim.validation.verdict import validate

STEP_S, STEPS = 30, 24
END_S = STEP_S * STEPS
LOADS = ("671", "611", "652", "645")
KINDS = ("shorter", "longer", "uneven", "on change")
ENDINGS = ("well", "raise", "kill", "error")
SEEDS = range(*map(int, os.environ.get("GUEST_SEEDS", "0:4").split(":")))

# Is granted each of its times in turn, and publishes the value that goes with it, if there is one.
GUEST = """
import json, os, signal, sys
import helics as h

name, port, times, listens, ending, ends_at_s = json.loads(sys.argv[1])
info = h.helicsCreateFederateInfo()
h.helicsFederateInfoSetCoreTypeFromString(info, "zmq")
address = f"--broker_address=tcp://127.0.0.1 --brokerport={port} --local_interface=tcp://127.0.0.1"
h.helicsFederateInfoSetCoreInitString(info, address + " --networktimeout=90s")
h.helicsFederateInfoSetFlagOption(info, h.HELICS_FLAG_UNINTERRUPTIBLE, True)
federate = h.helicsCreateValueFederate(name, info)
out = h.helicsFederateRegisterGlobalTypePublication(federate, name + "/kw", "double", "kW")
if listens:
    h.helicsFederateRegisterSubscription(federate, "feeder/load")
h.helicsFederateEnterExecutingMode(federate)
for time_s, value in times:
    if time_s:
        h.helicsFederateRequestTime(federate, time_s)
    if ending != "well" and time_s >= ends_at_s:
        if ending == "kill":
            os.kill(os.getpid(), signal.SIGKILL)
        if ending == "error":
            h.helicsFederateLocalError(federate, 7, "no solution")
        raise RuntimeError
    if value is not None:
        h.helicsPublicationPublishDouble(out, value)
h.helicsFederateDisconnect(federate)
"""


def schedule(draw, kind):
    """Times from 0 to beyond the run's end, each with a value or None."""
    period_s = {"shorter": draw.choice([7, 10, 15]), "longer": draw.choice([45, 60, 300])}.get(kind, STEP_S)
    times_s = [0]
    while times_s[-1] <= END_S:
        times_s.append(times_s[-1] + (draw.randint(1, 100) if kind == "uneven" else period_s))
    is_silent = [kind == "on change" and time_s and draw.random() < 0.8 for time_s in times_s]
    return [
        (time_s, None if silent else draw.uniform(50, 150)) for time_s, silent in zip(times_s, is_silent, strict=True)
    ]


def start(site, port, guests, time=None, **keys):
    subscribe = [{"topic": f"g{n}/kw", "target": "load_kw", "element": LOADS[n]} | keys for n in range(len(guests))]
    publish = [{"topic": "feeder/load", "quantity": "substation_power"}]
    section = {"port": port, "guests": len(guests), "publish": publish, "subscribe": subscribe}
    place = site(time={"steps": STEPS} | (time or {}), controller={"policy": "none"}, helics=section)
    for number, guest in enumerate(guests):
        place.spawn(sys.executable, "-I", "-c", GUEST, json.dumps([f"g{number}", port, *guest]))
    return place


@pytest.mark.parametrize("seed", SEEDS)
def test_healthy_guests_complete_and_a_broken_one_never_passes(site, port, seed):
    draw, ending = random.Random(seed), ENDINGS[seed % len(ENDINGS)]
    kinds = KINDS if ending == "well" else [draw.choice(KINDS)]  # a broken guest ends the run for all
    schedules = [schedule(draw, kind) for kind in kinds]
    ends_at_s = draw.choice([time_s for time_s, _ in schedules[0] if time_s <= END_S])
    guests = [[times, draw.random() < 0.5, "well", 0] for times in schedules]
    guests[0][2:] = ending, ends_at_s
    place = start(site, port, guests, {"warm_up_s": 90 * (seed // 4 % 2 == 0)})
    try:
        result = place.run()
    except cosim.RunFailed as failure:
        result = failure.result
        assert ending != "well" and "'g0'" in str(failure) and not validate(result).passed
    else:
        # Leaving just as the last step begins is the one case in which HELICS cannot tell.
        assert ending == "well" or ends_at_s == END_S
        assert validate(result)["guests"].status == ("passed" if ending == "well" else "warning")
    for load, times in zip(LOADS, schedules, strict=False):
        sent = [(time_s, value) for time_s, value in times if value is not None]
        due = [max(each for each in sent if each[0] <= STEP_S * (step + 1)) for step in result.steps.step]
        if ending == "well":
            unused = sum(time_s <= END_S for time_s, _ in sent) - len(set(due))
            notes = [note for note in result.summary["notes"] if f"g{LOADS.index(load)}/kw had values" in note]
            assert [f": {unused} in all" in note for note in notes] == [True] * bool(unused)
        steps = STEPS - 1 if ends_at_s == END_S else STEPS
        np.testing.assert_allclose(result.loads[load][:steps], [value for _, value in due][:steps])


def test_a_series_from_time_0_warns_and_a_held_value_passes(site, port):
    series = [(STEP_S * step, 100.0 + step) for step in range(STEPS)]
    once_for_good = [series[0], (helics.HELICS_TIME_MAXTIME, None)]
    place = start(site, port, [[times, False, "well", 0] for times in (series, series[:1], once_for_good)])
    result = place.run(overrides={"helics.subscribe[1].hold": True})
    assert result.loads["671"].tolist() == [*range(101, 100 + STEPS), 99 + STEPS] and set(result.loads["611"]) == {100}
    assert "stamped from 0 acts a step early" in " ".join(result.summary["notes"])
    check = validate(result)["guests"]
    assert check.status == "warning" and "g0/kw" in check.message and len(check.figures["doubts"]) == 1
