"""One supervised process, and the latest that it has reported."""

import json
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import federates

Report = dict[str, Any]

# The matrices are small, and more threads would only fight the other federates for the cores.
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
# Runs this very copy of the package, whatever the working directory holds.
_LAUNCH = "import sys; sys.path.insert(0, sys.argv[1]); from federates.process import main; main(sys.argv[2])"


class Child:
    def __init__(self, name: str, reports: "queue.SimpleQueue[tuple[Child, Report]]") -> None:
        self.name = name
        self.phase, self.step, self.in_phase_s = "starting", -1, 0.0
        self.heard_at = time.monotonic()
        self.done = self.ended = False
        self._log: IO[bytes] | None = None
        self._unlogged: list[bytes] = []
        self._logging = threading.Lock()
        environment = {key: value for key, value in os.environ.items() if not key.startswith("HELICS_")}
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-u", "-c", _LAUNCH, str(Path(federates.__file__).parents[1]), name],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env=environment | _ONE_THREAD,
            # Ctrl-C goes to the supervisor alone, which then stops the others in order.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._threads = [
            threading.Thread(target=self._relay_reports, args=(reports,), daemon=True),
            threading.Thread(target=self._relay_log, daemon=True),
        ]
        for thread in self._threads:
            thread.start()

    def log_to(self, path: Path) -> None:
        with self._logging, suppress(OSError):
            self._log = path.open("ab", buffering=0)
            self._log.write(b"".join(self._unlogged))

    def send(self, job: object) -> None:
        """In the background, as a child that is stuck before reading would block the supervisor too."""

        def write(pipe: IO[bytes], data: bytes) -> None:
            with suppress(OSError, ValueError):
                pipe.write(data)
                pipe.flush()

        self._threads.append(threading.Thread(target=write, args=(self.process.stdin, pickle.dumps(job)), daemon=True))
        self._threads[-1].start()

    def hang_up(self) -> None:
        """Tells the process to clean up and end."""
        if self.process.stdin:
            # Closing waits for a send in progress.
            threading.Thread(target=self._close_input, daemon=True).start()

    def dump_stacks(self) -> None:
        if hasattr(signal, "SIGUSR1") and self.phase != "starting":
            self.process.send_signal(signal.SIGUSR1)

    def wake(self) -> None:
        if hasattr(signal, "SIGCONT"):
            self.process.send_signal(signal.SIGCONT)

    def kill(self) -> None:
        """With whatever it has started, such as a user's controller's helpers."""
        if hasattr(os, "killpg") and self.process.returncode is None:
            with suppress(OSError):
                os.killpg(self.process.pid, signal.SIGKILL)
        self.process.kill()
        self.process.wait()
        self._close_input()
        for thread in self._threads:
            thread.join(1)
        with self._logging:
            if self._log:
                self._log.close()

    def describe_exit(self) -> str:
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(1)
        code = self.process.returncode
        if code is not None and code < 0:
            return f"was killed by {signal.Signals(-code).name}"
        return f"ended with exit code {code} before its work was done"

    def _close_input(self) -> None:
        with suppress(OSError, ValueError):
            if self.process.stdin:
                self.process.stdin.close()

    def _relay_reports(self, reports: "queue.SimpleQueue[tuple[Child, Report]]") -> None:
        assert self.process.stdout
        with self.process.stdout as lines:
            for line in lines:
                with suppress(ValueError):  # something printed before the lifeline took the output over
                    reports.put((self, json.loads(line)))
        reports.put((self, {"event": "ended"}))

    def _relay_log(self) -> None:
        assert self.process.stderr
        with self.process.stderr as lines:
            for line in lines:
                with self._logging, suppress(OSError, ValueError):
                    if self._log:
                        self._log.write(line)
                    else:
                        self._unlogged.append(line)
