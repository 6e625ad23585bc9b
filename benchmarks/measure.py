"""Run a command, and take its wall time and the peak memory of all its processes together."""

import subprocess
import tempfile
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import psutil

_SAMPLE_S = 0.25


@dataclass(frozen=True)
class Measured:
    wall_s: float
    peak_mb: float  # resident, so shared libraries count once for each process unless asked otherwise
    output: str


def measure(command: Sequence[object], *, shares_once: bool = False) -> Measured:
    """With ``shares_once``, memory that processes share is split among them. That needs Linux, and is slow to read."""
    peak_bytes, ended = 0, threading.Event()

    def sample(process: psutil.Process) -> None:
        nonlocal peak_bytes
        while not ended.wait(_SAMPLE_S * (4 if shares_once else 1)):
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                sizes = (each.memory_full_info().pss if shares_once else each.memory_info().rss for each in family)
                peak_bytes = max(peak_bytes, sum(sizes))

    with tempfile.TemporaryFile("w+") as output:
        began = time.perf_counter()
        with subprocess.Popen([str(word) for word in command], stdout=output) as process:
            threading.Thread(target=sample, args=(psutil.Process(process.pid),), daemon=True).start()
        wall_s = time.perf_counter() - began
        ended.set()
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, process.args)
        output.seek(0)
        return Measured(wall_s, peak_bytes / 1e6, output.read())
