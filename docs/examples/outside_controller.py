"""A controller that joins a federation using only helics and numpy. docs/federation.md says how to run it.

Each inverter absorbs reactive power as its voltage rises above 1 pu. That voltage is a step old, so a droop that acted
at once would overshoot and swing. This one goes a fifth of the way in each step.
"""

import json
import struct
import sys

import helics as h
import numpy as np

DROOP_PU = 0.06  # the rise in voltage at which an inverter absorbs the most
MOST = 0.44  # of its capability, as IEEE 1547 asks
RESPONSE = 0.2  # stable unless absorbing the most lowers a voltage by nine times DROOP_PU


def decode(data, step):
    """A frame's fields and note."""
    (length,) = struct.unpack_from("<I", data)
    header = json.loads(data[4 : 4 + length])
    if header["step"] != step:
        raise RuntimeError(f"expected step {step}, but got step {header['step']}")
    values = np.frombuffer(data, "<f8", offset=4 + length)
    parts = np.split(values, np.cumsum(list(header["fields"].values()))[:-1])
    return dict(zip(header["fields"], parts, strict=True)), header.get("note", {})


def encode(step, **fields):
    header = json.dumps({"step": step, "fields": {name: len(values) for name, values in fields.items()}}).encode()
    return struct.pack("<I", len(header)) + header + np.concatenate(list(fields.values())).astype("<f8").tobytes()


def main(address="127.0.0.1:23500"):
    host, port = address.split(":")
    info = h.helicsCreateFederateInfo()
    h.helicsFederateInfoSetCoreTypeFromString(info, "zmq_ss")
    options = f"--federates=1 --broker_address=tcp://{host} --brokerport={port} --networktimeout=120s"
    h.helicsFederateInfoSetCoreInitString(info, options)
    h.helicsFederateInfoSetFlagOption(info, h.HELICS_FLAG_UNINTERRUPTIBLE, True)
    federate = h.helicsCreateValueFederate("controller", info)
    setpoints = h.helicsFederateRegisterGlobalPublication(federate, "controller/setpoints", h.HELICS_DATA_TYPE_RAW)
    forecasts = h.helicsFederateRegisterSubscription(federate, "player/forecast")
    measurements = h.helicsFederateRegisterSubscription(federate, "grid/measurements")
    h.helicsFederateEnterExecutingMode(federate)
    terms = h.helicsQueryExecute(h.helicsCreateQuery("global_value", "eem-cosim/terms"), federate)
    step_s = terms["step_s"]

    for step in range(terms["steps"]):
        h.helicsFederateRequestTime(federate, (step + 1) * step_s + min(0.001, step_s / 10))
        forecast, _ = decode(h.helicsInputGetBytes(forecasts), step)
        measured, note = decode(h.helicsInputGetBytes(measurements), step - 1)
        if step == 0:  # the handshake, with the names and limits and no measurement yet
            print("Controlling", ", ".join(note["inverters"]))
            q_min_kvar = measured["q_min_kvar"]
            q_set_kvar = np.zeros_like(q_min_kvar)
        rise_pu = np.nan_to_num(measured["inverter_v_pu"] - 1)
        q_set_kvar += RESPONSE * (MOST * q_min_kvar * np.clip(rise_pu / DROOP_PU, 0, 1) - q_set_kvar)
        frame = encode(step, p_set_kw=forecast["available_kw"], q_set_kvar=q_set_kvar)
        h.helicsPublicationPublishBytes(setpoints, frame)
    h.helicsFederateDisconnect(federate)


if __name__ == "__main__":
    main(*sys.argv[1:])
