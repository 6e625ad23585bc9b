"""Does a signal at any moment end a command, with its device released? ``python -m benchmarks.signals``

Each trial is a real process that drives an emulator on loopback, and gets SIGINT, SIGTERM or SIGHUP, at times twice.
The moment is drawn from its first request to about its end. POSIX only.
"""

import argparse
import importlib
import logging
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from multiprocessing.process import BaseProcess
from pathlib import Path
from random import Random

import yaml

from cosim.scenario.emulator import EmulatorSettings
from hil.emulator.inverter import EmulatedInverter
from hil.emulator.server import EmulatorHost

_COMMANDS = ("run", "commission", "restore", "commission", "restore")
_LASTS_S = {"run": 5.0, "commission": 4.0, "restore": 0.15}  # over which the moments are drawn
_SAFE = (500.0, 0.0)
_LIMIT_S = 120.0
_KEYS = {"safe": {"p_pct": 5}, "overrides": {"timer_check_s": 1}, "timeout_s": 10, "revert_s": 60}
# Forked from a process that has made the imports, which are most of a command's cost.
_PROCESSES = multiprocessing.get_context("forkserver")
_PRELOADED = ["cosim.cli.app", "cosim.cli.hil", "cosim.scenario.hil", "hil.tools.commission", "hil.tools.restore"]
_POLLING = threading.Lock()  # a start polls every child, and of two threads that read one exit code, one gets 255


class _Device(EmulatedInverter):
    reads = 0

    def read(self, address: int, count: int) -> list[int]:
        self.reads += 1
        return super().read(address, count)


def _command(folder: Path, words: list[str]) -> None:
    os.environ["EEM_COSIM_STATE"] = str(folder / "state")
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with (folder / "output.txt").open("a") as output:
        os.dup2(output.fileno(), 1)
        os.dup2(output.fileno(), 2)
    importlib.import_module("cosim.cli.app").main(words)


def _start(folder: Path, words: list[str], has_begun: Callable[[], object]) -> BaseProcess:
    process = _PROCESSES.Process(target=_command, args=(folder, words))
    with _POLLING:
        process.start()
    _wait(process, has_begun)
    return process


def _is_alive(process: BaseProcess) -> bool:
    with _POLLING:
        return process.is_alive()


def _wait(process: BaseProcess, until: Callable[[], object] = lambda: False) -> None:
    """Or until the process ends."""
    deadline = time.monotonic() + _LIMIT_S
    while not until() and _is_alive(process) and time.monotonic() < deadline:
        time.sleep(0.005)


def _words(command: str, folder: Path, address: str) -> list[str]:
    scenario = {
        "time": {"step_s": 0.5, "steps": 8},
        "feeder": {"model": "ieee13"},
        "inverters": [{"name": "pv", "bus": "675", "kw": 500}],
        "profiles": {"load": 0.5, "pv": 0.6},
        "controller": {"policy": "none"},
        "hil": {"on_fault": "continue", "watchdog_s": 30},
    }
    scenario["hil"]["devices"] = [{"inverter": "pv", "address": address, "serial": "EMU-1", **_KEYS}]  # type: ignore[index]
    path = folder / "lab.yaml"
    path.write_text(yaml.safe_dump(scenario), encoding="utf-8")
    return {
        "run": ["run", str(path), "--arm", "--out", str(folder / "run")],
        "commission": ["hil", "commission", str(path), "--arm", "--hold-s", "0.2"],
        "restore": ["hil", "restore", "--arm"],
    }[command]


def trial(host: EmulatorHost, seed: int) -> tuple[str, str]:
    """The command, and how it ended. What is wrong is in capitals."""
    random = Random(seed)
    command = _COMMANDS[seed % len(_COMMANDS)]
    device = _Device(EmulatorSettings(kind=random.choice(("legacy", "7xx"))).model_dump())
    address = host.serve_tcp({1: device})
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if command == "restore":
            crashed = _start(folder, _words("commission", folder, address), lambda: device.setpoints[0])
            crashed.kill()
            _wait(crashed)
            time.sleep(0.2)  # for its last request
        reads = device.reads
        process = _start(folder, _words(command, folder, address), lambda: device.reads > reads)
        for delay_s in (random.uniform(0, _LASTS_S[command]), *[random.uniform(0, 0.3)] * (random.random() < 0.3)):
            time.sleep(delay_s)
            if _is_alive(process) and process.pid:
                os.kill(process.pid, random.choice((signal.SIGINT, signal.SIGTERM, signal.SIGHUP)))
        _wait(process)
        if _is_alive(process):
            process.kill()
            return command, f"NEVER ENDED (seed {seed})"
        output = (folder / "output.txt").read_text(errors="replace")
    later_s = device.clock() + 1e6
    device.clock = lambda: later_s
    if device.writes and device.output != _SAFE:
        return command, f"NOT RELEASED (seed {seed}): {output[-300:]}"
    if process.exitcode not in (0, 130) and (process.exitcode or 0) > 0:
        return command, f"EXIT CODE {process.exitcode} (seed {seed}): {output[-300:]}"
    return command, "released" if device.writes else "ended before any write"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--signals", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--at-once", type=int, default=4, help="trials mostly wait, so several can share a core")
    options = parser.parse_args()
    logging.disable(logging.CRITICAL)  # the server would print the frames of each client that is killed
    _PROCESSES.set_forkserver_preload(_PRELOADED)
    seeds = range(options.first_seed, options.first_seed + options.signals)
    with EmulatorHost() as host, ThreadPoolExecutor(options.at_once) as pool:
        endings: Counter[tuple[str, str]] = Counter()
        for outcome in pool.map(partial(trial, host), seeds):
            endings[outcome] += 1
            print(f"\r{endings.total()} of {options.signals}", end="", file=sys.stderr)
    print(file=sys.stderr)
    for (command, ending), count in sorted(endings.items()):
        print(f"{count:4d} {command:<11}{ending}")
    sys.exit(1 if any(ending[0].isupper() for _, ending in endings) else 0)


if __name__ == "__main__":
    main()
