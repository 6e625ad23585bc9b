"""Time and memory of many feeders under one transmission source, and whether each gives the tables that it gives alone.

python -m benchmarks.federation --feeders 2 20
"""

import argparse
import json
import multiprocessing
import os
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import helics as h

import cosim
from benchmarks.measure import measure
from cosim.results.folder import TABLES

_STEP_S = 30
_SAG_PU = 0.03  # with every feeder at 3 MW
_POLICIES = ("none", "volt_var", "dem")


def scenario(number: int, steps: int, port: int, iterate: bool) -> dict[str, Any]:
    return {
        "seed": number,
        "time": {"start": "11:00", "step_s": _STEP_S, "steps": steps},
        "feeder": {"model": "ieee13", "controls": "auto"},
        "inverters": [{"name": "pv", "bus": "675", "kw": 500 + 50 * number}],
        "profiles": {"load": {"synthetic": "homes"}, "pv": {"synthetic": "clouds"}},
        "limits": {"average": [0.92, 1.08], "instant": [0.9, 1.1]},
        "controller": {"policy": _POLICIES[number % len(_POLICIES)]},
        "run": {"start_timeout_s": 600},
        "helics": {
            "port": port,
            "guests": ["transmission"],
            "iterate": iterate,
            "publish": [{"topic": "{name}/load", "quantity": "substation_power"}],
            "subscribe": [{"topic": "transmission/voltage", "target": "source_pu"}],
        },
    }


def transmission(port: int, names: Sequence[str], steps: int, replayed_pu: Sequence[float] = ()) -> None:
    """A source that sags with the feeders' mean load, or plays ``replayed_pu`` again."""
    address = f"--broker_address=tcp://127.0.0.1 --brokerport={port} --local_interface=tcp://127.0.0.1"
    config = {"name": "transmission", "core_type": "zmq", "period": _STEP_S}
    config["core_init_string"] = f"{address} --networktimeout=600s --disable_timer"
    federate = h.helicsCreateValueFederateFromConfig(json.dumps(config))
    voltage = h.helicsFederateRegisterGlobalTypePublication(federate, "transmission/voltage", "double", "pu")
    loads = [h.helicsFederateRegisterSubscription(federate, f"{name}/load") for name in names]
    for load in loads:
        h.helicsInputSetDefaultComplex(load, 0, 0)
    h.helicsFederateEnterExecutingMode(federate)
    time_s = 0.0
    while time_s <= steps * _STEP_S:
        mean_w = sum(h.helicsInputGetComplex(load).real for load in loads) / len(loads)
        step = max(round(time_s / _STEP_S) - 1, 0)
        h.helicsPublicationPublishDouble(voltage, replayed_pu[step] if replayed_pu else 1 - _SAG_PU * mean_w / 3e6)
        request = h.HELICS_ITERATION_REQUEST_ITERATE_IF_NEEDED
        time_s, _ = h.helicsFederateRequestTimeIterative(federate, time_s + _STEP_S, request)
    h.helicsFederateDisconnect(federate)


def _start_transmission(*arguments: Any) -> Any:
    process = multiprocessing.get_context("spawn").Process(target=transmission, args=arguments, daemon=True)
    process.start()
    return process


def _is_same_alone(together: cosim.Result, source: Path, port: int) -> bool:
    guest = _start_transmission(port, [source.stem], together.summary["steps"], together.steps.source_pu.tolist())
    alone = cosim.run(source, out=source.with_suffix(".alone"), overrides={"helics.name": source.stem}, report=False)
    guest.join()
    files = [f"{table}.parquet" for table in TABLES if table != "timing"]
    return all((alone.folder / name).read_bytes() == (together.folder / name).read_bytes() for name in files)


def _children_cpu_s() -> float:
    return os.times().children_user + os.times().children_system


def row(count: int, steps: int, port: int, iterate: bool) -> str:
    with tempfile.TemporaryDirectory() as temporary:
        sources = [Path(temporary, f"feeder{number}.yaml") for number in range(count)]
        for number, source in enumerate(sources):
            source.write_text(json.dumps(scenario(number, steps, port, iterate)))
        guest = _start_transmission(port, [source.stem for source in sources], steps)
        command = [sys.executable, "-m", "cosim", "feeders", *sources, "--out", Path(temporary, "out")]
        before_s = _children_cpu_s()
        measured = measure(command, shares_once=True)
        cpu_s = _children_cpu_s() - before_s
        guest.join()
        results = [cosim.load(Path(temporary, "out", source.stem)) for source in sources]
        if iterate:
            finding = f"{sum(result.steps.boundary_settled.all() for result in results)} settled in every step"
        else:
            same = sum(_is_same_alone(*pair, port) for pair in zip(results, sources, strict=True))
            finding = f"{same} have the bytes that they have alone"
        step_ms = results[0].timing.step_ms[1:].median()
    figures = f"{cpu_s:.0f} | {measured.wall_s:.0f} | {step_ms:.0f} | {measured.peak_mb:,.0f}"
    return f"| {count} | {'yes' if iterate else 'no'} | {figures} | {finding} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--feeders", type=int, nargs="+", default=[2, 20])
    parser.add_argument("--steps", type=int, default=30)
    parser.add_argument("--port", type=int, default=13_000, help="with three free above it for each feeder")
    parser.add_argument("--iterate", action="store_true")
    options = parser.parse_args()
    print("| Feeders | Iterates | Processor, s | Wall, s | Median step, ms | Memory, MB | Of the feeders |")
    print("|---" * 7 + "|")
    for count in options.feeders:
        print(row(count, options.steps, options.port, options.iterate), flush=True)


if __name__ == "__main__":
    main()
